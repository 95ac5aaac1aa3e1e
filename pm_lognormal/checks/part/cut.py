"""Pose some of a problem's data on another space, as if the file had held no others."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import FitWarning, InputError
from ...likelihoods.censored import Censored
from ...likelihoods.gaussian import GaussianLikelihood
from ...likelihoods.smoothed_noise import SmoothedNoise
from ...likelihoods.vecchia import SparseCorrelation
from ...problem import Problem
from ...responses.beam import Beam
from ...responses.response import Response
from ...result.scatter import uncensored
from ...spaces.frames import Frame
from ...spaces.grid import Grid
from ...spaces.scattered import Scattered
from ...spaces.space import Space


@dataclass(frozen=True, eq=False)
class Cut:
    space: Space
    rows: Array  # of the observed data
    text: str  # where they lie, as a clause that follows their number
    response: Response | None = None  # the last stage, for these rows alone
    pixels: Array | None = None  # in place of a response: the pixel of each row
    blurred: bool = True  # whether a beam still acts on the signal and the noise
    projection: Any = None  # from the whole's coordinates to the part's, if they differ
    provenance: Mapping[str, Any] = field(default_factory=dict)  # what changes in it

    def laid_out(self, values: Array) -> Array:
        """One value for each observed datum of the whole, as the part's input."""
        if self.pixels is None:
            return values[self.rows]
        image = np.full(math.prod(self.space.shape), np.nan)
        image[self.pixels] = values[self.rows]
        return image.reshape(self.space.shape)


def last_stage(problem: Problem) -> Response | None:
    return problem.response.stages[-1] if problem.response else None


def observed(problem: Problem) -> Array:
    return problem.data.ravel()[problem.measurement.index]


def beams_of(problem: Problem) -> tuple[Beam | None, Beam | None]:
    """That of the signal, and that of the noise."""
    first = problem.response.stages[0] if problem.response else None
    correlation = problem.measurement.noise.correlation
    return (
        first if isinstance(first, Beam) else None,
        correlation.smoothing.beam if isinstance(correlation, SparseCorrelation) else None,
    )


def pixel_centres(space: Space) -> Array:
    return Frame.of_space(space).pixel_centres(space)


def posed(whole: Problem, cut: Cut) -> tuple[Problem, list[str]]:
    """The part, and the covariates that are constant or collinear in it, which it lacks."""
    beam, noise_beam = (_fitting(x, cut.space) if cut.blurred else None for x in beams_of(whole))
    stages = [stage for stage in (cut.response, beam) if stage]
    pose = partial(
        Problem,
        cut.space,
        cut.laid_out(observed(whole)),
        response=reduce(Response.__matmul__, stages) if stages else None,
        prior=whole.prior,
        link=whole.link,
        bands=whole.band_rule,
        unit=whole.unit,
        **_scatter(whole, cut, noise_beam),
    )
    kept: dict[str, Array] = {}
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the whole has given them
        part = pose()
        for name, values in _covariates(whole, cut).items():
            with suppress(InputError):
                part = pose(covariates=kept | {name: values})
                kept[name] = values
    # These describe all of the file's pixels.
    of_file: dict[str, Any] = {"fits": {}, "coords": {}, "input_grid": None}
    provenance = replace(whole.provenance, **of_file | dict(cut.provenance))
    return part.with_provenance(provenance), [x for x in whole.covariates.names if x not in kept]


def _scatter(whole: Problem, cut: Cut, noise_beam: Beam | None) -> dict[str, Any]:
    """The arguments of a `Problem` that say how the data scatter. What was inferred is again."""
    measurement, arguments = whole.measurement, dict[str, Any]()
    likelihood, noise = measurement.likelihood, measurement.noise
    if isinstance(likelihood, Censored) and likelihood.floor is None:
        arguments["censored"] = cut.laid_out(likelihood.side(measurement.data))
    inner: Any = uncensored(likelihood)
    if isinstance(inner, GaussianLikelihood):
        sd = None if noise.inferred or noise.measured else cut.laid_out(noise.sd)
        return arguments | {"noise": SmoothedNoise(sd, noise_beam) if noise_beam else sd}
    given = {part.name: getattr(inner, part.name) for part in fields(inner)}
    given = {name: cut.laid_out(x) if np.ndim(x) else x for name, x in given.items()}
    if noise.inferred:
        given[inner.parameter] = None
    return arguments | {"likelihood": type(inner)(**given)}


def _covariates(whole: Problem, cut: Cut) -> dict[str, Array]:
    """In the user's units. Maps are read at the part's pixels, and at its places."""
    covariates, space, found = whole.covariates, cut.space, {}
    if not covariates:
        return {}
    places = np.reshape(space.places if isinstance(space, Scattered) else [], (-1, space.ndim))
    places = np.vstack([pixel_centres(space), places])
    if cut.projection:
        places = cut.projection.from_space(places)
    weights = whole.space.interpolation(places)
    for i, name in enumerate(covariates.names):
        if covariates.is_map[i]:
            values = weights @ covariates.maps[i]
            values = values if isinstance(space, Scattered) else values.reshape(space.shape)
        else:
            values = covariates.at_sites[i, cut.rows]
        found[name] = covariates.centre[i] + values / covariates.unit[i]
    return found


def _fitting(beam: Beam | None, space: Space) -> Beam | None:
    """The middle of a kernel that is larger than the grid, with the sum of all of it."""
    if beam is None or beam.kernel is None or not isinstance(space, Grid):
        return beam
    spans = zip(beam.kernel.shape, np.minimum(beam.kernel.shape, space.domain_shape), strict=True)
    kernel = beam.kernel[tuple(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in spans)]
    return Beam(kernel=kernel * beam.kernel.sum() / kernel.sum())
