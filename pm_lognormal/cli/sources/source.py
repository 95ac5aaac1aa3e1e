"""What was read from the user's files, in the user's own terms."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import xarray as xr

from ...arrays import Array
from ...errors import InputError
from ...io import dates
from ...priors.prior import SpectrumPrior
from ...problem import Problem
from ...progress import Report, silent
from ...responses.response import Response
from ...spaces.grid import Grid
from ...spaces.space import Space
from ...spaces.sphere import Sphere
from ..options import Model
from .stretch import settle_stretch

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
    not_positive: str = ""  # why no positive field can give these data, if that is plain
    write_fits: Callable[[Path, Layers], None] | None = None  # else the field goes to a table

    def problem(self, model: Model, memo: Path | None = None, report: Report = silent) -> Problem:
        """`memo` is a file that keeps the outcome of a search for the stretch."""
        if self.not_positive and model.link == "exp":
            raise InputError(self.not_positive)
        space, variance = self.space, model.curvature_variance
        problem_on = partial(
            Problem,
            data=self.data,
            noise=self.noise,
            response=self.response,
            prior=None if variance is None else SpectrumPrior(curvature_variance=variance),
            link=model.link,
            bands=model.bands or "auto",
            unit=self.unit,
        )
        like_noise = model.link == "identity" and self.noise is None
        if isinstance(space, Sphere) and (like_noise or not model.remainder):
            space = replace(space, remainder=False)
        if isinstance(space, Grid) and space.ndim == 2:
            space = replace(
                space, stretch=settle_stretch(model.stretch, space, problem_on, memo, report)
            )
        elif model.stretch not in ("auto", "none"):
            raise InputError("--stretch needs a flat map of two axes.")
        return problem_on(space)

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
