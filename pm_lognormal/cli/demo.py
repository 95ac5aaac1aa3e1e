"""pm-lognormal demo"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

import pm_lognormal as pml

from ..errors import InputError
from ..io.folder import RESULT_FILES, claim_folder, remove_stale
from .options import Solving

Case = Literal[
    "gaussian", "mild", "nonlinear", "noisy", "torus", "sphere", "bell", "triangle", "rough"
]


def demo(
    solving: Solving,
    case: Annotated[Case, typer.Argument(help="Which experiment to simulate.")] = "mild",
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("demo"),
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a result there that is not a demo's.")
    ] = False,
) -> None:
    """Simulate a case of the paper, reconstruct it, and draw it beside the truth."""
    import numpy as np

    from ..io.writing import write_summary
    from ..result.intervals import Z95
    from . import report

    claim_folder(output, RESULT_FILES, overwrite or _holds_demo(output))
    truth = pml.simulate(case, seed=solving.seed)
    report.describe([("Simulated", f"the {case} case, with seed {solving.seed}")])
    result = pml.fit(truth.problem, **asdict(solving), progress=True)
    result.attrs["demo"] = case
    written = write_summary(result, output, truth)
    remove_stale(output, RESULT_FILES, written)

    error = result["field/log_mean"].data - truth.log_field
    covered = np.mean(np.abs(error) < Z95 * result["field/log_sd"].data)
    rms = np.sqrt(np.mean(error**2))
    report.describe([("Truth", f"rms error of s {rms:.3g}; {covered:.0%} in the 95% interval")])
    report.conclude(result, written)


def _holds_demo(folder: Path) -> bool:
    """An earlier demo is made again in seconds, so it may be replaced without asking."""
    try:
        return "demo" in pml.load(folder / "result.nc").attrs
    except InputError:
        return False
