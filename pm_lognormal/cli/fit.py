"""pm-lognormal fit"""

from dataclasses import asdict
from typing import Annotated

import typer

import pm_lognormal as pml

from ..errors import InputError
from .folder import CHECKPOINT, RESULT_FILES, claim_folder, remove_stale
from .options import DataFile, Method, Model, Output, Predicting, Reading, Sampling, Solving

Resume = Annotated[
    bool,
    typer.Option("--resume", help="Go on from the folder's checkpoint.", rich_help_panel="Solver"),
]


def fit(
    data: DataFile,
    reading: Reading,
    model: Model,
    solving: Solving,
    sampling: Sampling,
    out: Output,
    predicting: Predicting,
    method: Method = "filter",
    resume: Resume = False,
) -> None:
    """Reconstruct a field and its power spectrum from a file."""
    from . import report
    from .field import write_field
    from .posing import pose
    from .predictions import read_sites, write_predictions
    from .sources import read_source

    if resume and method == "advi":
        raise InputError("ADVI keeps no checkpoint, so --resume does not apply to it.")
    folder, checkpoint = out.output, out.output / CHECKPOINT
    source = read_source(data, reading)
    sites = read_sites(source, reading, predicting)
    claim_folder(
        folder,
        RESULT_FILES if resume else (*RESULT_FILES, CHECKPOINT),
        overwrite=out.overwrite or (resume and checkpoint.exists()),
        inputs=(data, reading.noise, reading.mask, predicting.predict),
    )

    source, problem = pose(source, model, out)
    result = pml.fit(
        problem,
        method,
        **asdict(solving),
        **asdict(sampling),
        progress=not out.quiet,
        checkpoint=None if method == "advi" else checkpoint,
        resume=resume,
    )
    source.label(result)
    written = [*report.write_result(result, folder), write_field(result, source, folder)]
    if sites:
        written.append(write_predictions(result, sites, folder))
    remove_stale(folder, RESULT_FILES, written)
    if result.attrs["converged"]:
        checkpoint.unlink(missing_ok=True)
    report.conclude(result, written)
