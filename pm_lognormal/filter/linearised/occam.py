"""The Occam force, which a linear model lacks: in a brighter field the data fix more modes.

Each such mode costs evidence, and pushes s down with a force of one. Without that, a faint sky
between sources is too bright. It acts on the draws alone, since fed back it would run away.
"""

import numpy as np

from ...arrays import TINY, Array
from .linearisation import Linearisation, Posterior

_NODES = np.geomspace(1e-12, 1, 100)  # of the local precision, over the largest


def occam_force(linearisation: Linearisation, peak: Posterior) -> Array:
    """On s at each pixel: minus the modes fixed there, as if the gain were the same all round."""
    sensitivity, bands, gain = linearisation.sensitivity, linearisation.field.bands, peak.model.gain
    ratio = bands.sum(sensitivity.signal_to_noise(peak.model)) / bands.modes
    local = sensitivity.coverage * gain**2 / sensitivity.mean_square(gain)
    ratios = np.outer(_NODES * local.max(), ratio)
    fixed = np.interp(local / local.max(), _NODES, ratios / (1 + ratios) @ bands.modes)
    fixed *= peak.moments.resolved.sum() / (fixed.sum() + TINY)
    scoring = linearisation.scoring
    if scoring.steadiness is None:
        return -fixed
    # Where the noise grows with the signal, a brighter field is measured no better.
    weights = np.array([scoring.steadiness, np.ones_like(scoring.steadiness)])
    part, whole = linearisation.response.adjoint(weights / scoring.measurement.noise.sd)
    return -fixed * (part / np.maximum(whole, 1e-9 * whole.max())).clip(0, 1)
