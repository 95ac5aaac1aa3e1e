"""The filter's answer, whichever way D is held."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..estimate import Cavities, Coefficients
from .conditional import Conditioner, SiteFactors


@dataclass(eq=False)
class Solution:
    """q(xi) = N(coefficients, C), with C^-1 = 1 + B' curvature B and B from xi to the sites."""

    mean: Array  # m over the domain, offset included
    variance: Array  # diag(D) over the domain
    coefficients: Array
    # The curvature is its diagonal for a local response, else a matrix (exact) or None.
    curvature: Array | None
    site_variance: Array
    hyper: Array  # log P of each band, then the log of the factor on the noise variance
    hyper_cov: Array  # the inverse Hessian; zero for what is known
    resolved: Array  # per band, the sum of 1 - C_ii: how many of its modes the data fix
    draw: Callable[[int, np.random.Generator], Array]  # see `Conditional.drawn`
    sites: SiteFactors
    condition: Conditioner  # the Gaussian for other sites and hyperparameters
    converged: bool
    diagnostics: dict[str, Any] = field(default_factory=dict)
    of_covariates: Coefficients | None = None  # without draws
    cavities: Callable[[], Cavities] | None = None
    stalled: bool = False  # more steps would not have helped
    noise_held: bool = False  # above its best value, where the solver could not follow
