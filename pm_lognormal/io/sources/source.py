"""What was read, and the problem that it poses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...priors.prior import SpectrumPrior
from ...problem import Problem
from ...progress import Report, silent
from ...provenance import Provenance
from ...responses.response import Points, Response
from ...spaces.grid import Grid
from ...spaces.space import Space
from ...spaces.sphere import Sphere
from .. import warn
from ..image import Image
from ..keywords import Model
from .stretch import is_searched, settle_stretch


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

    def noting(self, label: str, text: str, **changes: Any) -> "Source":
        """With these changes, and a line on them in the summary."""
        summary = [*self.provenance.summary, (label, text)]
        return replace(self, provenance=replace(self.provenance, summary=summary), **changes)

    def problem(self, model: Model, memo: Path | None = None, report: Report = silent) -> Problem:
        """`memo` is a file that keeps the outcome of a search for the stretch."""
        self.check(model)
        space, variance = self.space, model.curvature_variance
        problem_on = partial(
            Problem,
            data=self.data,
            noise=self.noise,
            response=self.response,
            prior=None if variance is None else SpectrumPrior(curvature_variance=variance),
            link=model.link,
            bands="auto" if model.bands is None else model.bands,
            unit=self.unit,
        )
        like_noise = model.link == "identity" and self.noise is None
        if isinstance(space, Sphere) and (like_noise or not model.remainder):
            space = replace(space, remainder=False)
        if isinstance(space, Grid) and space.ndim == 2:
            asked = model.stretch
            if asked == "auto" and not isinstance(self.response, Points):
                asked = "none"
            stretch = settle_stretch(asked, space, problem_on, memo, report)
            space = replace(space, stretch=stretch and self._mirrored(*stretch))
        problem = problem_on(space)
        summary = [*self.provenance.summary, *self._assumptions(model, problem)]
        return problem.with_provenance(replace(self.provenance, summary=summary))

    def check(self, model: Model) -> None:
        if self.not_positive and model.link == "exp":
            raise InputError(self.not_positive)
        planar = isinstance(self.space, Grid) and self.space.ndim == 2
        if not planar and model.stretch not in ("auto", "none"):
            raise InputError("stretch= needs a flat map of two axes.")

    def _mirrored(self, ratio: float, angle: float) -> tuple[float, float]:
        """A stretch between the user's axes and the grid's, either way: one of them may descend."""
        return ratio, angle if self.provenance.frame.factors.prod() > 0 else -angle % 180

    def _assumptions(self, model: Model, problem: Problem) -> Iterator[tuple[str, str]]:
        space = problem.space
        if isinstance(space, Sphere) and space.remainder:
            yield (
                "Remainder",
                "white, for detail finer than the harmonics (remainder=False drops it)",
            )
        elif space != self.space and isinstance(space, Sphere) and model.remainder:
            yield "Remainder", "none: without noise=, finer detail cannot be told from the noise"

        if isinstance(space, Grid) and space.stretch:
            ratio, angle = self._mirrored(*space.stretch)
            axes = " towards ".join(self.provenance.frame.names if self.provenance.coords else "xy")
            text = f"structures are {ratio:g} times longer along {angle:g} degrees from {axes}"
            yield "Stretch", f"{text} (stretch='none' undoes it)"
        elif model.stretch == "auto" and is_searched(problem):
            yield "Stretch", "none found: structures are alike in all directions"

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
