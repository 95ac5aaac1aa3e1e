"""The model of scattered places, in PyMC and in a sampler's coordinates.

    log P ~ SmoothInverseGamma      the paper's prior on the spectrum
    s     ~ N(offset, S)            S sums each band's kernel times its power, and the covariates
    data  ~ likelihood(link(s))

`Whitening` writes the second line with the standard normals `modes` and a potential.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...backend.compiling import settings
from ...backend.distributions import SmoothInverseGamma, StandardNormal
from ...backend.site_op import whitened
from ...likelihoods.likelihood import Lift
from ...likelihoods.noise import LOG_LEVEL_SD
from ...problem import Problem
from ..coordinates.transforms import whiten_linearly, whiten_noise, whiten_spectrum
from .coordinates import SiteCoordinates


def site_model(problem: Problem, coordinates: SiteCoordinates, lift: Lift) -> pm.Model:
    field, measurement, size = problem.field_prior, problem.measurement, coordinates.whitening.size
    coords = {"datum": np.arange(size), "k": field.bands.k, "mode": np.arange(size)}
    with settings(), pm.Model(coords=coords, check_bounds=False, model=None) as model:
        known = field.log_power * (field.spectrum is None)
        variances, log_noise = lift("variances", coordinates.geometry.variances(known)), None
        if field.spectrum:
            log_power = SmoothInverseGamma("log_power", lift("prior", field.spectrum), dims="k")
            variances = variances * pt.exp(log_power)
            whiten_spectrum(log_power, coordinates, lift)
        if measurement.noise.inferred:
            log_noise = pm.Normal("log_noise", 0, LOG_LEVEL_SD)
            whiten_noise(log_noise, coordinates, lift)

        modes = StandardNormal("modes", size, dims="mode")
        if coordinates.root is not None:
            whiten_linearly(modes, "modes", coordinates.mean, coordinates.root, lift)
        stand_ins = lift("stand_in", coordinates.stand_ins)
        parts = variances, *stand_ins.at(0.0 if log_noise is None else log_noise, pt)
        s_and_ratio = whitened(coordinates.whitening.sites, pt.concatenate(parts), modes, lift)
        pm.Potential("prior_over_stand_ins", s_and_ratio[size])

        signal = measurement.link.tensor(lift("offset", field.offset) + s_and_ratio[:size])
        measurement.likelihood.observe(
            "data", signal, measurement.data, lift, log_noise, dims="datum"
        )
    return model
