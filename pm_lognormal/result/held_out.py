"""The group `held_out`: each datum as all the others predict it."""

import numpy as np
import xarray as xr

from ..estimate import Cavities
from ..held_out.records import limits, record, scores
from ..problem import Problem


def held_out_group(problem: Problem, cavities: Cavities, seed: int) -> xr.Dataset:
    measurement = problem.measurement
    found = record(measurement, cavities, np.random.default_rng([seed, 1, 1]))
    attrs = {**scores(measurement.data, limits(measurement), found), "doubt": cavities.doubt}
    return xr.Dataset({name: ("datum", x) for name, x in found.items()}, attrs=attrs)
