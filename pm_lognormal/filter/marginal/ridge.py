"""Average over the hyperparameters where a likelihood that is not Gaussian has one of its own, h.

That parameter trades against power on small scales, along a curved ridge that is flat towards small
h and walled towards large h. No Gaussian follows it. So the ridge is walked in h, with the best
spectrum at each station, and spectra are drawn about it. The sites do not simply scale with h, so
they settle before each step.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM
from ...progress import Report
from ..hyper import bounded_step, positive_inverse, with_secants
from .components import INFLATION, Component, bounded_weights, pair_count
from .propagation import POWER_FLOOR, Propagation, Sweep, distance

_MOST_STEPS, _MOST_SWEEPS, _SECANTS = 40, 20, 5
# In sd. The gradient is a small difference, so the sites need more than the spectrum does.
_PEAK_TOLERANCE, _STATION_TOLERANCE, _SITE_TOLERANCE = 0.1, 0.3, 0.005
_MOST_STATIONS, _MOST_STRIDE = 10, 1.5  # to each side, and in h
_DEPTH = 4.0  # of the log posterior below its peak, where a walk ends


@dataclass(frozen=True, eq=False)
class _Station:
    """The best spectrum for one h."""

    sweep: Sweep
    hyper: Array  # with the spectrum's last step taken
    slope: float  # of minus the log posterior along the ridge
    tangent: Array  # of the ridge, per unit of h
    stiffness: float  # Fisher's, along it
    root: Array  # of the covariance for this h, over the free bands

    @classmethod
    def of(cls, sweep: Sweep, bands: Array) -> "_Station":
        gradient, fisher = sweep.gaussian.derivatives(sweep.chi_square)
        covariance = positive_inverse(fisher[bands][:, bands]) if bands.any() else np.eye(0)
        tangent, hyper = np.zeros(bands.size), sweep.hyper.copy()
        tangent[NOISE], tangent[bands] = 1, -covariance @ fisher[bands, NOISE]
        hyper[bands] -= (covariance @ gradient[bands]).clip(-0.5, 0.5)
        stiffness, root = float(tangent @ fisher @ tangent), np.linalg.cholesky(covariance)
        return cls(sweep, hyper, float(gradient @ tangent), tangent, max(stiffness, 1e-3), root)


def along_ridge(
    propagation: Propagation, report: Report
) -> tuple[Sweep, Array, bool, list[Component], Array]:
    """The peak, the hyperparameters' covariance, whether they settled, and weighted components."""
    solution, free = propagation.solution, propagation.hyper_prior.free
    first = propagation.sweep(solution.sites, solution.hyper)
    assert first is not None
    report("matching moments")
    peak, settled = _climb(propagation, _settle_sites(propagation, first)[0], free, _PEAK_TOLERANCE)
    while not peak.gaussian.sharpen():
        peak, settled = _climb(
            propagation, _settle_sites(propagation, peak)[0], free, _PEAK_TOLERANCE
        )
    bands = free.copy()
    bands[NOISE] = False
    top = _Station.of(peak, bands)
    down, up = (_walk(propagation, top, bands, side, report) for side in (-1, 1))
    stations = [*down[::-1], top, *up]
    components, weights = _draw(propagation, stations, bands, report)

    hypers = np.array([component.hyper for component in components])
    h, centre = hypers[:, NOISE], weights @ hypers
    middle = min(stations, key=lambda station: abs(station.hyper[NOISE] - centre[NOISE]))
    apart = _on_ridge(stations, h) - weights @ _on_ridge(stations, h)
    covariance = (apart.T * weights) @ apart
    covariance[np.ix_(bands, bands)] += middle.root @ middle.root.T
    return middle.sweep, covariance, settled, components, weights


def _climb(
    propagation: Propagation, sweep: Sweep, free: Array, tolerance: float
) -> tuple[Sweep, bool]:
    """Newton steps in the `free` hyperparameters."""
    visited: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)
    move, reach, calm = np.zeros(free.size), 1.0, True
    for _ in range(_MOST_STEPS if free.any() else 0):
        gradient, fisher = sweep.gaussian.derivatives(sweep.chi_square)
        hessian = (fisher + np.diag(np.abs(gradient)))[free][:, free]
        sd = np.sqrt(np.diag(positive_inverse(hessian)))
        visited.append((sweep.hyper[free], gradient[free]))
        last, move = move, np.zeros(free.size)
        move[free] = bounded_step(with_secants(hessian, visited), gradient[free], 1.0)
        if np.max(np.abs(move[free]) / (sd + POWER_FLOOR)) < tolerance:
            return sweep, calm
        reach = max(0.1, reach / 2) if move @ last < 0 else min(1.0, 1.5 * reach)
        if following := propagation.advance(sweep, sweep.hyper + reach * move, 0.5):
            sweep, calm = _settle_sites(propagation, following)
    return sweep, not free.any()


def _settle_sites(propagation: Propagation, sweep: Sweep) -> tuple[Sweep, bool]:
    damping, moved = 0.8, math.inf
    for _ in range(_MOST_SWEEPS):
        following = propagation.advance(sweep, sweep.hyper, damping)
        previous, moved = moved, distance(sweep, following) / damping if following else math.inf
        sweep = following or sweep
        if moved < _SITE_TOLERANCE:
            break
        if moved >= previous:
            damping = max(0.1, 0.7 * damping)
    return sweep, moved < 10 * _SITE_TOLERANCE


def _walk(
    propagation: Propagation, station: _Station, bands: Array, side: int, report: Report
) -> list[_Station]:
    stations: list[_Station] = []
    depth = 0.0
    while depth < _DEPTH and len(stations) < _MOST_STATIONS:
        report(f"along the noise level, station {side * (len(stations) + 1)}")
        stride = side * min(_MOST_STRIDE, 1 / math.sqrt(station.stiffness + station.slope**2 / 4))
        move = stride * station.tangent
        move[SPECTRUM] = move[SPECTRUM].clip(-_MOST_STRIDE, _MOST_STRIDE)
        sweep = propagation.advance(station.sweep, station.hyper + move, 0.0)
        if sweep is None:
            break
        sweep = _climb(
            propagation, _settle_sites(propagation, sweep)[0], bands, _STATION_TOLERANCE
        )[0]
        previous, station = station, _Station.of(sweep, bands)
        depth = max(0.0, depth + stride * (previous.slope + station.slope) / 2)
        stations.append(station)
    return stations


def _on_ridge(stations: list[_Station], h: Array) -> Array:
    hypers = np.array([station.hyper for station in stations])
    return np.array([np.interp(h, hypers[:, NOISE], column) for column in hypers.T]).T


def _draw(
    propagation: Propagation, stations: list[_Station], bands: Array, report: Report
) -> tuple[list[Component], Array]:
    """Mirrored pairs of spectra, at evenly spaced quantiles of h."""
    at = np.array([station.hyper[NOISE] for station in stations])
    grid = np.linspace(at[0], at[-1], 200)
    slope = np.interp(grid, at, [station.slope for station in stations])
    volume = [np.log(np.diag(station.root)).sum() for station in stations]
    log_density = np.interp(grid, at, volume) - (np.cumsum(slope) - slope / 2) * (grid[1] - grid[0])
    mass = np.cumsum(np.exp(log_density - log_density.max()))
    pairs = pair_count(propagation, stations[0].sweep)
    levels = np.interp((np.arange(2 * pairs) + 0.5) / (2 * pairs), mass / mass[-1], grid)
    white = np.random.default_rng(0).standard_normal((pairs, bands.sum()))
    white = np.stack([white, -white], axis=1).reshape(2 * pairs, -1)

    components, log_weights = [], []
    for number, (hyper, z) in enumerate(zip(_on_ridge(stations, levels), white, strict=True)):
        report(f"averaging, spectrum {number + 1} of {2 * pairs}")
        nearest = np.abs(at - hyper[NOISE]).argmin()
        start = stations[nearest]
        hyper[bands] += math.sqrt(INFLATION) * start.root @ z
        if sweep := propagation.visit(start.sweep, hyper - start.sweep.hyper, sweeps=8):
            log_weight = (1 - INFLATION) * z @ z / 2
            if sweep.log_posterior is not None:
                proposal = np.interp(hyper[NOISE], grid, log_density) - volume[nearest] - z @ z / 2
                log_weight = sweep.log_posterior - proposal
            if np.isfinite(log_weight):
                components.append(Component.of(sweep))
                log_weights.append(float(log_weight))
    if not components:
        return [Component.of(stations[len(stations) // 2].sweep)], np.ones(1)
    return components, bounded_weights(log_weights)
