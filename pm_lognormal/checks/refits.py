"""What a fit to some of the data predicts of the rest, from the estimate of any engine."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..arrays import TINY, Array
from ..estimate import Cavities, Estimate
from ..likelihoods.gaussian import GaussianLikelihood
from ..likelihoods.noise import Noise
from ..measurement.measurement import Measurement
from ..problem import Problem

_MOST_DRAWS, _MOST_ENTRIES = 512, 2**22  # of correlated noise
_BATCH_ENTRIES = 2**18


def of_hidden(
    problem: Problem, hidden: Array, estimate: Estimate, rng: np.random.Generator
) -> tuple[Measurement, Cavities]:
    """The `hidden` data, and their cavities by an `estimate` from `problem.without(hidden)`."""
    measurement, unseen = problem.measurement, problem.without(~hidden)
    if measurement.is_local:
        return unseen.measurement, _at_sites(unseen, estimate)
    if measurement.noise.correlation is None:
        signals = _signals(unseen, estimate)
        moments = signals.mean(axis=0), signals.var(axis=0, ddof=1)
        return unseen.measurement, Cavities(*moments, estimate.noise_factor, of_signal=True)
    # The residuals of the other data foretell some of the noise.
    rows, noise = np.resize(hidden, measurement.data.size), measurement.noise
    count = int(np.clip(_MOST_ENTRIES // rows.size, 32, _MOST_DRAWS))
    signals, draws = _signals(problem, estimate, count), noise.draw((count, rows.size), rng)
    signals = signals[:, rows] + _foretold(noise, rows, measurement.data - signals)
    rest = np.sqrt(np.mean((draws[:, rows] - _foretold(noise, rows, draws)) ** 2, axis=0))
    moments = signals.mean(axis=0), signals.var(axis=0, ddof=1)
    return (
        replace(unseen.measurement, likelihood=GaussianLikelihood(Noise(rest))),
        Cavities(*moments, estimate.noise_factor, of_signal=True),
    )


def _at_sites(problem: Problem, estimate: Estimate) -> Cavities:
    """The draws say only how pixels and covariates move together: the moments are sharper."""
    sites, found = problem.measurement.sites, estimate.coefficients
    fields, coefficients = _draws(estimate)
    mean = problem.at_sites(estimate.mean, found.mean if found else None)
    drawn = problem.at_sites(fields, coefficients).std(axis=0)
    coherence = (drawn + TINY) / (sites.forward(fields.std(axis=0)) + TINY)
    sd = sites.forward(np.sqrt(estimate.variance)) * coherence
    return Cavities(mean, sd**2, estimate.noise_factor)


def _signals(problem: Problem, estimate: Estimate, most: int | None = None) -> Array:
    fields, coefficients = (x[:most] for x in _draws(estimate))
    batch = max(1, _BATCH_ENTRIES // fields.shape[1])
    batches = (slice(first, first + batch) for first in range(0, len(fields), batch))
    signals = np.vstack([problem.signal(fields[rows], coefficients[rows]) for rows in batches])
    if problem.measurement.link.is_linear:  # then the mean is known without chance
        found = estimate.coefficients
        signals += problem.signal(estimate.mean, found.mean if found else None) - signals.mean(0)
    return signals


def _draws(estimate: Estimate) -> tuple[Array, Array]:
    fields, found = estimate.field_draws.reshape(-1, estimate.mean.size), estimate.coefficients
    return fields, found.draws.reshape(len(fields), -1) if found else np.zeros((len(fields), 0))


def _foretold(noise: Noise, rows: Array, values: Array) -> Array:
    """The mean of the noise at `rows`, given its `values` elsewhere: it makes n' N^-1 n least."""

    def weighed(whole: Array) -> Array:
        return (noise.whiten_adjoint(noise.whiten(whole * noise.sd)) * noise.sd)[:, rows].ravel()

    def of_rows(flat: Array) -> Array:
        whole = np.zeros(values.shape)
        whole[:, rows] = flat.reshape(len(values), -1)
        return weighed(whole)

    source = -weighed(values / noise.sd * ~rows)
    matrix = LinearOperator((source.size,) * 2, of_rows, dtype=float)
    return cg(matrix, source, rtol=1e-5)[0].reshape(len(values), -1) * noise.sd[rows]
