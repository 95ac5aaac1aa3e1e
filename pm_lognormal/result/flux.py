"""The unit of the field, and its integral over the map."""

import math
import re
from typing import Any

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..responses.lines_of_sight import LinesOfSight
from ..responses.visibilities import Visibilities
from ..spaces.grid import Grid

_PER_PIXEL = re.compile(r"\s*/\s*pix(el)?$", re.IGNORECASE)
# An image in such a unit holds the amount in each pixel, though it does not say so.
_AMOUNT = re.compile(
    r"[mun]?Jy|nanomaggy|(counts?|cts?|adu|dn|electrons?|photons?)(\s*/\s*s(ec)?)?", re.IGNORECASE
)


def field_unit(problem: Problem) -> str:
    """That of the data, per length or area where the response integrates over one."""
    length = getattr(problem.space, "unit", "")
    stages = problem.response.stages if problem.response else ()
    powers = {LinesOfSight: 1, Visibilities: problem.space.ndim}
    power = sum(n for stage in stages for kind, n in powers.items() if isinstance(stage, kind))
    if not (power and problem.unit):
        return problem.unit
    return f"{problem.unit} / {_power_of(length, power)}" if length else ""


def total_flux(problem: Problem, log_field: Array, mean_map: Array) -> dict[str, Any]:
    """The integral of the linked field over the visible map, as attributes of a result.

    Its sd is over the posterior draws of s, since the errors of the pixels are correlated. So is
    its mean where data mix pixels under a non-linear link, since only the draws fit those data.
    """
    factor, unit = _pixel_flux(problem)
    draws = log_field.reshape(-1, math.prod(problem.space.shape))
    link = problem.measurement.link
    with np.errstate(over="ignore", invalid="ignore"):
        totals = factor * np.array([link.mapped(draw.astype(float)).sum() for draw in draws])
        mean, sd = totals.mean(), totals.std(ddof=1) if totals.size > 1 else math.nan
        if not problem.measurement.mixes_nonlinearly:  # the draws may be few
            mean = factor * mean_map.sum()
    return {"total_flux": float(mean), "total_flux_sd": float(sd), "total_flux_unit": unit}


def _pixel_flux(problem: Problem) -> tuple[float, str]:
    """The flux of a pixel where the field is 1, and its unit."""
    space, unit = problem.space, field_unit(problem)
    if problem.provenance.pixel_size:
        return problem.provenance.pixel_size, re.sub(r" / \S+", "", unit, count=1)
    if _PER_PIXEL.search(unit):
        return 1.0, _PER_PIXEL.sub("", unit)
    is_image = space.ndim == 2 and problem.data.shape == space.shape
    on_pixels = problem.response is None or problem.response.stages[-1].writes_domain
    counted = problem.measurement.likelihood.is_discrete and on_pixels
    if (is_image and _AMOUNT.fullmatch(unit)) or (counted and problem.provenance.was_read):
        return 1.0, unit
    size = space.pixel_volume
    if not isinstance(space, Grid):
        measure = "sr"
    elif space.unit in ("", "pixel"):
        return size, unit if space.unit else ""
    else:
        measure = _power_of(space.unit, space.ndim)
    if not unit:
        return size, "" if problem.unit else measure
    if unit.endswith(f" / {measure}"):
        return size, unit.removesuffix(f" / {measure}")
    return _simplified(size, unit, measure)


def _simplified(size: float, unit: str, measure: str) -> tuple[float, str]:
    """A brightness per solid angle gives a flux, whatever the two angles are measured in."""
    import astropy.units as u

    try:
        brightness, area = u.Unit(unit), u.Unit(measure)
        angles = [
            base**power
            for base, power in zip(brightness.bases, brightness.powers, strict=True)
            if (base**-power).is_equivalent(area)
        ]
        if not angles:
            return size, f"{unit} {measure}"
        flux = brightness / angles[0]
        flux = u.Jy if flux.is_equivalent(u.Jy) else flux
        return float((size * brightness * area).to_value(flux)), str(flux)
    except (TypeError, ValueError):  # a unit that Astropy does not know stays text
        return size, f"{unit} {measure}"


def _power_of(unit: str, power: int) -> str:
    return unit if power == 1 else f"{unit}{power}"
