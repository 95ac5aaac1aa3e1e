"""What was read from the user's files, and how to answer in the same terms."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...arrays import Array
from ...errors import InputError
from ...io import dates
from ...io.csv_out import write_csv
from ...measurement.response import Points, Response
from ...problem import Problem
from ...spaces.grid import Grid
from ...spaces.space import Space
from ...spaces.sphere import Sphere
from ...spectra.prior import SpectrumPrior
from ..options import Model
from .stretch import FEWEST, MOST, likeliest_stretch, parse_stretch

Layers = dict[str, tuple[Array, str]]  # values and unit, by name


def _unchanged(xy: Array) -> Array:
    return xy


@dataclass(frozen=True)
class Frame:
    """The user's coordinates, and the way between them and the space's. Positions are rows."""

    names: Sequence[str]
    dates: Sequence[bool]
    angular: bool = False  # longitude and latitude
    to_space: Callable[[Array], Array] = _unchanged
    from_space: Callable[[Array], Array] = _unchanged

    def columns(self, xy: Array) -> list[tuple[str, Array]]:
        return [
            (name, dates.to_text(values) if is_date else values)
            for name, is_date, values in zip(self.names, self.dates, xy.T, strict=True)
        ]


@dataclass(frozen=True)
class Source:
    space: Space
    data: Array
    noise: Array | float | None
    frame: Frame
    summary: list[tuple[str, str]]
    response: Response | None = None
    unit: str = ""  # of the field
    name: str = ""
    axis_names: Sequence[str] = ()
    on_earth: bool = False
    write_fits: Callable[[Path, Layers], None] | None = None  # else the field goes to a table

    def problem(self, model: Model) -> Problem:
        """What it chooses for the user is added to the summary."""
        space = self.space
        inferred_white = model.link == "identity" and self.noise is None
        if isinstance(space, Sphere) and space.remainder and inferred_white:
            space = replace(space, remainder=False)
            self.summary.append(("Remainder", "dropped: it cannot be told from unknown noise"))
        problem = self._problem_on(model, space)
        planar = isinstance(space, Grid) and space.ndim == 2
        if model.stretch not in ("auto", "none") and not planar:
            raise InputError("--stretch needs a flat map of two axes.")
        if not isinstance(space, Grid) or not planar or model.stretch == "none":
            return problem
        stretch = None
        if model.stretch != "auto":
            stretch = parse_stretch(model.stretch)
        elif isinstance(self.response, Points) and FEWEST <= self.data.size <= MOST:
            stretch = likeliest_stretch(space, partial(self._problem_on, model))
        if stretch is None:
            return problem
        text = (
            f"structures are {stretch[0]:g} times longer along {stretch[1]:g} degrees from x to y"
        )
        self.summary.append(("Stretch", f"{text} (--stretch changes it)"))
        return self._problem_on(model, replace(space, stretch=stretch))

    def _problem_on(self, model: Model, space: Space) -> Problem:
        variance = model.curvature_variance
        return Problem(
            space,
            self.data,
            noise=self.noise,
            response=self.response,
            prior=None if variance is None else SpectrumPrior(curvature_variance=variance),
            link=model.link,
            bands=model.bands or "auto",
            unit=self.unit,
        )

    def label(self, result: xr.DataTree) -> None:
        """Keep the user's names in the result, so that it plots with them when loaded again."""
        labels = {
            "value": self.name,
            "axes": list(self.axis_names),
            "dates": list(self.frame.dates),
            "on_earth": self.on_earth,
        }
        result.attrs["labels"] = json.dumps(labels)
        result.attrs["input"] = "\n".join(f"{label}: {text}" for label, text in self.summary)

    def write_field(self, result: xr.DataTree, folder: Path) -> Path:
        field = result["field"]
        log_unit = "" if result.attrs["link"] == "exp" else self.unit
        units = {"mean": self.unit, "sd": self.unit, "median": self.unit}
        units |= {"log_mean": log_unit, "log_sd": log_unit}
        if self.write_fits:
            self.write_fits(
                folder / "field.fits", {n: (field[n].data, u) for n, u in units.items()}
            )
            return folder / "field.fits"
        positions = self.frame.columns(self.frame.from_space(_pixel_centres(self.space, field)))
        write_csv(folder / "field.csv", [*positions, *((n, field[n].data) for n in units)])
        return folder / "field.csv"


def _pixel_centres(space: Space, field: Any) -> Array:
    if isinstance(space, Sphere):
        import healpy as hp

        pixels = np.arange(field["mean"].size)
        return np.column_stack(hp.pix2ang(space.nside, pixels, lonlat=True))
    axes = np.meshgrid(*(field[dim].data for dim in field["mean"].dims), indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])


def noise_level(text: str) -> float | None:
    """The --noise flag as a number, if it is one."""
    try:
        level = float(text)
    except ValueError:
        return None
    if not 0 < level < np.inf:
        raise InputError(f"--noise must be a positive standard deviation, not {text}.")
    return level


def usable(needs: dict[str, Array], what: str) -> tuple[Array, str]:
    """Which data meet every need, and a phrase that accounts for all the others."""
    keep = np.ones_like(next(iter(needs.values())))
    reasons = []
    for reason, met in needs.items():
        if lost := np.count_nonzero(keep & ~met):
            reasons.append(f"{lost:,} {reason}")
        keep &= met
    if not keep.any():
        raise InputError(f"None of the {keep.size:,} {what} can be used: {', '.join(reasons)}.")
    if not reasons:
        return keep, f"all {keep.size:,} {what}"
    return keep, f"{keep.sum():,} of {keep.size:,} {what} ({', '.join(reasons)})"


def needs_of(data: Array, noise: Any, mask: Array | None) -> dict[str, Array]:
    needs = {} if mask is None else {"masked": np.isfinite(mask) & (mask != 0)}
    needs["without a value"] = np.isfinite(data)
    if np.ndim(noise):
        needs["without a noise level"] = np.isfinite(noise)
    return needs
