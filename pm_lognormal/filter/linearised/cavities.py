"""Each datum as the others predict it, in the linear model."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...estimate import Cavities
from ...held_out.cavities import of_data
from ...held_out.probed import probe_squares, probed_precision
from ...hyperparameters import noise_factor
from .batches import in_batches
from .data_space import Factor
from .linear_model import squares
from .linearisation import Linearisation, Posterior


def is_factored(linearisation: Linearisation, peak: Posterior) -> bool:
    """Whether the inverse covariance of the data themselves is at hand."""
    return isinstance(peak.solve, Factor) and not linearisation.plan.compress


def data_squares(
    linearisation: Linearisation, peak: Posterior, rows: slice, fields: Array
) -> Array:
    """Of the probes `rows`, which led to the centred `fields`."""
    signal = linearisation.response.forward(peak.model.gain * fields)
    return probe_squares(linearisation.scoring.measurement, linearisation.white(rows)[1], signal)


def linear_cavities(
    linearisation: Linearisation, peak: Posterior, probed: Array, count: int
) -> Cavities:
    """`probed` is the mean of `data_squares` over `count` probes."""
    scoring, regression = linearisation.scoring, peak.regression
    noise, factor = scoring.measurement.noise, float(scoring.noise_factor(peak.hyper))
    if isinstance(solve := peak.solve, Factor) and is_factored(linearisation, peak):
        blocks = in_batches(
            lambda rows: squares(noise.whiten_adjoint(solve.whitener[rows])),
            len(solve.whitener),
            linearisation.solver.batch,
        )
        precision, doubt = np.sum(list(blocks), axis=0), ""
    else:
        precision, doubt = probed_precision(scoring.measurement, probed, count)
    if len(regression.maps):
        taken = squares(noise.whiten_adjoint(regression.root @ regression.unmimicked))
        precision = np.maximum(precision - taken, precision / 100)
    signal = linearisation.response.forward(peak.model.gain * (1 + peak.change))
    slope = noise.whiten_adjoint(linearisation.white_data / factor - signal) / factor
    cavities = of_data(scoring.measurement, slope, precision / factor**2, factor, doubt)
    return replace(cavities, noise_factor=float(noise_factor(peak.hyper)))
