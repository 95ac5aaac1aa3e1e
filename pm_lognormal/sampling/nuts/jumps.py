"""The cheap model of the evidence on which jumps are tried, from the sampler's coordinates.

It is Whittle's: along fixed directions, the data are taken as independent. So it has the true
evidence's wall against too much power, its plateau towards none, and its trade with the noise.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...backend.graphs import annotate
from ...backend.jumps import JumpNote, Jumps
from ...hyperparameters import NOISE, SPECTRUM, hyper_vector
from ...likelihoods.noise import LOG_LEVEL_SD
from ...priors.draws import prior_mode
from ...priors.prior import BandPrior
from ...spaces.bands import Bands
from ..coordinates.gaussian import Coordinates
from ..coordinates.roots import matrix_power
from ..points.coordinates import SiteCoordinates


class Whittle(NamedTuple):
    """There are `counts` Gaussians of each variance, and `squares` is the sum of their squares.

    The variances are `fixed` plus the rows of `loads`, each times its band's power or, for the
    last, the noise's factor to the power 2 `noise_share`.
    """

    counts: Array
    squares: Array
    fixed: Array
    loads: Array
    noise_share: float
    guess: Array  # of log P and `log_noise`

    @classmethod
    def of(cls, coordinates: Coordinates | SiteCoordinates, bands: Bands) -> "Whittle":
        guess = hyper_vector(coordinates.log_power, coordinates.log_noise)
        if isinstance(coordinates, SiteCoordinates):
            sites, share = coordinates.geometry.sites, coordinates.stand_ins.noise_share
            w, y = coordinates.stand_ins.at(coordinates.log_noise)
            w = w * np.exp(share * coordinates.log_noise)
            columns = (sites.kernels.table * coordinates.geometry.variances(0 * bands.k)).T
            kernels = np.array([w[:, None] * sites.pairs.values(x) * w for x in columns])
            return cls.along_eigenvectors(kernels, w * sites.covariates, w * y, share, guess)
        if few := coordinates.pseudo_data:
            kernels = few.kernels.reshape(len(bands), few.data.size, -1)
            return cls.along_eigenvectors(kernels, kernels[0, :0], few.data, few.noise_share, guess)
        # Else band by band, in units of the variance at the guess.
        unresolved, share = coordinates.variance, coordinates.noise_share
        squares = bands.sum(coordinates.mean**2) / np.maximum(1 - unresolved, 1e-300)
        loads = np.diag((1 - unresolved) * np.exp(-guess[SPECTRUM]))
        loads = np.vstack([loads, unresolved * np.exp(-2 * share * guess[NOISE])])
        squares = np.where(unresolved < 1, squares, bands.modes)
        return cls(1.0 * bands.modes, squares, 0 * squares, loads, share, guess)

    @classmethod
    def along_eigenvectors(
        cls, kernels: Array, covariates: Array, data: Array, share: float, guess: Array
    ) -> "Whittle":
        """Of the data's covariance at the guess. All are in units of the noise at a factor of 1."""
        covariance = np.tensordot(np.exp(guess[SPECTRUM]), kernels, 1) + covariates.T @ covariates
        vectors, ones = np.linalg.eigh(covariance)[1], np.ones(data.size)
        loads = np.vstack([np.sum(vectors * (kernels @ vectors), axis=1).clip(0), ones])
        fixed = np.sum((covariates @ vectors) ** 2, axis=0)
        return cls(ones, (data @ vectors) ** 2, fixed, loads, share, guess)


def jumps_for(
    coordinates: Coordinates | SiteCoordinates,
    bands: Bands,
    prior: BandPrior | None,
    with_noise: bool,
    origin: Array,
    root: Array,
) -> Jumps:
    """What moves is the finest bands, as many as the `prior` has, and then perhaps the noise.

    The sampler sees log P as origin + white @ root.
    """
    evidence = Whittle.of(coordinates, bands)
    if with_noise:
        origin = hyper_vector(origin, coordinates.log_noise)
        root = linalg.block_diag(root, coordinates.noise_sd)
    prior = prior or BandPrior(*(np.zeros((0,) * ndim) for ndim in (1, 1, 2, 2, 1, 1)))
    size, n_bands = origin.size, prior.q.size
    free = evidence.guess.size - 1 - n_bands + np.arange(size)
    exponents = hyper_vector(np.ones(evidence.guess.size - 1), 2 * evidence.noise_share)
    parts = np.exp(exponents * evidence.guess)[:, None] * evidence.loads
    # How much of each band's variance the noise would take over, by least squares.
    overlaps = evidence.loads @ (evidence.counts * evidence.loads[NOISE] / parts.sum(axis=0) ** 2)

    def padded(of_bands: Array, of_noise: float = 0.0) -> Array:
        if of_bands.ndim == 2:
            return np.ascontiguousarray(linalg.block_diag(of_bands, of_noise)[:size, :size])
        return hyper_vector(of_bands, of_noise)[:size]

    unbounded = replace(prior, ceiling=0 * prior.ceiling)
    mode = prior_mode(unbounded) if n_bands else prior.centre
    # Reversed, so that an innovation is a band's departure from what the coarser ones foretell.
    factor = np.linalg.cholesky(padded(unbounded.hessian(mode), LOG_LEVEL_SD**-2)[::-1, ::-1])
    inverse_colour = factor[::-1, ::-1].copy()
    shares = (exponents[:, None] * parts / (evidence.fixed + parts.sum(axis=0)))[free]
    hessian = padded(prior.hessian(evidence.guess[free[:n_bands]]), LOG_LEVEL_SD**-2)
    hessian += (shares * evidence.counts) @ shares.T / 2
    return Jumps(
        origin=origin.copy(),
        root=root.copy(),
        inverse_root=np.linalg.inv(root),
        mean=padded(mode),
        colour=np.triu(np.linalg.inv(inverse_colour)),
        inverse_colour=inverse_colour,
        precision=padded(prior.precision, LOG_LEVEL_SD**-2),
        slope=padded(prior.alpha - 1 - prior.anchors @ prior.centre @ prior.anchors),
        q=padded(prior.q),
        ceiling=padded(prior.ceiling),
        counts=evidence.counts,
        squares=evidence.squares,
        fixed=evidence.fixed + np.delete(parts, free, axis=0).sum(axis=0),
        exponents=exponents[free],
        loads=evidence.loads[free],
        spread=matrix_power(hessian, -0.5),
        mimicry=(overlaps / overlaps[NOISE])[free] if with_noise else np.zeros(0),
    )


def offer_jumps(
    variables: list[Any],
    coordinates: Coordinates | SiteCoordinates,
    bands: Bands,
    prior: BandPrior | None,
    affine: tuple[Array, Array] | None = None,
) -> None:
    """Note on the model how to jump in `variables`: log P and `log_noise`, each None if known."""
    log_power, log_noise = variables
    names = tuple(x.name for x in variables if x is not None)
    if not names or (prior and not prior.proper):
        return
    origin, root = affine or coordinates.of_finest(0 if prior is None else prior.q.size)
    make = partial(jumps_for, coordinates, bands, prior, log_noise is not None, origin, root)
    annotate(log_noise if log_power is None else log_power, JumpNote(names, make))
