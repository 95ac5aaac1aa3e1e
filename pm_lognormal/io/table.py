"""A table's columns, found by name or by number."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .cells import is_blank, is_value
from .delimited import SAMPLE

_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]", re.DOTALL)
# In brackets after an angle's name, these are no unit.
FRAME_TAG = r"[JB]?(?:1950|2000)(?:\.0)?|ICRS|WGS ?84"


@dataclass(frozen=True)
class Dialect:
    """What the user has said about a table; None leaves it to the file."""

    missing: Sequence[str] = ()
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    encoding: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Column:
    number: int  # from 1
    header: str
    stated_unit: str
    cells: Sequence[str]  # blank for a declared null
    # What else the file states, apart from the name.
    role: str = ""  # noise (an sd), variance, weights, longitude or latitude
    system: str = ""  # the celestial frame of a longitude or a latitude
    epoch: float | None = None  # the MJD from which a time counts

    @property
    def name(self) -> str:
        """The header without a unit in brackets."""
        match = _NAME_AND_UNIT.fullmatch(self.header)
        return match[1] if match else self.header or f"column {self.number}"

    @property
    def unit(self) -> str:
        match = _NAME_AND_UNIT.fullmatch(self.header)
        if match and is_blank(self.stated_unit) and not re.fullmatch(FRAME_TAG, match[2], re.I):
            return match[2]
        return self.stated_unit

    @property
    def sample(self) -> list[str]:
        """Filled cells from all over the column."""
        spread = self.cells[:: 1 + len(self.cells) // SAMPLE]
        return [cell for cell in spread if not is_blank(cell)]

    @property
    def has_values(self) -> bool:
        return any(map(is_value, self.sample))

    def matches(self, pattern: str) -> bool:
        return re.fullmatch(pattern, self.name, re.IGNORECASE) is not None


def find_column(columns: Sequence[Column], key: str, table: str) -> Column:
    """The column that `key` names, in any case, or numbers, from 1."""
    key = key.strip()
    if key.isdecimal() and 1 <= int(key) <= len(columns):
        return columns[int(key) - 1]
    found = (
        [c for c in columns if c.header == key]
        or [c for c in columns if key.casefold() == c.header.casefold()]
        or [c for c in columns if key.casefold() == c.name.casefold()]
    )
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(c.number) for c in found)
        raise InputError(f"{key!r} names columns {numbers} of {table}: give its number.")
    raise InputError(f"{table} has no column {key!r}; {listing(columns)}.")


def listing(columns: Sequence[Column]) -> str:
    if not any(column.header for column in columns):
        return f"its columns have no names and are numbered 1 to {len(columns)}"
    shown = ", ".join(f"{c.number} {c.header!r}" for c in columns[:30])
    return f"its columns are {shown}{', ...' * (len(columns) > 30)}"


@dataclass(frozen=True)
class Table:
    name: str
    columns: list[Column]
    lines: Sequence[int]  # where in the file each row stands
    dialect: Dialect
    in_memory: bool = False
    left_out: Mapping[str, int] = field(default_factory=dict)  # rows that are gone, by reason
    picked: Array | None = None  # which of the rows that were read are still here

    def of_rows(self, keep: Array, reason: str) -> "Table":
        columns = [replace(c, cells=list(compress(c.cells, keep))) for c in self.columns]
        picked = np.ones(len(keep), bool) if self.picked is None else self.picked.copy()
        picked[picked.copy()] = keep
        lines = list(compress(self.lines, keep))
        left_out = Counter(self.left_out) + Counter({reason: len(keep) - len(lines)})
        return replace(self, columns=columns, lines=lines, left_out=left_out, picked=picked)

    def __getitem__(self, key: str) -> Column:
        # A DataFrame's labels are often 0, 1, 2, which must not be taken as numbers from 1.
        labelled = [c for c in self.columns if self.in_memory and c.header == key]
        return labelled[0] if len(labelled) == 1 else find_column(self.columns, key, self.name)

    @property
    def own_columns(self) -> list[Column]:
        """Those that hold values, without the index that pandas puts beside a single column."""
        return [
            c
            for c in self.columns
            if c.has_values and (c.header, self.in_memory) != ("index", True)
        ]

    def has(self, key: str) -> bool:
        return key.casefold() in {s.casefold() for c in self.columns for s in (c.header, c.name)}

    def locate(self, row: int) -> str:
        return f"{'in row' if self.in_memory else 'on line'} {self.lines[row]} of {self.name}"

    def select(self, keys: str) -> list[Column]:
        """The columns in a comma-separated list. A column's own name may hold commas."""
        parts, columns = keys.split(","), []
        while parts:
            count = next((n for n in range(len(parts), 1, -1) if self.has(",".join(parts[:n]))), 1)
            columns.append(self[",".join(parts[:count])])
            del parts[:count]
        return columns

    def place(self, column: Column, row: int) -> str:
        """A cell and where it stands, to begin a message with."""
        cell = column.cells[row][:40]
        return f"{cell!r} {self.locate(row)}, in {column.name!r},"
