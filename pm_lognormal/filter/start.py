"""A first guess of the field, from the data alone."""

import numpy as np

from ..arrays import Array
from ..problem import Problem

MOST_FIRST_STEP = 3.0  # in s, from that guess: further out a tangent says nothing of exp(s)


def linearisation_point(problem: Problem) -> Array:
    """s less the offset at each site: the log of a clear detection, else a faint level."""
    measurement = problem.measurement.stand_in
    if measurement.link.is_linear or measurement.instrument is not None:
        return np.zeros(measurement.n_sites)
    data, sd = measurement.data, measurement.noise.sd
    link, offset = measurement.link, measurement.at_sites(problem.field_prior.offset)
    return link.inverse(np.maximum(data - sd, np.minimum(link(offset), sd))) - offset
