"""A column of labels, such as a filter's name, by which the rows are not one field but several."""

import re
from collections.abc import Collection

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from .. import warn
from ..cells import is_blank
from ..table import Column, Table

_SAYS_SO = (
    r"(.*[_ .])?((pass|wave)?band|filt(er)?|fid|variable|param(eter)?|pollutant|analyte|stokes"
    r"|units?)([_ .]?(name|code|id))?"
)
_MOST_LABELS, _MOST_ROWS, _FEWEST_PAIRS = 12, 5000, 8
_JUMP = 2.0  # times the usual step between neighbours of one label


def point_out_labels(
    table: Table, used: Collection[int], rows: Array, xy: Array, data: Array
) -> None:
    """`xy` and `data` are those of the `rows` that are fitted; `used` are columns' numbers."""
    some = np.random.default_rng(0).permutation(rows.size)[:_MOST_ROWS]
    for column in table.columns:
        if column.number in used or len(set(column.sample)) > _MOST_LABELS:
            continue
        labels = np.array([column.cells[row] for row in rows[some]])
        kinds = [label for label in np.unique(labels).tolist() if not is_blank(label)]
        if 1 < len(kinds) <= min(_MOST_LABELS, rows.size / 2) and (
            column.matches(_SAYS_SO)
            or (_may_label(column) and _splits(labels, xy[some], data[some]))
        ):
            first, *others = kinds
            quoted = f'"{first}"' if re.search(r"[,&|<>=]| and ", first) else first
            warn(
                f"The values differ by {column.name!r} ({', '.join([first, *others[:4]])}"
                f"{', ...' * (len(others) > 4)}), but are fitted as one field: "
                f"to fit one kind, pass where={f'{column.name}=={quoted}'!r}."
            )
            return


def _may_label(column: Column) -> bool:
    """Not an error, which may well follow the value, nor a column that the file itself uses."""
    return not column.role and not column.matches(r".*(err|error|sigma|unc)\w*")


def _splits(labels: Array, xy: Array, data: Array) -> bool:
    """Whether a value differs much more from a neighbour of another label than from its own.

    Only rows among which the labels are mixed count: a soil, say, may hold a region of the field.
    """
    own, other = [], []
    for label in np.unique(labels):
        ours = labels == label
        if ours.sum() < 3:
            continue
        near, fellows = (x[:, 1] for x in KDTree(xy[ours]).query(xy[ours], k=2))
        far, strangers = KDTree(xy[~ours]).query(xy[ours])
        mixed = far <= 2 * near
        own.append(np.abs(data[ours] - data[ours][fellows])[mixed])
        other.append((data[ours] - data[~ours][strangers])[mixed])
    for same, across in zip(own, other, strict=True):
        # An offset has one sign, where chance and sharp features have both.
        one_sided = across.size >= _FEWEST_PAIRS and abs(np.sign(across).mean()) >= 0.75
        if one_sided and abs(np.median(across)) > _JUMP * np.median(same):
            return True
    return False
