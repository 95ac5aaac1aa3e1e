"""What goes with each datum besides its noise: exposure, background, censoring and covariates."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, as_array
from ...errors import InputError
from ..companion import Companion, Fetch, one_number
from ..keywords import Covariate, Reading
from ..objects import is_table
from ..table import Table, listing
from ..units import in_counts
from .censoring import column_sides, sides_of, stated_side
from .columns import per_row
from .layers import split_path
from .source import Conditions


def pixel_conditions(reading: Reading, fetch: Fetch, data: Array) -> Conditions:
    covariates = [(name_of(c), fetch("covariates", c.given)) for c in reading.covariates or ()]
    return _gathered(reading, fetch, _sides(reading, fetch, data), covariates)


def row_conditions(table: Table, reading: Reading, data: Array, limits: Array) -> Conditions:
    """`limits` are the sides that the values' own cells show. Maps of covariates are left out."""
    fetch = partial(per_row, table, reading)
    side, given = stated_side(reading.censored)
    if is_column(table, given):
        sides: Array | None = column_sides(table, table[given], side, data)
    else:
        sides = _sides(reading, fetch, data)
    if limits.any():
        sides = limits if sides is None else np.where(limits, limits, sides)
    covariates = []
    for covariate in reading.covariates or ():
        if not is_map(table, covariate):
            column = table[covariate.given] if isinstance(covariate.given, str) else None
            name = covariate.name or (column.name if column else name_of(covariate))
            if column and column.sample and not column.has_values:
                raise InputError(
                    f"The covariate {name!r} holds text: give its classes as columns of 0 and 1."
                )
            covariates.append((name, fetch("covariates", covariate.given)))
    return _gathered(reading, fetch, sides, covariates)


def named_columns(table: Table, reading: Reading) -> dict[str, str]:
    """The keywords whose columns a table of places to predict may have too."""
    given = {role: getattr(reading, role) for role in ("exposure", "background")}
    return {
        role: table[key].name
        for role, key in given.items()
        if is_column(table, key) and table.has(key)
    }


def is_column(table: Table, given: Any) -> bool:
    return isinstance(given, str) and (table.has(given) or given.isdecimal())


def is_map(table: Table, covariate: Covariate) -> bool:
    """Whether it comes over places of its own, and not with one value for each row."""
    given = covariate.given
    if not isinstance(given, str):
        return hasattr(given, "xindexes") or (is_table(given) and np.ndim(given) != 1)
    if not (is_column(table, given) or split_path(given)[0].is_file()):
        raise InputError(f"{given} is neither a file nor a column; {listing(table.columns)}.")
    return not is_column(table, given)


def name_of(covariate: Covariate) -> str:
    if isinstance(given := covariate.given, str):
        path, part = split_path(given)
        return covariate.name or part or Path(path.name).name.split(".")[0]
    if name := covariate.name or getattr(given, "name", None):
        return str(name)
    raise InputError("A covariate needs a name: give a dictionary, such as {'height': values}.")


def refuse_repeated(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The covariate {name!r} is given twice: drop one.")


def as_number(given: Any) -> float | None:
    """The keyword as one number, if it is one."""
    if given is None or is_table(given) or np.ndim(given):
        return None
    if not isinstance(given, str):
        return float(as_array(given, "exposure, background or noise"))
    try:
        return float(given)
    except ValueError:
        return None


def _sides(reading: Reading, fetch: Fetch, data: Array) -> Array | None:
    side, given = stated_side(reading.censored)
    if given is None:
        return None
    marks = fetch("censored", given).values
    if isinstance(given, str):
        return sides_of(marks, given, side, data)
    return -marks if np.asarray(given).dtype == bool else np.nan_to_num(marks)


def _gathered(
    reading: Reading, fetch: Fetch, sides: Array | None, covariates: list[tuple[str, Companion]]
) -> Conditions:
    def amount(keyword: str, default: float) -> tuple[Array | float, str]:
        if (given := getattr(reading, keyword)) is None:
            return default, ""
        found = one_number(given, keyword) or fetch(keyword, given)
        return found.values if found.values.ndim else float(found.values), found.unit

    refuse_repeated([name for name, _ in covariates])
    exposure, unit = amount("exposure", 1.0)
    background, its_unit = amount("background", 0.0)
    if not reading.takes_as_is("background"):
        background = _as_counts(background, its_unit, exposure, unit)
    values = {name: found.values for name, found in covariates}
    units = {name: found.unit for name, found in covariates}
    return Conditions(exposure, background, sides, values, unit, units)


def _as_counts(background: Any, unit: str, exposure: Any, exposure_unit: str) -> Any:
    """A background that is stated as a rate is multiplied by the exposure."""
    if factor := in_counts(unit):
        return factor * background
    if factor := in_counts(unit, exposure_unit):
        return factor * background * exposure
    raise InputError(
        f"background= is in {unit}, which an exposure in {exposure_unit or 'no stated unit'} does "
        "not turn into counts: give it in counts, or pass as_is='background' if it is."
    )
