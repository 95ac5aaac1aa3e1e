"""pm-lognormal fit"""

from dataclasses import asdict
from typing import Annotated

import typer

import pm_lognormal as pml

from ..errors import InputError
from ..io.folder import CHECKPOINT, RESULT_FILES, claim_folder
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
    method: Method = "auto",
    resume: Resume = False,
) -> None:
    """Reconstruct a field and its power spectrum from a file."""
    from ..io.place_conditions import check_places
    from ..io.places import read_places
    from . import report
    from .posing import load, pose

    if resume and method == "advi":
        raise InputError("ADVI keeps no checkpoint, so --resume does not apply to it.")
    if predicting.predict_coords and not predicting.predict:
        raise InputError("--predict-coords names the columns of a file: give it with --predict.")
    folder, checkpoint = out.output, out.output / CHECKPOINT
    source = load(data, reading, model)
    places = predicting.predict and read_places(
        predicting.predict, predicting.predict_coords, source.space, source.provenance
    )
    if places:
        check_places(places, source)
    claim_folder(
        folder,
        RESULT_FILES if resume else (*RESULT_FILES, CHECKPOINT),
        overwrite=out.overwrite or (resume and checkpoint.exists()),
        inputs=(data, *reading.files, predicting.predict),
    )

    problem = pose(source, model, out, resumes=resume and checkpoint.exists())
    result = pml.fit(
        problem,
        method,
        **asdict(solving),
        **asdict(sampling),
        progress=not out.quiet,
        checkpoint=None if method == "advi" else checkpoint,
        resume=resume,
    )
    written = pml.write(result, folder, predict=places, overwrite=True)
    if result.attrs["converged"]:
        checkpoint.unlink(missing_ok=True)
    report.conclude(result, written)
