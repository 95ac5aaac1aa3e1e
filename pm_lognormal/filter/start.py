"""A first guess of the field, from the data alone."""

import math

import numpy as np
import scipy

from ..arrays import Array
from ..measurement.measurement import Measurement
from ..problem import Problem
from ..responses.response import Points

MOST_FIRST_STEP = 3.0  # in s, from that guess: further out a tangent says nothing of exp(s)
_NEIGHBOURS, _OUTLYING = 7, 4.0  # Hampel's filter: its window, and its limit in median deviations


def first_measurement(problem: Problem) -> Measurement:
    """The Gaussian stand-in, without the outliers that the likelihood allows for.

    A field that starts at its outliers stays there: that is a second, worse minimum.
    """
    measurement = problem.measurement.stand_in
    if not problem.measurement.likelihood.has_outliers:
        return measurement
    # Along a curve that fills small tiles first, neighbours are mostly near each other.
    order = np.argsort(problem.space.tiling_order()[nearest_pixels(problem)], kind="stable")
    data, s = measurement.data[order], measurement.data[order]
    if not measurement.link.is_linear:
        s = np.log(np.maximum(data, 0) + measurement.noise.sd[order])
    apart = np.abs(s - scipy.ndimage.median_filter(s, _NEIGHBOURS, mode="mirror"))
    usual = scipy.ndimage.median_filter(data, _NEIGHBOURS, mode="mirror")
    cleaned = np.where(apart > _OUTLYING * np.median(apart), usual, data)
    return measurement.with_data(cleaned[np.argsort(order)])


def nearest_pixels(problem: Problem) -> Array:
    """To each site."""
    space, measurement = problem.space, problem.measurement
    if not isinstance(problem.response, Points):
        return measurement.sites.forward(np.arange(math.prod(space.domain_shape)))
    points = space.check_points(problem.response.xy)[measurement.index]
    return np.ravel(space.interpolation(points).argmax(axis=1))


def linearisation_point(problem: Problem, measurement: Measurement) -> Array:
    """s less the offset at each site: the log of a clear detection, else a faint level."""
    if measurement.link.is_linear or measurement.instrument is not None:
        return np.zeros(measurement.n_sites)
    data, sd = measurement.data, measurement.noise.sd
    link, offset = measurement.link, measurement.at_sites(problem.field_prior.offset)
    return link.inverse(np.maximum(data - sd, np.minimum(link(offset), sd))) - offset
