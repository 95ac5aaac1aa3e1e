"""What was predicted of each datum, set against what was measured, and the scores of that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array, rms
from ..estimate import Cavities
from ..likelihoods.censored import Censored
from ..measurement.measurement import Measurement
from .cavities import log_density, predictive, sides

TAIL = 0.025  # the chance below the interval, and above it
_CRPS_DRAWS, _CRPS_CHUNK = 256, 1024


def record(
    measurement: Measurement, cavities: Cavities, rng: np.random.Generator
) -> dict[str, Array]:
    """The PIT of a count or a limit is drawn from the range that it stands for, so that it is
    uniform if the model is right."""
    new, data, side = predictive(measurement, cavities), measurement.data, sides(measurement)
    with np.errstate(over="ignore", invalid="ignore"):
        mean, density, pit = new.expectation(), log_density(measurement, cavities), new.tail(data)
        lower, upper = new.quantile(TAIL), new.quantile(1 - TAIL)
    spans = (side != 0) | new.likelihood.is_discrete
    pit = np.where(side > 0, 1, pit) - spans * np.exp(density.clip(max=0)) * rng.random(data.size)
    if (floor := _floor(measurement)) is not None:  # no new measurement is less
        mean, lower, upper = (x.clip(floor) for x in (mean, lower, upper))
    return {
        "mean": mean,
        "lower": lower,
        "upper": upper,
        "pit": pit.clip(0, 1),
        "log_density": density,
    }


def crps(measurement: Measurement, cavities: Cavities, rng: np.random.Generator) -> Array:
    """E|x - datum| - E|x - x'| / 2, from draws x, without bias."""
    new, data, values = predictive(measurement, cavities), measurement.data, []
    weights = 2 * np.arange(_CRPS_DRAWS) - _CRPS_DRAWS + 1
    for rows in (slice(first, first + _CRPS_CHUNK) for first in range(0, data.size, _CRPS_CHUNK)):
        draws = np.sort(new[rows].draw(_CRPS_DRAWS, rng), axis=0)
        if (floor := _floor(measurement)) is not None:
            draws = draws.clip(floor)
        half_spread = weights @ draws / (_CRPS_DRAWS * (_CRPS_DRAWS - 1))
        values.append(np.abs(draws - data[rows]).mean(axis=0) - half_spread)
    return np.concatenate(values)


def limits(measurement: Measurement) -> Array:
    """The side of each datum that is only a limit. A zero that was read as one is a value too."""
    return sides(measurement) * (_floor(measurement) is None)


def scores(data: Array, limit: Array, found: Mapping[Any, Any]) -> dict[str, float]:
    """Means over the data. Those that need a datum's value leave the limits out."""
    mean, lower, upper = (np.asarray(found[name]) for name in ("mean", "lower", "upper"))
    below, above = (lower - data).clip(0) * (limit <= 0), (data - upper).clip(0) * (limit >= 0)
    measured = limit == 0
    with np.errstate(over="ignore", invalid="ignore"):
        pointwise = {"crps": found.get("crps")}
        pointwise["interval_score"] = upper - lower + (below + above) / TAIL
        return {
            "rmse": rms((mean - data)[measured]) if measured.any() else np.nan,
            **{
                name: float(np.mean(np.asarray(x)[measured])) if measured.any() else np.nan
                for name, x in pointwise.items()
                if x is not None
            },
            "log_score": float(np.mean(np.asarray(found["log_density"]))),
            "coverage": float(np.mean(below + above == 0)),
        }


def _floor(measurement: Measurement) -> float | None:
    likelihood = measurement.likelihood
    return likelihood.floor if isinstance(likelihood, Censored) else None
