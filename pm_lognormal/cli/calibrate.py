"""pm-lognormal calibrate"""

import shutil
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import typer

import pm_lognormal as pml

from ..errors import InputError
from ..io.folder import claim_folder
from .command import NOT_CONVERGED
from .demo import Case
from .options import Model, Output, Reading, option

if TYPE_CHECKING:
    from ..simulation import Simulation

_FILES = ("calibration.nc", "coverage.csv", "calibration.png")
_RUNS = "runs"


@dataclass(frozen=True)
class Campaign:
    """The arguments of `pm_lognormal.calibrate`."""

    method: Annotated[
        Literal["auto", "filter", "marginal", "advi", "nuts"],
        option("Campaign", "NAME", "auto, filter, marginal, advi or nuts."),
    ] = "auto"
    runs: Annotated[int, option("Campaign", "N", "Simulated data sets.", min=2)] = 200
    truth: Annotated[
        Literal["fitted", "prior"] | None,
        option("Campaign", "fitted|prior", "The true spectra. Default: a case's own, or fitted."),
    ] = None
    noise_factor: Annotated[
        float, option("Campaign", "X", "Simulate this many times the assumed noise.")
    ] = 1.0
    seed: Annotated[int, option("Campaign", "N", "The same seed gives the same runs.", min=0)] = 0
    workers: Annotated[
        int | None, option("Campaign", "N", "Local processes. Default: one a core.", min=1)
    ] = None
    scheduler: Annotated[
        str | None, option("Campaign", "ADDRESS", "Run on this Dask scheduler instead.")
    ] = None
    solver: Annotated[
        Literal["exact", "matrix-free"] | None,
        option("Each fit", "NAME", "exact or matrix-free. Default: by size."),
    ] = None
    draws: Annotated[int | None, option("Each fit", "N", "Posterior draws.", min=1)] = None
    chains: Annotated[int | None, option("Each fit", "N", "Chains of NUTS.", min=1)] = None
    tune: Annotated[int | None, option("Each fit", "N", "Warm-up steps of NUTS.", min=20)] = None
    max_iterations: Annotated[
        int | None, option("Each fit", "N", "Stop after this many steps.", min=1)
    ] = None


def calibrate(
    source: Annotated[
        str, typer.Argument(metavar="CASE|DATA", help="A case, as for demo, or a file, as for fit.")
    ],
    campaign: Campaign,
    reading: Reading,
    model: Model,
    out: Output,
) -> None:
    """Fit many simulated data sets, and measure whether the error bars hold.

    Finished runs stay in the folder: the same command goes on from them, also with more --runs.
    """
    from ..atomic import atomic_path
    from ..checks.ledger import IDENTITY
    from ..io.csv_out import write_csv
    from ..io.writing import write_figure
    from . import report
    from .posing import load, pose

    settings = {name: x for name, x in asdict(campaign).items() if x is not None}
    is_case = source in get_args(Case) and not Path(source).is_file()
    found = None if is_case else load(Path(source), reading, model)
    folder, runs = out.output, out.output / _RUNS
    ours = (runs / IDENTITY).exists()
    claim_folder(folder, _FILES, out.overwrite or ours, (source, *reading.files))
    if found:
        problem = pose(found, model, out)
    else:
        case = _case(source, reading, model)
        problem = case.problem
        settings.setdefault("truth", case.spectrum)
    if out.overwrite and ours:
        shutil.rmtree(runs)

    calibration = pml.calibrate(problem, **settings, folder=runs, progress=not out.quiet)
    scores, coverage, picture = written = [folder / name for name in _FILES]
    with atomic_path(scores) as temporary:
        temporary.write_bytes(calibration.runs.to_netcdf(engine="h5netcdf"))
    table = calibration.table.reset_index()
    write_csv(coverage, [(name, table[name].to_numpy()) for name in table])
    write_figure(calibration.plot(), picture)
    typer.echo(calibration)
    report.describe([("Wrote", report.listing(written))])
    if not calibration.runs["converged"].all():
        raise typer.Exit(NOT_CONVERGED)


def _case(name: str, reading: Reading, model: Model) -> "Simulation":
    from ..checks.truths import paper_case

    if reading != Reading() or replace(model, curvature_variance=None, bands=None) != Model():
        raise InputError(
            f"The case {name} has its own data: of the data and model flags it takes only "
            "--curvature-variance and --bands."
        )
    variance = model.curvature_variance
    prior = None if variance is None else pml.SpectrumPrior(curvature_variance=variance)
    return paper_case(name, prior=prior, bands=model.bands or "auto")
