"""pm-lognormal cross-validate"""

import shutil
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pm_lognormal as pml

from ..errors import InputError
from ..io.folder import claim_folder
from .command import NOT_CONVERGED
from .options import DataFile, Method, Model, Output, Reading, Solving, option

if TYPE_CHECKING:
    from ..problem import Problem

_FILES = ("held_out.csv", "scores.csv", "cross_validation.png")
_COLUMNS = ("index", "fold", "data", "mean", "lower", "upper", "pit", "log_density", "crps")
_FOLDS = "folds"


@dataclass(frozen=True)
class Folds:
    """The arguments of `pm_lognormal.cross_validate`."""

    folds: Annotated[int, option("Folds", "N", "Each is hidden in turn.", min=2)] = 10
    blocks: Annotated[
        str | None,
        option("Folds", "SIZE[,SIZE]", "Hide blocks this wide, in the data's coordinates."),
    ] = None
    workers: Annotated[
        int | None, option("Folds", "N", "Local processes. Default: one a core.", min=1)
    ] = None
    scheduler: Annotated[
        str | None, option("Folds", "ADDRESS", "Run on this Dask scheduler instead.")
    ] = None


def cross_validate(
    data: DataFile,
    folds: Folds,
    reading: Reading,
    model: Model,
    solving: Solving,
    out: Output,
    method: Method = "auto",
) -> None:
    """Fit again without each fold of the data, and score the predictions of it.

    Finished folds stay in the folder: the same command goes on from them.
    """
    from ..checks.ledger import IDENTITY
    from ..io.csv_out import write_csv
    from ..io.writing import write_figure
    from . import report
    from .posing import load, pose

    settings = asdict(folds) | asdict(solving)
    settings["blocks"] = _sizes(folds.blocks)
    source, kept = load(data, reading, model), out.output / _FOLDS
    ours = (kept / IDENTITY).exists()
    claim_folder(out.output, _FILES, out.overwrite or ours, (data, *reading.files))
    problem = pose(source, model, out)
    if out.overwrite and ours:
        shutil.rmtree(kept)

    found = pml.cross_validate(
        problem, **settings, method=method, folder=kept, progress=not out.quiet
    )
    rows, scores, picture = written = [out.output / name for name in _FILES]
    write_csv(rows, [*_places(problem), *((n, found.held_out[n].data) for n in _COLUMNS)])
    table = found.table.reset_index()
    write_csv(scores, [(name, table[name].to_numpy()) for name in table])
    write_figure(found.plot(), picture)
    typer.echo(found)
    report.describe([("Wrote", report.listing(written))])
    if not found.held_out["converged"].all():
        raise typer.Exit(NOT_CONVERGED)


def _places(problem: "Problem") -> list[tuple[str, Any]]:
    """Columns in the data's own coordinates, if each datum is at a point or a pixel."""
    from ..checks.folds import places_of
    from ..io.dates import to_text

    if problem.measurement.instrument is not None and problem.data.shape != problem.space.shape:
        return []
    if problem.data.dtype.kind == "c":
        return []
    frame = problem.provenance.frame
    columns = zip(frame.names, frame.dates, frame.from_space(places_of(problem)).T, strict=True)
    return [(name, to_text(values) if is_date else values) for name, is_date, values in columns]


def _sizes(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--blocks takes a length, or one for each axis, not {text!r}.") from None
