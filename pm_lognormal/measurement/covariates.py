"""Known quantities that add to s, each times a coefficient that is inferred with the field."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, as_array
from ..errors import FitWarning, InputError
from ..responses.linear import LinearMap
from ..spaces.scattered import Scattered
from ..spaces.space import Space

# Of the change in s over one sd of a covariate, in units of the size of the field's fluctuations.
PRIOR_SD = 2.5
_COLLINEAR = 1e-5  # the share of a covariate's sd that the others leave; single precision's is less


@dataclass(frozen=True, eq=False)
class Covariates:
    """The map of s gains `c @ maps`, and s at the sites `c @ at_sites`, with c standard normal.

    A row is (covariate - centre) * unit, so `c * unit` are the coefficients in the user's units.
    A covariate given per datum has a map of zeros: the map of s then holds it at its centre.
    """

    names: tuple[str, ...]
    centre: Array
    unit: Array
    is_map: Array
    maps: Array  # over the domain
    at_sites: Array
    known: Array  # over the domain: where each map has a value of its own

    def __len__(self) -> int:
        return len(self.names)

    @property
    def off_map(self) -> Array:
        """The part of `at_sites` that the map of s lacks."""
        return self.at_sites * ~self.is_map[:, None]

    def on_grid(self, space: Scattered, sites: LinearMap) -> "Covariates":
        """Over the domain of the space's own grid, which has these `sites`."""
        if not self:
            return self.none(sites)
        maps, known = (padded(space.crop(x), space.grid) for x in (self.maps, self.known))
        at_sites = np.where(self.is_map[:, None], sites.forward(maps), self.at_sites)
        return replace(self, maps=maps, at_sites=at_sites, known=known)

    @classmethod
    def none(cls, sites: LinearMap) -> "Covariates":
        n_sites, n_pixels = sites.shape
        empty, maps = np.zeros(0), np.zeros((0, n_pixels))
        return cls((), empty, empty, empty > 0, maps, np.zeros((0, n_sites)), maps > 0)

    @classmethod
    def build(
        cls,
        given: Mapping[str, Any],
        space: Space,
        sites: LinearMap,
        seen: Array,
        points: tuple[int, Array] | None,
        scale: float,
    ) -> "Covariates":
        """`seen` are the sites that have data. `points`, for data at points, is how many there are
        and which of them are observed."""
        names = tuple(map(str, given))
        maps, at_sites = (
            np.zeros((len(names), sites.shape[1])),
            np.zeros((len(names), sites.shape[0])),
        )
        is_map = np.ones(len(names), bool)
        for i, (name, raw) in enumerate(zip(names, given.values(), strict=True)):
            values = as_array(raw, f"covariate {name!r}")
            if points and values.shape == (points[0],):
                is_map[i], at_sites[i] = False, values[points[1]]
                _refuse_missing(name, ~np.isfinite(at_sites[i]), "datum", points[1])
            else:
                maps[i] = _on_domain(name, values, space, points)
                _check_map(name, maps[i], space, sites, seen)
                at_sites[i] = sites.forward(np.where(np.isfinite(maps[i]), maps[i], 0))
        centre, spread = _standardising(names, at_sites[:, seen])
        unit = PRIOR_SD * scale / spread
        known = np.isfinite(maps) & is_map[:, None]
        maps = np.where(known, (maps - centre[:, None]) * unit[:, None], 0)
        per_datum = (at_sites - centre[:, None]) * unit[:, None]
        at_sites = np.where(is_map[:, None], sites.forward(maps), per_datum)
        return cls(names, centre, unit, is_map, maps, at_sites, known)


def _on_domain(name: str, values: Array, space: Space, points: tuple[int, Array] | None) -> Array:
    if values.shape == space.domain_shape:
        return values.ravel()
    if values.shape != space.shape:
        per_datum = f", or {(points[0],)} for one value per datum" if points else ""
        raise InputError(
            f"The covariate {name!r} has shape {values.shape}, "
            f"but needs {space.shape} for one value per pixel{per_datum}."
        )
    return space.extended(values) if isinstance(space, Scattered) else padded(values, space)


def padded(maps: Array, space: Space) -> Array:
    """A map goes on into the padding with the values of its nearest edge."""
    nearest = [
        np.where(np.arange(whole) < (whole + n) / 2, np.arange(whole).clip(max=n - 1), 0)
        for n, whole in zip(space.shape, space.domain_shape, strict=True)
    ]
    lead = maps.shape[: -len(nearest)]
    index: Any = (..., *np.ix_(*nearest))
    return maps[index].reshape(*lead, math.prod(space.domain_shape))


def _check_map(name: str, values: Array, space: Space, sites: LinearMap, seen: Array) -> None:
    missing = ~np.isfinite(values)
    needed = sites.adjoint(seen.astype(float)) != 0
    faulty = space.crop(missing & needed).ravel()
    _refuse_missing(name, faulty, "pixel", np.arange(faulty.size))
    if isinstance(space, Scattered):
        _refuse_missing(name, sites.forward(missing * 1.0) > 0, "datum", np.arange(seen.size))
    if count := space.crop(missing).sum():
        message = (
            f"The covariate {name!r} is missing at {count:,} pixels without data: "
            "the map there holds it at its mean."
        )
        warnings.warn(message, FitWarning, stacklevel=5)


def _refuse_missing(name: str, missing: Array, place: str, numbers: Array) -> None:
    if missing.any():
        more = f" and {missing.sum() - 1:,} more" if missing.sum() > 1 else ""
        raise InputError(
            f"The covariate {name!r} is missing at {place} {numbers[missing][0]}{more}: "
            "fill it in, or leave out the data there."
        )


def _standardising(names: tuple[str, ...], rows: Array) -> tuple[Array, Array]:
    """The mean and sd of each covariate over the data, if the data can tell them all apart."""
    centre, spread = rows.mean(axis=1), rows.std(axis=1)
    for name, level, size in zip(names, centre, spread, strict=True):
        if size <= 1e-12 * abs(level):
            raise InputError(
                f"The covariate {name!r} is constant over the data, "
                "so it cannot be told from the level of the field: drop it."
            )
    standard = ((rows - centre[:, None]) / spread[:, None]).T
    for i in range(1, len(names)):
        weights = np.linalg.lstsq(standard[:, :i], standard[:, i])[0]
        if np.std(standard[:, i] - standard[:, :i] @ weights) < _COLLINEAR:
            others = " and ".join(repr(names[j]) for j in np.flatnonzero(np.abs(weights) > 1e-3))
            raise InputError(
                f"The covariate {names[i]!r} is collinear with {others}, "
                "so their coefficients cannot be told apart: drop one."
            )
    return centre, spread
