"""A first guess of the field, from the data alone."""

import numpy as np

from ..arrays import Array
from ..problem import Problem


def linearisation_point(problem: Problem) -> Array:
    """s less the offset at each site: the log of a clear detection, else a faint level."""
    measurement = problem.measurement
    if measurement.link.is_linear or measurement.instrument is not None:
        return np.zeros(measurement.n_sites)
    data, sd = measurement.data, measurement.noise.sd
    faint = np.minimum(measurement.link(np.asarray(problem.offset)), sd)
    return measurement.link.inverse(np.maximum(data - sd, faint)) - problem.offset
