"""Columns out, as CSV that a spreadsheet opens safely."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..atomic import atomic_path

_CHUNK = 65_536  # rows turned into text at a time


def write_csv(path: Path, columns: Iterable[tuple[str, NDArray[Any]]]) -> None:
    """Write named columns in UTF-8, with every digit, and blanks for NaN."""
    names, arrays = zip(*columns, strict=True)
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, names))
        for start in range(0, arrays[0].size, _CHUNK):
            chunks = (_cells(array.flat[start : start + _CHUNK]) for array in arrays)
            writer.writerows(zip(*chunks, strict=True))


def _as_text(name: str) -> str:
    # A spreadsheet would run such a name as a formula.
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _cells(values: NDArray[Any]) -> list[Any]:
    if values.dtype.kind in "OU":
        return [_as_text(str(text)) for text in values]
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), "", values.astype(object))
    return list(values.tolist())
