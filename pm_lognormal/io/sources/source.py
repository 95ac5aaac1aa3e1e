"""What was read, and the problem that it poses."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...likelihoods.likelihood import Likelihood
from ...priors.prior import SpectrumPrior
from ...problem import Problem
from ...provenance import Provenance
from ...responses.response import Points, Response
from ...result.suggestions import counts_suggestion
from ...spaces.grid import Grid
from ...spaces.scattered import Scattered
from ...spaces.space import Space
from ...spaces.sphere import Sphere
from ...spaces.stretch import AUTO, Stretch, checked, in_words, mirrored
from .. import warn
from ..image import Image
from ..keywords import Model, Reading
from .gridding import suits_covariance
from .stretch import WORDS, learns_stretch, parse_stretch


@dataclass(frozen=True)
class Conditions:
    """What goes with each datum besides its noise."""

    exposure: Array | float = 1.0
    background: Array | float = 0.0
    censored: Array | None = None
    covariates: Mapping[str, Array] = field(default_factory=dict)
    exposure_unit: str = ""
    units: Mapping[str, str] = field(default_factory=dict)  # of the covariates

    @property
    def needs(self) -> dict[str, Any]:
        """Which data have what, by the phrase for those that do not."""
        return {
            "without an exposure": np.isfinite(self.exposure),
            "without a background": np.isfinite(self.background),
        }

    def of_rows(self, keep: Array) -> "Conditions":
        arrays: Any = {name: x[keep] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        covariates = {name: values[keep] for name, values in self.covariates.items()}
        return replace(self, **arrays, covariates=covariates)


@dataclass(frozen=True)
class Source:
    space: Space
    data: Array
    noise: Any
    provenance: Provenance
    response: Response | None = None
    unit: str = ""  # of the data
    image: Image | None = None  # that the data are, whose header may state a beam
    not_positive: str = ""  # why no positive field can give these data, if that is plain
    conditions: Conditions = field(default_factory=Conditions)
    likelihood: Likelihood | None = None  # in place of Gaussian `noise`
    at_data: Mapping[str, Array] = field(default_factory=dict)  # the covariates that are maps
    locate: Callable[[int], str] | None = None  # where a datum stands in its table
    undecided: Reading | None = None  # if it leaves the likelihood open: see io/choice.py

    @property
    def is_at_points(self) -> bool:
        return isinstance(self.response, Points)

    def noting(self, label: str, text: str, **changes: Any) -> "Source":
        """With these changes, and a line on them in the summary."""
        summary = [*self.provenance.summary, (label, text)]
        return replace(self, provenance=replace(self.provenance, summary=summary), **changes)

    def problem(self, model: Model) -> Problem:
        self.check(model)
        space, covariates = self.space, self.conditions.covariates
        level = getattr(self.likelihood, "scale", self.noise)
        like_noise = model.link == "identity" and level is None
        if isinstance(space, Sphere) and (like_noise or not model.remainder):
            space = replace(space, remainder=False)
        if isinstance(space, Grid) and model.stretch not in WORDS:
            asked = parse_stretch(model.stretch, space.ndim)
            checked(asked, space.ndim)
            space = replace(space, stretch=self._mirrored(asked))
        if self._needs_no_grid(model):
            space, covariates = self._scattered(space)
        provenance = replace(self.provenance, covariate_units=self.conditions.units)
        problem = self._posed(model, space, covariates).with_provenance(provenance)
        if learns_stretch(model.stretch, problem):
            problem = problem.with_stretch(AUTO)
        summary = [*self.provenance.summary, *self._assumptions(model, problem)]
        return problem.with_provenance(replace(provenance, summary=summary))

    def _needs_no_grid(self, model: Model) -> bool:
        """`bands` groups a grid's modes, so it asks for one."""
        if not (isinstance(self.space, Grid) and isinstance(self.response, Points)):
            return False
        is_plain = model.bands is None and not self.space.periodic
        return is_plain and suits_covariance(self.response.xy, self.space)

    def _scattered(self, grid: Any) -> tuple[Scattered, dict[str, Array]]:
        """With the covariates that are maps over its domain: exact at the places themselves."""
        assert isinstance(self.response, Points)
        places, first = np.unique(self.response.xy, axis=0, return_index=True)
        covariates = dict(self.conditions.covariates)
        for name, values in self.at_data.items():
            pixels = covariates[name].ravel()[: math.prod(grid.shape)]
            covariates[name] = np.append(pixels, values[first])
        return Scattered.on(grid, places), covariates

    def _posed(self, model: Model, space: Space, covariates: Mapping[str, Array]) -> Problem:
        variance = model.curvature_variance
        try:
            return Problem(
                space,
                self.data,
                self.noise,
                self.response,
                prior=None if variance is None else SpectrumPrior(curvature_variance=variance),
                link=model.link,
                bands="auto" if model.bands is None else model.bands,
                unit=self.unit,
                likelihood=self.likelihood,
                censored=self.conditions.censored,
                covariates=covariates,
            )
        except InputError as error:
            raise InputError(re.sub(r"\b(datum|pixel) (\d+)", self._named, str(error))) from None

    def _named(self, numbered: re.Match[str]) -> str:
        """A problem counts its data from 0, where their owner knows lines and pixels."""
        if self.locate and numbered[1] == "datum":
            return f"the datum {self.locate(int(numbered[2]))}"
        if self.data.ndim > 1:
            return f"pixel {tuple(map(int, np.unravel_index(int(numbered[2]), self.data.shape)))}"
        return numbered[0]

    def check(self, model: Model) -> None:
        if self.not_positive and model.link == "exp" and not self.undecided:
            raise InputError(self.not_positive)
        planar = isinstance(self.space, Grid) and self.space.ndim > 1
        if not planar and model.stretch not in WORDS:
            raise InputError("stretch= needs a flat map of two or three axes.")

    def _mirrored(self, stretch: Stretch) -> Stretch:
        """A stretch between the user's axes and the grid's, either way: one of them may descend."""
        return stretch if self.provenance.frame.factors.prod() > 0 else mirrored(stretch)

    def _assumptions(self, model: Model, problem: Problem) -> Iterator[tuple[str, str]]:
        space = problem.space
        if isinstance(space, Sphere) and space.remainder:
            yield (
                "Remainder",
                "white, for detail finer than the harmonics (remainder=False drops it)",
            )
        elif space != self.space and isinstance(space, Sphere) and model.remainder:
            yield "Remainder", "none: without noise=, finer detail cannot be told from the noise"

        if isinstance(space, Scattered):
            yield "Points", "fitted through their own covariance, so the pixels only draw the map"
        if isinstance(space, Grid) and model.stretch not in WORDS:
            names = self.provenance.frame.names if self.provenance.coords else space.dims
            text = in_words(parse_stretch(model.stretch, space.ndim), names)
            yield "Stretch", f"{text} (stretch='none' undoes it)"
        elif model.stretch == AUTO and getattr(space, "stretch", None) != AUTO:
            yield (
                "Stretch",
                "not learned: that needs a flat map's pixels or points, and white noise",
            )

        covariates = problem.covariates
        for name, centre, is_map in zip(
            covariates.names, covariates.centre, covariates.is_map, strict=True
        ):
            held = f"known at the data alone, so the map holds it at its mean, {centre:.4g}"
            yield "Covariate", f"{name!r}, {'part of the map' if is_map else held}"
        if suggestion := counts_suggestion(problem):
            yield "Try", suggestion

        negative = np.count_nonzero(problem.data < 0) if np.isrealobj(problem.data) else 0
        if negative and problem.link == "exp":
            count = np.count_nonzero(np.isfinite(problem.data))
            advice = "for a signed field pass link='identity'"
            share = f"{negative:,} of {count:,}"
            yield "Field", f"positive, so negative data ({share}) are put down to noise; {advice}"
            if 3 * negative > 2 * count:  # noise alone makes at most half of them negative
                warn(
                    "Most of the data are negative, but the field is taken to be positive: "
                    f"{advice}."
                )
