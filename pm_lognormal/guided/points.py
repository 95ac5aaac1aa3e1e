"""NUTS's coordinates for scattered places, from the filter and expectation propagation."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Array
from ..filter.engine import solve
from ..filter.marginal.propagation import Propagation, Sweep
from ..filter.marginal.tilted import LOG_WIDTHS, NODES, signals, tilt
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
_LEVELS_ABOVE, _LEVELS_BELOW, _STEP = 3, 12, 1.0  # the step is in the log of its variance
_SKEWED = 0.3  # from this skewness on, a site gets a coordinate nearly to itself

_Row = tuple[Array, Array, Array, Array]  # see `StandIns.of`


def site_coordinates(problem: Problem, solving: FilterSettings, report: Report) -> SiteCoordinates:
    """The stand-ins match each datum's moments, which the filter's own sites do not."""
    found, geometry = solve(problem, solving, report), Geometry.of(problem)
    with one_blas_thread():
        propagation = Propagation(problem, found)
        sweep = propagation.sweep(found.sites, found.hyper)
        assert sweep is not None
        sweep = propagation.visit(sweep, 0 * found.hyper, sweeps=20) or sweep
    mean, sites = sweep.gaussian.site_mean, sweep.sites
    score = sites.source - sites.curvature * mean
    rows = {found.hyper[NOISE]: (mean, sweep.gaussian.site_variance, score, sites.curvature)}
    if problem.measurement.noise.inferred and propagation.tilts:
        rows |= _at_other_levels(problem, sweep, 1, _LEVELS_ABOVE)
        rows |= _at_other_levels(problem, sweep, -1, _LEVELS_BELOW)
    levels, share = sorted(rows), noise_share(problem, found.hyper)
    stand_ins = StandIns.of(np.array(levels) / 2, share, *map(rows.__getitem__, levels))
    hyper = HyperCoordinates.parts(problem, found.hyper, found.hyper_cov)
    skewness = _skewness(problem, sweep)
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


def _at_other_levels(problem: Problem, sweep: Sweep, side: int, count: int) -> dict[float, _Row]:
    """What the noise gives up, fine bands take over. So that adds to each cavity's variance."""
    (centre, spread), gaussian, rows = sweep.cavity, sweep.gaussian, {}
    mean, variance = gaussian.site_mean, gaussian.site_variance
    noise = 1 / np.quantile(sweep.sites.curvature, 0.75)  # past any that say little
    for change in side * _STEP * np.arange(1, count + 1):
        level, wider = sweep.hyper[NOISE] + change, spread + max(0, -noise * np.expm1(change))
        for _ in range(2):
            tilted = tilt(problem, np.exp(-level), (centre, wider), (mean, variance))
            mean, variance = tilted.mean, tilted.variance
        rows[level] = mean, variance, (mean - centre) / wider, 1 / variance - 1 / wider
    return rows
