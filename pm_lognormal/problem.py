"""The one place where input is checked and normalised."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Array, as_array, frozen, unit_of
from .errors import InputError
from .measurement.levels import typical_offset, typical_spread
from .measurement.links import Link
from .measurement.measurement import Measurement, make_measurement, read_data
from .measurement.response import Response, as_response
from .spaces.bands import Bands, make_bands
from .spaces.space import Space
from .spectra.known import KnownSpectrum
from .spectra.prior import BandPrior, SpectrumPrior


@dataclass(frozen=True, eq=False)
class FieldPrior:
    """s = offset + Y (amplitude xi), with xi standard normal and amplitude^2 = P / V."""

    space: Space
    bands: Bands
    offset: float
    spectrum: BandPrior | None  # None: it is known
    log_power: Array  # the known spectrum, or the centre of the prior
    profile: Array | float  # each mode's power over its band's: a known spectrum is not binned

    @classmethod
    def build(
        cls, space: Space, prior: Any, bands: Any = "auto", offset: float = 0.0, scale: float = 1.0
    ) -> "FieldPrior":
        grouped = make_bands(space, bands)
        if isinstance(prior, KnownSpectrum):
            return cls(space, grouped, offset, None, *prior.on_bands(space, grouped))
        if not isinstance(prior, SpectrumPrior):
            raise InputError("The prior must be a SpectrumPrior or a KnownSpectrum.")
        spectrum = prior.on_bands(space, grouped, scale)
        return cls(space, grouped, offset, spectrum, spectrum.centre, 1.0)

    @property
    def proper(self) -> bool:
        return self.spectrum is None or self.spectrum.proper

    def amplitude(self, log_power: Array) -> Array:
        """The prior sd of each mode."""
        per_band = np.exp((log_power - math.log(self.space.volume)) / 2)
        return per_band[..., self.bands.of_mode] * np.sqrt(self.profile)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Data, how they were measured, and what is assumed about the field. It is immutable.

    data: NaN or masked entries are unobserved.
    noise: the standard deviation, one or per datum; a `NoiseCovariance`; or None to infer it.
    response: None for each pixel; `Points`, `Beam`, `Visibilities`, an array, a sparse matrix or a
        LinearOperator; or a product of them with `@`.
    prior: a `SpectrumPrior` (the default one if None) or a `KnownSpectrum`.
    link: "exp" for a log-normal field, "identity" for a Gaussian one.
    offset: the prior mean of s; "auto" takes the typical level of the data.
    bands: "auto"; "all" for one per distinct k; a number of logarithmic bins; or bin edges.
    unit: the unit of the data, if they do not carry one.
    """

    space: Space
    data: Array
    response: Response | None
    prior: SpectrumPrior | KnownSpectrum
    link: str
    offset: float
    unit: str
    _measurement: Measurement
    _field: FieldPrior

    def __init__(
        self,
        space: Space,
        data: Any,
        noise: Any = None,
        response: Any = None,
        prior: SpectrumPrior | KnownSpectrum | None = None,
        link: str = "exp",
        offset: float | str = "auto",
        bands: Any = "auto",
        unit: str = "",
    ) -> None:
        if not isinstance(space, Space):
            raise InputError(f"The space must be a Grid or a Sphere, not {type(space).__name__}.")
        unit = unit_of(data) or str(unit)
        response = None if response is None else as_response(response)
        prior = SpectrumPrior() if prior is None else prior
        data = read_data(space, data, response)
        measurement = make_measurement(space, data, noise, response, Link(link), unit)
        offset = _offset(offset, measurement)
        field = FieldPrior.build(space, prior, bands, offset, typical_spread(measurement, offset))
        vars(self).update(
            space=space, data=data, response=response, prior=prior, link=link, offset=offset
        )
        vars(self).update(unit=unit, _measurement=measurement, _field=field)

    def __repr__(self) -> str:
        observed = self._measurement.index.size
        return f"Problem({self.space}, {observed} observed data, link={self.link!r})"

    def _with_observed(self, values: Array) -> "Problem":
        """Other values for the observed data, with the offset and every prior left as they are."""
        index, data = self._measurement.index, self.data.copy()
        is_complex = np.iscomplexobj(data)
        data.flat[index] = (
            values[: index.size] + 1j * values[index.size :] if is_complex else values
        )
        twin = copy.copy(self)
        measurement = replace(self._measurement, data=frozen(np.array(values, dtype=float)))
        vars(twin).update(data=frozen(data), _measurement=measurement)
        return twin


def _offset(offset: Any, measurement: Measurement) -> float:
    if isinstance(offset, str):
        if offset == "auto":
            return typical_offset(measurement)
    elif (value := as_array(offset, "offset")).ndim == 0 and np.isfinite(value):
        return float(value)
    raise InputError('The offset must be "auto" or one finite number.')
