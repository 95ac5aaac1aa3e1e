"""The covariates, the exposure and the background at the places to predict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array, as_array, unit_of
from ..errors import InputError
from ..provenance import Provenance
from ..responses.response import visible_pixels
from ..result.own_terms import provenance_of, space_of
from ..result.predict import Measuring
from ..result.scatter import kind_of
from .places import Places
from .sources.source import Source
from .table import listing
from .units import converted
from .values import numbers


def check_places(places: Places, source: Source) -> None:
    """Before a fit, so that a column that is lacking does not waste it."""
    names = list(source.conditions.covariates)
    needed = [name for name in names if source.is_at_points and name not in source.at_data]
    covariates_at(places, names, needed, {}, source.conditions.units)
    for role in ("exposure", "background"):
        _stated(places, role, None, source.provenance)


def covariates_at(
    places: Places,
    names: Sequence[str],
    needed: Sequence[str],
    given: Mapping[str, Any],
    units: Mapping[str, str],
) -> dict[str, Array]:
    """Those of the covariates `names` that are `given` or are columns. The `needed` have no map."""
    for name in given.keys() - set(names):
        has = f"only {', '.join(map(repr, names))}" if names else "and no other"
        raise InputError(f"The fit has no covariate {name!r}, {has}.")
    table = places.table
    wanted = {name: name for name in names if table and table.has(name)} | dict(given)
    for name in needed:
        if name not in wanted:
            advice = f"give covariates={{{name!r}: values}}"
            if table:
                advice = f"add that column to {table.name}; {listing(table.columns)}"
            raise InputError(
                f"The covariate {name!r} is needed at the places to predict: {advice}."
            )
    return {
        name: _per_place(places, f"covariate {name!r}", x, units.get(name, ""))
        for name, x in wanted.items()
    }


def with_exposure(
    measuring: Measuring, result: xr.DataTree, places: Places, exposure: Any, background: Any
) -> Measuring:
    given = {"exposure": exposure, "background": background}
    if not kind_of(result).is_discrete:
        for role in (role for role, x in given.items() if x is not None):
            raise InputError(f"The {role} belongs to counts, but this result is not of counts.")
        return measuring
    found, provenance = {}, provenance_of(result)
    for role, x in given.items():
        stated = _stated(places, role, x, provenance)
        found[role] = np.where(np.isnan(stated), _like_the_data(result, places, role), stated)
    return replace(measuring, **found)


def _stated(places: Places, role: str, given: Any, provenance: Provenance) -> Array:
    """NaN where it is not."""
    if given is None:
        column = provenance.keywords.get(role, role)
        given = column if places.table and places.table.has(column) else np.nan
    values = _per_place(places, role, given, provenance.units.get(role, ""))
    if (values < 0).any():
        raise InputError(f"The {role} of a prediction is {np.nanmin(values):g}, below zero.")
    return values


def _per_place(places: Places, name: str, given: Any, unit: str) -> Array:
    """In the `unit` that the data's had."""
    if isinstance(given, str) and places.table:
        values, stated = numbers(places.table, places.table[given]), places.table[given].unit
    else:
        values, stated = as_array(given, name), unit_of(given)
    if values.shape not in ((), (count := len(places.placed),)):
        raise InputError(f"The {name} must be one number, or one for each of the {count:,} places.")
    if (found := converted(values, stated, unit)) is None:
        raise InputError(f"The {name} is in {stated} at the places, but was fitted in {unit}.")
    return np.broadcast_to(found, count)


def _like_the_data(result: xr.DataTree, places: Places, role: str) -> Array:
    """That of the pixel, where the data are pixels and it was observed; else the median."""
    constants, space = result["constant_data"], space_of(result)
    found = np.full(len(places.placed), np.median(constants[role]))
    if result.attrs["response"] in ("pixels", "beam") and not places.are_lines:
        pixels = np.full(np.prod(space.domain_shape), found[0])
        pixels[visible_pixels(space)[constants["index"].data]] = constants[role].data
        inside = np.isfinite(places.placed).all(axis=1)
        if hasattr(space, "holds"):
            inside &= space.holds(places.placed)
        if inside.any():
            found[inside] = pixels[space.interpolation(places.placed[inside]).argmax(axis=1)]
    return found
