"""A few draws of the spectrum and noise level, each with its own Gaussian and its own fields."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...estimate import Cavities, Coefficients
from ...hyperparameters import noise_precision
from ...problem import Problem
from ...progress import Report
from ...responses.response import Points
from ..conditional import SiteFactors
from .average import Average
from .effort import Effort
from .propagation import Propagation, Sweep
from .tilted import skewed
from .walkers import representatives

_PATIENCE = 4  # times a scout's updates: a scout that fails costs nothing, but a component does


@dataclass(frozen=True, eq=False)
class Component:
    """Over the domain: the Gaussian marginal, and the cavity at the observed pixels."""

    hyper: Array
    mean: Array
    variance: Array
    cavity: tuple[Array, Array]
    coefficients: Coefficients | None
    held_out: Cavities | None  # where it is exact
    sites: SiteFactors
    draws: Array  # of s less the offset, each followed by the covariates' coefficients

    @classmethod
    def of(
        cls, problem: Problem, sweep: Sweep, seeds: Array, rng: np.random.Generator
    ) -> "Component":
        """With a draw for each row of `seeds`: see `Conditional.seeds`."""
        gaussian = sweep.gaussian
        (mean, variance), found = gaussian.pixels(), gaussian.coefficients()
        draws = np.zeros((0, mean.size + len(problem.covariates)))
        if len(seeds):
            draws = gaussian.drawn(seeds, rng) + np.append(mean, found.mean if found else [])
        if (pixels := tilted_pixels(problem)).size and len(seeds):
            around = gaussian.site_mean, gaussian.site_variance
            precision = noise_precision(sweep.hyper)
            draws[:, pixels] = skewed(problem, precision, sweep.cavity, around, draws[:, pixels])
        held_out = None if gaussian.log_evidence is None else gaussian.cavities()
        return cls(sweep.hyper, mean, variance, sweep.cavity, found, held_out, sweep.sites, draws)


def tilted_pixels(problem: Problem) -> Array:
    """The pixel of each site, if their marginals are not Gaussian; else none."""
    measurement = problem.measurement
    if not measurement.is_local or measurement.is_linear or isinstance(problem.response, Points):
        return np.zeros(0, int)
    return measurement.sites.forward(np.arange(np.prod(problem.space.domain_shape)))


def components_of(
    propagation: Propagation,
    average: Average,
    effort: Effort,
    draws: int,
    rng: np.random.Generator,
    report: Report,
) -> list[Component]:
    """Of equal weight. They share the `draws` as evenly as they can."""
    centre = average.centre
    hypers = rng.permutation(representatives(average.evidence, average.cloud, effort.components))
    seeds = centre.gaussian.seeds(hypers[np.arange(draws) % len(hypers)], rng)
    components = []
    for number, hyper in enumerate(hypers):
        report(f"averaging, spectrum {number + 1} of {len(hypers)}")
        sweep = propagation.visit(centre, hyper - centre.hyper, _PATIENCE * effort.sweeps)
        own = seeds[number :: len(hypers)]
        if sweep is None:  # no Gaussian could be had there
            sweep, same = centre, np.tile(centre.hyper, (len(own), 1))
            own = centre.gaussian.seeds(same, rng) if len(own) else own
        components.append(Component.of(propagation.problem, sweep, own, rng))
    return components
