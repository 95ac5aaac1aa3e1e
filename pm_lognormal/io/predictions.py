"""`predict`: a result at other places, given and returned in the input's own coordinates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array, as_array, unit_of
from ..errors import InputError
from ..responses.lines_of_sight import LinesOfSight
from ..result.build import check_result
from ..result.coefficients import covariate_names, held_at_centre
from ..result.own_terms import frame_variables, free_names, provenance_of, space_of
from ..result.predict import along_lines, at_points, checked_noise, far_outside
from ..result.scatter import kind_of
from . import warn
from .place_conditions import covariates_at, with_exposure
from .places import Places, read_places
from .sources.covariates import trend_values
from .units import parse_unit, ratio

_LONG_NAMES = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "median": "posterior median",
    "log_mean": "posterior mean of the field before its link",
    "log_sd": "posterior standard deviation of the field before its link",
    "lower": "2.5% quantile of a new measurement",
    "upper": "97.5% quantile of a new measurement",
    "expected": "expected count",
    "exposure": "expected counts for each unit of the field",
}


def predict(
    result: xr.DataTree,
    xy: Any,
    noise: Any = None,
    *,
    predict_coords: Any = None,
    exposure: Any = None,
    background: Any = None,
    covariates: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """The posterior at the places `xy`, or its integrals along them if they are `LinesOfSight`.

    `xy` is an (n, ndim) array, a table or a path. It is in the data's own coordinates after `read`,
    and else in the grid's, or in degrees of longitude and latitude. `predict_coords` names a
    table's columns where they are not named as the data's. A row without a position gets NaN.

    `lower` and `upper` bound 95% of new measurements there. Their `noise` (one, or one per place;
    the sd, or the scale of Student's t) is by default the fit's typical one; with 0 they bound the
    field itself, which is the default where the data are of another kind, such as visibilities.
    Outside a non-periodic grid the answer comes from its padding, and stays constant past the
    middle of that.

    `covariates` (by name), `exposure` and `background` are numbers, arrays or a table's columns.
    By default they are the columns named as in the data, or come from the maps that were fitted;
    failing that, counts get the typical exposure. `expected` is the mean of a new count.
    """
    check_result(result, "predict")
    space, provenance = space_of(result), provenance_of(result)
    if noise is not None and not kind_of(result).needs_positive_signal:
        noise = _in_unit(noise, str(result.attrs.get("data_unit", "")))
    if isinstance(xy, LinesOfSight):
        measuring = checked_noise(result, noise, len(xy.ends(space)[0]), are_lines=True)
        return _dataset(along_lines(result, xy, measuring), {}, _unit(result, are_lines=True))
    places = xy if isinstance(xy, Places) else read_places(xy, predict_coords, space, provenance)
    known = np.isfinite(places.placed).all(axis=1)
    measuring = checked_noise(result, noise, known.size, places.are_lines)
    measuring = with_exposure(measuring, result, places, exposure, background)[known]
    placed = places.placed[known]
    if places.are_lines:
        share = 0.0
        if noise is None and places.noise is not None and not kind_of(result).needs_positive_signal:
            stated = places.noise[known]
            sd = np.where(np.isfinite(stated), stated, measuring.parameter)
            measuring = replace(measuring, parameter=sd)
            share = provenance.keywords.get("systematic") or 0.0
        found = along_lines(result, LinesOfSight(np.zeros(space.ndim), placed), measuring, share)
    else:
        needed = list(held_at_centre(result))
        given = covariates_at(
            places, covariate_names(result), needed, covariates or {}, provenance.covariate_units
        )
        if provenance.keywords.get("trend"):
            given |= trend_values(provenance.frame, space, places.placed)
        found = at_points(result, placed, measuring, {name: x[known] for name, x in given.items()})
        _point_out_far(places, np.flatnonzero(known)[far_outside(space, placed)])
        if lacking := np.isnan(found["log_mean"]).sum():
            warn(f"A covariate is missing at {lacking:,} of the places, which stay blank.")
    columns = {name: np.full(known.size, np.nan) for name in found}
    for name, values in found.items():
        columns[name][known] = values
    names = free_names(places.frame.names, [*columns, "point"])
    coords = dict(zip(names, frame_variables(places.frame, places.given, ["point"]), strict=True))
    for name, own in zip(names, places.frame.names, strict=True):
        coords[name].attrs["long_name"] = own
    return _dataset(columns, coords, _unit(result, places.are_lines))


def _in_unit(noise: Any, unit: str) -> Any:
    stated = unit_of(noise)
    factor = ratio(stated, unit) if stated and unit else None
    if factor is None and parse_unit(stated) is not None and parse_unit(unit) is not None:
        raise InputError(f"The unit of noise ({stated}) is not one of {unit}.")
    return as_array(noise, "noise") * (factor or 1)


def _point_out_far(places: Places, rows: Array) -> None:
    if rows.size:
        first = frame_variables(places.frame, places.given[rows[0]], [])
        where = ", ".join(
            f"{n} = {x.values}" for n, x in zip(places.frame.names, first, strict=True)
        )
        warn(
            f"{rows.size:,} of the {len(places.given):,} places (the first at {where}) lie far "
            "outside the map, where the data say little: check their coordinates."
        )


def _unit(result: xr.DataTree, are_lines: bool) -> str:
    unit, length = str(result.attrs.get("unit", "")), getattr(space_of(result), "unit", "")
    if not are_lines:
        return unit
    if "line_end" in result["constant_data"]:
        return str(result.attrs["data_unit"])
    return f"{unit} {length}" if unit and length else ""


def _dataset(columns: dict[str, Array], coords: dict[str, xr.Variable], unit: str) -> xr.Dataset:
    units = {"units": unit} if unit else {}
    in_counts = ("exposure", "expected", "lower", "upper") if "expected" in columns else ()
    variables = {
        name: ("point", values, {} if name.startswith("log_") or name in in_counts else units)
        for name, values in columns.items()
    }
    dataset = xr.Dataset(variables, coords)
    for name in _LONG_NAMES.keys() & columns.keys():
        dataset[name].attrs["long_name"] = _LONG_NAMES[name]
    return dataset
