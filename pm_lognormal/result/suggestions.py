"""Signs that Gaussian noise, the default, is the wrong likelihood."""

import numpy as np
from scipy import special

from ..arrays import Array, rms
from ..problem import Problem

_FEWEST = 20  # data: fewer may be whole numbers by chance
_SURE = 4.0  # standard errors of a rank correlation
_GROWTH = 1.5  # of the residuals, from the faintest third of the data to the brightest
_NEGATIVE = 5.0  # data that the noise should have taken below zero: none has a chance under 1%


def counts_suggestion(problem: Problem) -> str | None:
    data = problem.measurement.data
    if not (_is_default(problem) and problem.measurement.noise.inferred):
        return None
    if data.min() < 0 or np.any(data != np.rint(data)):
        return None
    poisson, binomial = (
        likelihood_flag(problem, name) for name in ("poisson", "negative-binomial")
    )
    return (
        f"the data are whole numbers: if they are counts, use {poisson}, "
        f"or {binomial} if they scatter more than that"
    )


def proportional_suggestion(
    problem: Problem, fitted: Array, variance: Array, sd: Array
) -> str | None:
    """From the mean and variance of each datum's signal, and the sd of its noise."""
    data = problem.measurement.data
    if not _is_default(problem) or data.min() < 0 or not np.ptp(fitted) > 0:
        return None
    # Where the field follows a datum, it takes that share of the noise out of the residual.
    sizes = np.abs(data - fitted) / np.sqrt(np.maximum(sd**2 - variance, 0.05 * sd**2))
    faint, _, bright = map(rms, np.array_split(sizes[np.argsort(fitted)], 3))
    rising = np.corrcoef(_ranks(fitted), _ranks(sizes))[0, 1] * np.sqrt(data.size) > _SURE
    if rising and bright > max(_GROWTH * faint, 1):
        sign = f"The residuals grow with the signal, {bright / faint:.2g}-fold across the data"
    elif data.min() > 0 and (below := special.ndtr(-fitted / sd).sum()) > _NEGATIVE:
        sign = f"Noise of this size would take about {below:.0f} data below zero, yet none is"
    else:
        return None
    flags = [likelihood_flag(problem, "lognormal")] if data.min() > 0 else []
    flags += [likelihood_flag(problem, "poisson")] if np.all(data == np.rint(data)) else []
    if not flags:
        return None
    return f"{sign}, so the error bars may not hold: try {' or '.join(flags)}."


def _ranks(values: Array) -> Array:
    """Ties share their mean rank. Importing scipy.stats for this would outlast a small fit."""
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[group]


def _is_default(problem: Problem) -> bool:
    measurement = problem.measurement
    white = measurement.likelihood.name == "gaussian" and measurement.noise.correlation is None
    return white and measurement.data.size >= _FEWEST and not np.iscomplexobj(problem.data)


def likelihood_flag(problem: Problem, name: str) -> str:
    if problem.provenance.was_read:
        return f"likelihood={name!r}"
    kind = "LogNormal" if name == "lognormal" else name.title().replace("-", "")
    return f"likelihood=pml.{kind}()"
