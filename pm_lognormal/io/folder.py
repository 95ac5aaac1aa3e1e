"""The output folder, checked before any long work."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError

CHECKPOINT = "checkpoint.npz"
RESULT_FILES = (
    "result.nc",
    "summary.png",
    "spectrum.csv",
    "field.fits",
    "field.csv",
    "field.nc",
    "field.tif",
    "coefficients.csv",
    "predictions.csv",
)


def claim_folder(
    folder: Path, names: Iterable[str], overwrite: bool, inputs: Iterable[Any] = ()
) -> None:
    """Make sure that files of these names can be written there, and that nothing is lost by it."""
    taken = [folder / name for name in names if (folder / name).exists()]
    sources = {Path(path).resolve() for path in inputs if isinstance(path, str | Path)}
    for path in taken:
        if path.resolve() in sources or path.is_dir():
            raise InputError(f"A result would replace {path}: choose another folder.")
    if taken and not overwrite:
        advice = "resume=True to go on from it, " if taken[0].name == CHECKPOINT else ""
        raise InputError(
            f"{taken[0]} exists: pass {advice}overwrite=True to replace it, or another folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder} ({error.strerror}): choose another."
        ) from error


def remove_stale(folder: Path, names: Iterable[str], written: Iterable[Path]) -> None:
    """Remove what is left of an overwritten result, which would pass for part of the new one."""
    for path in {folder / name for name in names} - set(written):
        path.unlink(missing_ok=True)
