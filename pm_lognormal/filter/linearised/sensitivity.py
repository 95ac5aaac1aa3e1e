"""Where the instrument looks and which scales it sees: M as coverage(x) times transfer(k)."""

from functools import cached_property

import numpy as np
import scipy

from ...arrays import Array
from ...measurement.measurement import Measurement
from ...priors.field import FieldPrior
from ...spaces.grid import Grid
from ..matrix_free.preconditioner import Scales
from .batches import in_batches, rows_for
from .linear_model import LinearModel, squares

_PROBES = 16  # after smoothing, they give both to about a tenth


class Sensitivity:
    """Measured on the dirty images of white noise. The coverage is near 1 among the data."""

    def __init__(self, field: FieldPrior, measurement: Measurement) -> None:
        self.space, bands = field.space, field.bands
        response = measurement.whitened @ measurement.sites

        def powers(rows: slice) -> tuple[Array, Array]:
            shape = rows.stop - rows.start, response.shape[0]
            dirty = response.adjoint(np.random.default_rng(rows.start).choice([-1.0, 1.0], shape))
            return squares(dirty), squares(self.space.adjoint(dirty))

        parts = zip(*in_batches(powers, _PROBES, rows_for(max(response.shape))), strict=True)
        weight, transfer = (np.sum(part, axis=0) / _PROBES for part in parts)
        if isinstance(self.space, Grid):
            weight, transfer = self._smooth(weight) * (weight > 0), self._smooth(transfer)
        else:
            transfer = (bands.sum(transfer) / bands.modes)[bands.of_mode]
        typical = weight @ weight / weight.sum()
        self.coverage: Array = weight / typical
        self.transfer: Array = transfer * typical / weight.mean()

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.space.harmonics)

    def signal_to_noise(self, model: LinearModel) -> Array:
        """In power, of each mode among the data, if the gain were even."""
        return model.amplitude**2 * self.transfer * self.mean_square(model.gain)

    def mean_square(self, values: Array) -> float:
        return float(np.average(values**2, weights=self.coverage))

    def _smooth(self, values: Array) -> Array:
        box = values.reshape(self.space.domain_shape)
        return scipy.ndimage.gaussian_filter(box, 1, mode="wrap").ravel()
