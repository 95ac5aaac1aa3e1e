"""The one place where input is checked and normalised."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .arrays import Array, as_array, frozen, unit_of
from .errors import InputError
from .labelled import aligned
from .likelihoods.links import link_named
from .likelihoods.smoothed_noise import SmoothedNoise
from .measurement.levels import typical_offset, typical_spread
from .measurement.measurement import Measurement, make_measurement, read_data
from .priors.field import FieldPrior
from .priors.known import KnownSpectrum
from .priors.prior import SpectrumPrior
from .provenance import Provenance
from .responses.response import Response, as_response
from .spaces.frames import Frame
from .spaces.space import Space


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Data, how they were measured, and what is assumed about the field. It is immutable.

    data: NaN or masked entries are unobserved.
    noise: the standard deviation, one or per datum (by label, if both have labels);
        a `NoiseCovariance`; a `SmoothedNoise`; or None to infer it.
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
    measurement: Measurement
    field_prior: FieldPrior
    provenance: Provenance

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
        provenance, noise = _provenance(space, data, response), _by_label(noise, data)
        data = read_data(space, data, response)
        measurement = make_measurement(space, data, noise, response, link_named(link), unit)
        offset = _offset(offset, measurement)
        field = FieldPrior.build(space, prior, bands, offset, typical_spread(measurement, offset))
        vars(self).update(
            space=space, data=data, response=response, prior=prior, link=link, offset=offset
        )
        vars(self).update(
            unit=unit, measurement=measurement, field_prior=field, provenance=provenance
        )

    def __repr__(self) -> str:
        observed = self.measurement.index.size
        lines = [f"{label:<11}{text}" for label, text in self.provenance.summary]
        return "\n".join(
            [f"Problem({self.space}, {observed} observed data, link={self.link!r})", *lines]
        )

    def with_provenance(self, provenance: Provenance) -> "Problem":
        twin = copy.copy(self)
        vars(twin)["provenance"] = provenance
        return twin

    def with_observed(self, values: Array) -> "Problem":
        """Other values for the observed data, with the offset and every prior left as they are."""
        index, data = self.measurement.index, self.data.copy()
        is_complex = np.iscomplexobj(data)
        data.flat[index] = (
            values[: index.size] + 1j * values[index.size :] if is_complex else values
        )
        twin = copy.copy(self)
        measurement = self.measurement.with_data(values)
        vars(twin).update(data=frozen(data), measurement=measurement)
        return twin


def _by_label(noise: Any, data: Any) -> Any:
    if isinstance(noise, SmoothedNoise):
        return SmoothedNoise(aligned(noise.sd, data, "noise"), noise.beam)
    return aligned(noise, data, "noise")


def _provenance(space: Space, data: Any, response: Response | None) -> Provenance:
    """The space's own axes. An array of pixels adds its name and its coordinates along them."""
    plain = Provenance(Frame.of_space(space), own_axes=False, was_read=False)
    on_pixels = response is None or response.stages[-1].writes_domain
    if not (isinstance(data, xr.DataArray) and on_pixels and data.shape == space.shape):
        return plain
    coords = Provenance.coords_of(data, dict(zip(data.dims, space.dims, strict=True)))
    return replace(plain, name="" if data.name is None else str(data.name), coords=coords)


def _offset(offset: Any, measurement: Measurement) -> float:
    if isinstance(offset, str):
        if offset == "auto":
            return typical_offset(measurement)
    elif (value := as_array(offset, "offset")).ndim == 0 and np.isfinite(value):
        return float(value)
    raise InputError('The offset must be "auto" or one finite number.')
