"""An approximate C behind an instrument.

In s the gain scatters every fine mode into those that the instrument sees, which makes C^-1 stiff
in all of them. In the linked field it does not: there the instrument is a convolution, and a mode
of prior variance P keeps P / (gain^-2 + P transfer). That is applied in a few layers, each a filter
in k times a weight in space, and the gain itself leads there and back.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array
from ...spaces.grid import Grid
from ...spaces.space import Space
from ..matrix_free.preconditioner import Preconditioner
from .linear_model import LinearModel
from .sensitivity import Sensitivity

# For a model near the centre, the map from residuals to steps.
Precondition = Callable[[LinearModel], Callable[[Array], Array]]

_LAYER_STEP = 5.0  # in the log of the signal to noise
_SHARPNESS = 2.0  # of the layers in k: sharper ones reach from a gap into the data
_FAINT = 3.0  # a gain that gives this signal to noise scatters nothing that matters


def preconditioner(sensitivity: Sensitivity, centre: LinearModel, dtype: type) -> Precondition:
    if isinstance(centre.space, Grid):
        return _Layers.of(sensitivity, centre, dtype)
    # The sphere's synthesis has no exact inverse, so it stays in s.
    seen = centre.amplitude**2 * sensitivity.transfer
    precision = sensitivity.coverage * centre.gain**2 / centre.gain.size
    in_s = Preconditioner(sensitivity.scales, seen, precision, dtype, _transform)
    return lambda model: in_s


@dataclass(frozen=True, eq=False)
class _Layers:
    filters: Array
    weights: Array
    direct: Array  # a mode's signal to noise, for unit amplitude
    scattered: Array  # the most that scattering makes of it
    unit: Array  # of the gain
    floor: Array  # under the gain, in that unit

    @classmethod
    def of(cls, sensitivity: Sensitivity, centre: LinearModel, dtype: type) -> "_Layers":
        hartley, count = centre.space.synthesize, centre.gain.size
        seen = centre.amplitude**2 * sensitivity.transfer
        floor = _FAINT / np.sqrt(seen.mean())
        gain = np.hypot(centre.gain, floor)
        unit = np.quantile(gain[sensitivity.coverage > 0], 0.75)
        coverage = sensitivity.coverage * (centre.gain / gain) ** 2
        ratio = seen * unit**2
        top = np.log1p(ratio[1:].max()) + _LAYER_STEP / 2
        nodes = np.arange(np.log(0.5), top, _LAYER_STEP)[:, None]
        distance = (np.log(ratio + 1 / 16) - nodes) / _LAYER_STEP
        shares, levels = special.softmax(-_SHARPNESS * distance**2, axis=0), np.exp(nodes)
        filters = np.sqrt(shares / np.sum(shares / (1 + levels), axis=0))  # exact for an even gain
        # Each layer sees the coverage blurred by its own kernel.
        kernels = hartley(filters * centre.amplitude / np.sqrt(1 + ratio)) ** 2
        blur = hartley(kernels / (kernels.sum(axis=1, keepdims=True) + 1e-300))
        blurred = hartley(blur * hartley(coverage)).clip(0) / count
        weights = 1 / ((unit / gain) ** 2 + levels * blurred) / count
        scattered = sensitivity.transfer.max() * sensitivity.mean_square(gain)
        parts = filters, weights, sensitivity.transfer * unit**2, scattered, unit, floor / unit
        return cls(*(np.asarray(part, dtype) for part in parts))

    def __call__(self, model: LinearModel) -> Callable[[Array], Array]:
        hartley, amplitude = model.space.synthesize, model.amplitude
        to_log = 1 / np.sqrt((model.gain / self.unit) ** 2 + self.floor**2)
        kept = amplitude / np.sqrt(1 + self.direct * amplitude**2)
        # B^-1 is Y' over the amplitude. Modes too faint to be seen even after scattering skip it.
        unseen = 1 / (1 + self.scattered * amplitude**2)
        inverse, identity = self.scattered * amplitude * unseen / to_log.shape[-1], unseen**2

        def precondition(residual: Array) -> Array:
            modes = kept * hartley(to_log * hartley(inverse * residual))
            layers = hartley(self.weights * hartley(self.filters * modes[:, None]))
            modes = kept * np.einsum("ijk,jk->ik", layers, self.filters)
            return inverse * hartley(to_log * hartley(modes)) + identity * residual

        return precondition


def _transform(space: Space, values: Array, adjoint: bool) -> Array:
    return (space.adjoint if adjoint else space.synthesize)(values)
