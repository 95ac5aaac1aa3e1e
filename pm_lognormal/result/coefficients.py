"""The covariates of a result, in the user's units."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import sparse

from ..arrays import Array
from ..estimate import Coefficients
from ..measurement.covariates import padded
from ..problem import Problem
from ..spaces.scattered import Scattered
from .flux import field_unit


def coefficient_groups(problem: Problem, found: Coefficients) -> dict[str, xr.Dataset]:
    """What a reader wants to know, and apart from that what predictions need."""
    covariates, space = problem.covariates, problem.space
    unit, names = covariates.unit, list(covariates.names)
    covariance = found.covariance * np.outer(unit, unit)
    summary = {
        "mean": found.mean * unit,
        "sd": np.sqrt(np.diag(covariance)),
        "centre": covariates.centre,
        "unit": np.array([_unit(problem, name) for name in names]),
    }
    over_domain = ["covariate", *(f"padded_{dim}" for dim in space.dims)]
    maps = covariates.centre[:, None] + covariates.maps / unit[:, None]
    maps = np.where(covariates.known, maps, np.nan)
    with_field = found.with_field * unit[:, None]
    if isinstance(space, Scattered):  # a result knows only its grid
        maps, with_field = (padded(space.crop(x), space.grid) for x in (maps, with_field))
        space = space.grid
    shape = (len(names), *space.domain_shape)
    details = {
        "map": (over_domain, maps.reshape(shape)),
        "covariance_with_field": (over_domain, with_field.reshape(shape)),
        "covariance": (("covariate", "other_covariate"), covariance),
    }
    coords = {"covariate": names}
    return {
        "coefficients": xr.Dataset({key: ("covariate", x) for key, x in summary.items()}, coords),
        "covariates": xr.Dataset(details, coords),
    }


def _unit(problem: Problem, name: str) -> str:
    """Of s over that of the covariate. A logarithm has none."""
    of_s = field_unit(problem) if problem.measurement.link.is_linear else ""
    own = problem.provenance.covariate_units.get(name)
    return f"{of_s} per {own}".strip() if own else of_s


def covariate_names(result: xr.DataTree) -> list[str]:
    if "coefficients" not in result.children:
        return []
    return [str(name) for name in result["coefficients/covariate"].data]


def held_at_centre(result: xr.DataTree) -> dict[str, float]:
    """The covariates that are known at the data alone, with the value that the map gives them."""
    return {
        name: float(result["coefficients/centre"].data[i])
        for i, name in enumerate(covariate_names(result))
        if np.isnan(result["covariates/map"].data[i]).all()
    }


def covariates_at(
    result: xr.DataTree, weights: sparse.csr_array, given: Mapping[str, Array]
) -> Array:
    """(place, covariate). One that is not `given` is read off its map, which may lack it: NaN."""
    names = covariate_names(result)
    maps = result["covariates/map"].data.reshape(len(names), -1).T
    known = weights @ np.isfinite(maps).astype(float)
    # Beside a gap, the pixels that have a value speak for it.
    looked_up = weights @ np.nan_to_num(maps) / np.where(known > 0.25, known, np.nan)
    return np.column_stack([given.get(name, looked_up[:, i]) for i, name in enumerate(names)])


def shift(
    result: xr.DataTree, weights: sparse.csr_array, given: Mapping[str, Array]
) -> tuple[Array | float, Array | float]:
    """What the covariates at some places add to the mean and the variance of the map's s there."""
    if not (names := covariate_names(result)):
        return 0.0, 0.0
    summary, details = result["coefficients"], result["covariates"]
    maps = details["map"].data.reshape(len(names), -1).T
    in_map = weights @ np.where(np.isnan(maps), summary["centre"].data, maps)
    excess = covariates_at(result, weights, given) - in_map
    with_field = weights @ details["covariance_with_field"].data.reshape(len(names), -1).T
    variance = np.sum(excess * (2 * with_field + excess @ details["covariance"].data), axis=1)
    return excess @ summary["mean"].data, variance
