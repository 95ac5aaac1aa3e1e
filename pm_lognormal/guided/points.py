"""NUTS's coordinates for scattered places, from the filter and expectation propagation."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Array
from ..filter.engine import solve
from ..filter.marginal.propagation import Propagation, Sweep
from ..filter.marginal.tilted import LOG_WIDTHS, NODES, signals
from ..filter.solution import Solution
from ..hyperparameters import NOISE, noise_precision
from ..kriging.geometry import Geometry
from ..problem import Problem
from ..progress import Report
from ..resources import one_blas_thread
from ..sampling.coordinates.gauss_newton import noise_share
from ..sampling.coordinates.gaussian import HyperCoordinates
from ..sampling.points.coordinates import SiteCoordinates, StandIns
from ..sampling.points.whitening import Whitening
from ..settings import FilterSettings

# The noise levels that get stand-ins of their own. It is low ones that the data do not rule out.
_LEVELS_ABOVE, _LEVELS_BELOW, _WIDEST_STEP = 2, 8, 1.5  # the step is in the log of its variance
_SKEWED = 0.3  # from this skewness on, a site gets a coordinate nearly to itself


def site_coordinates(problem: Problem, solving: FilterSettings, report: Report) -> SiteCoordinates:
    """The stand-ins match each datum's moments, which the filter's own sites do not."""
    found, geometry = solve(problem, solving, report), Geometry.of(problem)
    with one_blas_thread():
        sweeps = _over_noise_levels(Propagation(problem, found), found)
    rows = []
    for sweep in sweeps:
        mean, sites = sweep.gaussian.site_mean, sweep.sites
        score = sites.source - sites.curvature * mean
        rows.append((mean, sweep.gaussian.site_variance, score, sites.curvature))
    levels = np.array([sweep.hyper[NOISE] / 2 for sweep in sweeps])
    stand_ins = StandIns.of(levels, noise_share(problem, found.hyper), *rows)
    hyper = HyperCoordinates.parts(problem, found.hyper, found.hyper_cov)
    skewness = _skewness(problem, min(sweeps, key=lambda x: abs(x.hyper - found.hyper)[NOISE]))
    whitening = Whitening.of(geometry.sites, first=np.abs(skewness) > _SKEWED)
    plain = SiteCoordinates(*hyper, geometry, whitening, stand_ins).for_chains()
    parameters = plain.parameters(plain.log_power, plain.log_noise)
    return replace(plain, whitening=whitening.skewed(parameters, skewness))


def _skewness(problem: Problem, sweep: Sweep) -> Array:
    """Of each site's cavity times its datum's likelihood."""
    measurement, gaussian = problem.measurement, sweep.gaussian
    if measurement.is_linear:
        return np.zeros(measurement.data.size)
    s = gaussian.site_mean[:, None] + np.sqrt(gaussian.site_variance)[:, None] * NODES
    misfit = measurement.likelihood.deviance(
        measurement.data, signals(problem, slice(None), s), noise_precision(sweep.hyper)
    )
    mean, variance = (x[:, None] for x in sweep.cavity)
    mass = special.softmax(LOG_WIDTHS - (misfit.T + (s - mean) ** 2 / variance) / 2, axis=1)
    centred = NODES - mass @ NODES[:, None]
    return np.asarray(np.vecdot(mass, centred**3) / (np.vecdot(mass, centred**2) + 0.01) ** 1.5)


def _over_noise_levels(propagation: Propagation, found: Solution) -> list[Sweep]:
    centre, with_noise = propagation.sweep(found.sites, found.hyper), found.hyper_cov[NOISE]
    assert centre is not None
    sweeps = [propagation.visit(centre, 0 * with_noise, sweeps=20) or centre]
    if not (with_noise[NOISE] and propagation.tilts):
        return sweeps
    sd = np.sqrt(with_noise[NOISE])
    step = min(1.5 * sd, _WIDEST_STEP)
    for sign, count in ((1, _LEVELS_ABOVE), (-1, _LEVELS_BELOW)):
        for number in range(count):
            # The spectrum follows the noise as far as its line can be trusted.
            follows = number * step < sd
            move = with_noise / sd**2 if follows else np.eye(with_noise.size)[NOISE]
            if (sweep := propagation.visit(sweeps[-1], sign * step * move, sweeps=8)) is None:
                break
            sweeps.append(sweep)
        sweeps.reverse()
    return sweeps
