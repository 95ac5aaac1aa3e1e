"""The largest input that is read. Sizes are checked before memory is spent on them."""

from pathlib import Path

from ..errors import InputError
from ..resources import require_memory
from ..spaces.space import MAX_PIXELS

MAX_ROWS = 5_000_000
MAX_TABLE_BYTES = 2**29  # after decompression
MAX_BINARY_BYTES = 2**33


def check_size(path: Path, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{path.name} is past the limit of {limit:,} {what}: cut it down or bin it first."
        )


def check_pixels(path: Path, count: int) -> None:
    check_size(path, count, MAX_PIXELS, "pixels")
    # Reading makes a few copies in double precision.
    require_memory(48 * count, f"Reading {path.name}", "cut it down or bin it first")


def check_cells(path: Path, rows: int, columns: int) -> None:
    """Of a table that is stored in far less room than it takes to read."""
    check_size(path, rows, MAX_ROWS, "rows")
    require_memory(100 * rows * columns, f"Reading {path.name}", "drop columns or rows first")
