"""Coordinates from a Gaussian fit: the filter's, or a rough one."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...problem import Problem
from .gauss_newton import Curvature, GaussNewton
from .gaussian import Coordinates
from .pixels import Pixels
from .pseudo_data import PseudoData
from .roots import ROUNDING, Dense, Diagonal, Root, matrix_power
from .shear import Shear
from .whitening import DENSE_SIZE, whitening

_LEAST_CURVATURE = 0.25  # of Gauss-Newton's: the true one can be negative at a faint pixel


def from_gaussian(
    problem: Problem,
    hyper: Array,
    hyper_cov: Array,
    latent: Array,
    resolved: Array,
    curvature: Array | None,
    needs_root: bool = False,
) -> Coordinates:
    """From the mean of xi and the coefficients, each band's number of resolved modes and the
    likelihood's curvature. Large coordinates have no useful `root` unless the caller needs it."""
    mean, coefficients = np.split(latent, [problem.space.n_modes])
    bands, linear = problem.field_prior.bands, GaussNewton(problem, hyper, coefficients)
    variance = (1 - resolved / bands.modes).clip(ROUNDING, 1)[bands.of_mode]
    weight = positive = fisher = linear.curvature(mean)
    if curvature is not None and curvature.ndim == 1:
        least = _LEAST_CURVATURE * fisher(np.ones(curvature.size))
        weight, positive = curvature.__rmul__, np.maximum(curvature, least).__rmul__
    elif curvature is not None:
        weight = curvature.__rmatmul__
    diagonal = positive(np.ones(problem.measurement.n_sites))
    pixels = pseudo_data = shear = None
    if mean.size > DENSE_SIZE and not needs_root:
        if Pixels.suits(problem, hyper, resolved, diagonal):
            pixels = Pixels.of(linear, mean, diagonal)
        elif PseudoData.sums_suit(problem, resolved):
            pseudo_data = PseudoData.of_stiffest(linear, mean, fisher)
    root: Root = Diagonal(np.sqrt(variance))
    if not (pixels or pseudo_data):
        root, shear = whitening(partial(linear.precision, weight), variance), _shear(linear, mean)
        if PseudoData.suits(problem):
            pseudo_data = PseudoData.at_sites(linear, mean, diagonal)
    coordinates = Coordinates.around(problem, hyper, hyper_cov, mean, variance, root)
    coordinates = replace(coordinates, pixels=pixels, pseudo_data=pseudo_data, shear=shear)
    if not problem.covariates:
        return coordinates

    # The field gives way to a covariate where it can. What it cannot undo bounds the coefficient.
    columns = problem.covariates.at_sites
    coordinates = with_drift(linear, positive, coordinates, -columns)
    drift, left = coordinates.drift, columns + linear.to_sites(coordinates.drift)
    precision = np.eye(len(columns)) + drift @ drift.T + positive(left) @ left.T
    root = Dense.of_covariance(matrix_power(precision, -1))
    return replace(coordinates, coefficients=coefficients, coefficient_root=root)


def with_drift(
    linear: GaussNewton, curvature: Curvature, coordinates: Coordinates, directions: Array
) -> Coordinates:
    """Coordinates that follow what the data say of s, as that moves along the rows `directions`."""
    if pseudo_data := coordinates.pseudo_data:
        pseudo_data = replace(pseudo_data, drift=pseudo_data.weight * directions)
    drift = [linear.solve(curvature, x) for x in linear.to_latent(curvature(directions))]
    return replace(coordinates, pseudo_data=pseudo_data, drift=np.array(drift))


def _shear(linear: GaussNewton, modes: Array) -> Shear | None:
    measurement = linear.measurement
    small = max(modes.size, measurement.n_sites, measurement.data.size) <= DENSE_SIZE
    if not (small and measurement.mixes_nonlinearly):
        return None
    parts = measurement.record(np.diag(linear.linked(modes)[0]))
    to_sites = linear.to_sites(np.eye(modes.size))
    return Shear.about(parts, linear.whitening(modes).forward, modes, to_sites)
