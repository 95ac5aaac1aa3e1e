"""Average over the hyperparameters where a likelihood that is not Gaussian has one of its own, h.

That parameter trades against power on small scales, along a curved ridge that is flat towards small
h and walled towards large h. No Gaussian follows it. So the ridge is walked in h, with the best
spectrum at each station, and spectra are drawn about it.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM
from ...progress import Report
from ..hyper import positive_inverse
from .climb import probed_climb
from .components import INFLATION, Component, bounded_weights, pair_count
from .propagation import Propagation, Sweep

_MOST_TRIES, _MOST_STRIDE = 14, 1.5  # to each side, and in h
_FALL, _DEPTH = 1.5, 4.0  # of the log posterior: from station to station, and where a walk ends


@dataclass(frozen=True, eq=False)
class _Station:
    """The best spectrum for one h."""

    sweep: Sweep
    hyper: Array  # with the spectrum's last step taken
    slope: float  # of minus the log posterior along the ridge
    tangent: Array  # of the ridge, per unit of h
    stiffness: float  # Fisher's, along it
    root: Array  # of the covariance for this h, over the free bands

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    @classmethod
    def of(cls, sweep: Sweep, bands: Array, last: "_Station | None" = None) -> "_Station":
        gradient, fisher = sweep.gaussian.derivatives(sweep.chi_square)
        covariance = positive_inverse(fisher[bands][:, bands]) if bands.any() else np.eye(0)
        tangent, hyper = np.zeros(bands.size), sweep.hyper.copy()
        tangent[NOISE], tangent[bands] = 1, -covariance @ fisher[bands, NOISE]
        hyper[bands] -= (covariance @ gradient[bands]).clip(-0.5, 0.5)
        stiffness, root = float(tangent @ fisher @ tangent), np.linalg.cholesky(covariance)
        if last:  # Fisher's tangent is that of Gaussian sites, so a chord is the better guide
            tangent = (hyper - last.hyper) / (hyper - last.hyper)[NOISE]
        return cls(sweep, hyper, float(gradient @ tangent), tangent, max(stiffness, 1e-3), root)


def along_ridge(
    propagation: Propagation, report: Report
) -> tuple[Sweep, Array, bool, list[Component], Array]:
    """The centre, the hyperparameters' covariance, if they settled, and weighted components."""
    solution, free = propagation.solution, propagation.hyper_prior.free
    first = propagation.sweep(solution.sites, solution.hyper)
    assert first is not None
    report("matching moments")
    peak, settled = probed_climb(propagation, first, free)
    bands = free.copy()
    bands[NOISE] = False
    top = _Station.of(peak, bands)
    down, up = (_walk(propagation, top, bands, side, report) for side in (-1, 1))
    stations = [*down[::-1], top, *up]
    grid, log_density = _density(stations)
    mean = np.average(grid, weights=np.exp(log_density))
    middle = _nearest(stations, mean)
    centre = propagation.visit(middle.sweep, np.zeros(free.size), sweeps=0) or middle.sweep
    centre.gaussian.sharpen()
    centre = propagation.visit(centre, np.zeros(free.size), sweeps=2) or centre
    components, weights = _draw(propagation, stations, bands, report)

    ridge = _on_ridge(stations, np.array([component.hyper[NOISE] for component in components]))
    apart = ridge - weights @ ridge
    covariance = (apart.T * weights) @ apart
    covariance[np.ix_(bands, bands)] += middle.root @ middle.root.T
    return centre, covariance, settled, components, weights


def _walk(
    propagation: Propagation, station: _Station, bands: Array, side: int, report: Report
) -> list[_Station]:
    stations: list[_Station] = []
    depth, stride = 0.0, min(_MOST_STRIDE, station.stiffness**-0.5)
    for _ in range(_MOST_TRIES):
        report(f"along the noise level, station {side * (len(stations) + 1)}")
        move = side * stride * station.tangent
        move[SPECTRUM] = move[SPECTRUM].clip(-_MOST_STRIDE, _MOST_STRIDE)
        sweep = propagation.advance(station.sweep, station.hyper + move, 0.0)
        found = sweep and _Station.of(probed_climb(propagation, sweep, bands)[0], bands, station)
        fall = side * stride * (station.slope + found.slope) / 2 if found else math.inf
        if found and fall < 2 * _FALL:
            station, depth = found, max(0.0, depth + fall)
            stations.append(station)
        if depth > _DEPTH:
            break
        stride = min(_MOST_STRIDE, stride * np.clip(math.sqrt(_FALL / max(fall, 1e-9)), 0.3, 2))
    return stations


def _nearest(stations: list[_Station], h: float) -> _Station:
    return min(stations, key=lambda station: abs(station.hyper[NOISE] - h))


def _on_ridge(stations: list[_Station], h: Array) -> Array:
    hypers = np.array([station.hyper for station in stations])
    return np.array([np.interp(h, hypers[:, NOISE], column) for column in hypers.T]).T


def _density(stations: list[_Station]) -> tuple[Array, Array]:
    """A grid in h, and on it Laplace's log posterior with the spectrum integrated out."""
    at = [station.hyper[NOISE] for station in stations]
    grid = np.linspace(at[0], at[-1], 200)
    slope = np.interp(grid, at, [station.slope for station in stations])
    volume = np.interp(grid, at, [station.log_volume for station in stations])
    log_density = volume - scipy.integrate.cumulative_trapezoid(slope, grid, initial=0)
    return grid, log_density - log_density.max()


def _draw(
    propagation: Propagation, stations: list[_Station], bands: Array, report: Report
) -> tuple[list[Component], Array]:
    """Mirrored pairs of spectra, at evenly spaced quantiles of h."""
    grid, log_density = _density(stations)
    mass = np.cumsum(np.exp(log_density))
    pairs = pair_count(propagation, stations[0].sweep)
    levels = np.interp((np.arange(2 * pairs) + 0.5) / (2 * pairs), mass / mass[-1], grid)
    white = np.random.default_rng(0).standard_normal((pairs, bands.sum()))
    white = np.stack([white, -white], axis=1).reshape(2 * pairs, -1)

    components, log_weights = [], []
    for number, (hyper, z) in enumerate(zip(_on_ridge(stations, levels), white, strict=True)):
        report(f"averaging, spectrum {number + 1} of {2 * pairs}")
        start = _nearest(stations, hyper[NOISE])
        hyper[bands] += math.sqrt(INFLATION) * start.root @ z
        if sweep := propagation.visit(start.sweep, hyper - start.sweep.hyper, sweeps=8):
            log_weight = (1 - INFLATION) * z @ z / 2
            if sweep.log_posterior is not None:
                proposal = np.interp(hyper[NOISE], grid, log_density) - start.log_volume - z @ z / 2
                log_weight = sweep.log_posterior - proposal
            if np.isfinite(log_weight):
                components.append(Component.of(sweep))
                log_weights.append(float(log_weight))
    if not components:
        return [Component.of(stations[len(stations) // 2].sweep)], np.ones(1)
    return components, bounded_weights(log_weights)
