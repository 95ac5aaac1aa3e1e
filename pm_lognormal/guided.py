"""Where the filter meets the PyMC model: it gives samplers their coordinates, and nothing else."""

from dataclasses import replace

import numpy as np
import pymc as pm
from scipy import special

from .arrays import Array
from .errors import InputError
from .estimate import Estimate
from .filter.engine import solve
from .filter.marginal.propagation import Propagation, Sweep
from .filter.marginal.tilted import LOG_WIDTHS, NODES, signals
from .filter.solution import Solution
from .filter.stretch import settled
from .hyperparameters import NOISE, noise_precision
from .kriging.geometry import Geometry
from .problem import Problem
from .progress import Report, silent
from .resources import one_blas_thread
from .sampling.build import user_model
from .sampling.coordinates.from_gaussian import from_gaussian
from .sampling.coordinates.gauss_newton import noise_share
from .sampling.coordinates.gaussian import Coordinates, HyperCoordinates
from .sampling.coordinates.guess import guess_coordinates
from .sampling.nuts.engine import nuts_estimate, plan
from .sampling.points.coordinates import SiteCoordinates, StandIns
from .sampling.points.whitening import Whitening
from .settings import FilterSettings, NutsSettings
from .spaces.scattered import Scattered

# The noise levels that get stand-ins of their own. It is low ones that the data do not rule out.
_LEVELS_ABOVE, _LEVELS_BELOW, _WIDEST_STEP = 2, 8, 1.5  # the step is in the log of its variance
_SKEWED = 0.3


def build_model(problem: Problem) -> pm.Model:
    """The problem as a plain PyMC model, in coordinates from the filter, which suit `pm.sample`.

    log_power ~ SmoothInverseGamma      the paper's prior on the spectrum
    modes     ~ StandardNormal
    log_field = offset + synthesis(sqrt(power / volume) * modes)
    data      ~ likelihood(response(link(log_field)))

    An inferred noise level adds `log_noise` and `noise_sd` (or `noise_scale`, `noise_dispersion`),
    and covariates add `coefficients`, in the user's units. Points that `read` fits through their
    own covariance are put on the grid of their map, since this model's field is a map.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"build_model needs a Problem, not {type(problem).__name__}.")
    problem = settled(problem).problem.on_grid()
    coordinates = _coordinates(problem, FilterSettings(), silent)
    with one_blas_thread():
        return user_model(problem, coordinates)


def sample(
    problem: Problem, solving: FilterSettings, nuts: NutsSettings, report: Report
) -> Estimate:
    plan(problem, nuts)  # refuse what NUTS cannot do before the filter runs
    find = _site_coordinates if isinstance(problem.space, Scattered) else _coordinates
    coordinates = find(problem, solving, report)
    with one_blas_thread():
        return nuts_estimate(problem, coordinates, nuts, report)


def _coordinates(problem: Problem, solving: FilterSettings, report: Report) -> Coordinates:
    """The filter's, where it runs. Under an improper prior its bands may run off."""
    filters = problem.measurement.is_local or problem.measurement.has_gaussian_noise
    found = (
        solve(problem, solving, report, patient=True)
        if filters and problem.field_prior.proper
        else None
    )
    with one_blas_thread():
        if found is None:
            return guess_coordinates(problem).for_chains()
        return filter_coordinates(problem, found)


def _site_coordinates(problem: Problem, solving: FilterSettings, report: Report) -> SiteCoordinates:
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
    whitening = Whitening(geometry.sites, first=np.abs(skewness) > _SKEWED)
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


def filter_coordinates(problem: Problem, found: Solution) -> Coordinates:
    """They serve even if the filter has not converged."""
    latent = found.coefficients[: problem.space.n_modes]
    if found.of_covariates:
        latent = np.append(latent, found.of_covariates.mean)
    return from_gaussian(
        problem, found.hyper, found.hyper_cov, latent, found.resolved, found.curvature
    ).for_chains()
