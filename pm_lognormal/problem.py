"""The one place where input is checked and normalised."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .arrays import Array, as_array, frozen, unit_of
from .errors import InputError
from .labelled import aligned
from .likelihoods.likelihood import Likelihood
from .likelihoods.links import link_named
from .likelihoods.smoothed_noise import SmoothedNoise
from .measurement.covariates import Covariates
from .measurement.levels import typical_offset, typical_spread
from .measurement.measurement import Measurement, make_measurement, read_data
from .measurement.zeros import with_zeros_censored
from .priors.field import FieldPrior
from .priors.known import KnownSpectrum
from .priors.prior import SpectrumPrior
from .provenance import Provenance
from .responses.beam import Beam
from .responses.linear import from_matrix
from .responses.response import Points, Response, as_response, visible_pixels
from .spaces.frames import Frame
from .spaces.grid import Grid
from .spaces.scattered import Scattered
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
    likelihood: `Poisson`, `NegativeBinomial`, `LogNormal` or `StudentT`, in place of `noise`.
    censored: per datum, -1 if it lay below the value given, +1 if above it, 0 if it was measured.
        By default only a pile of exact zeros is, under the exp link with inferred noise;
        unless the offset or the prior has a scale, the link then becomes "rectified", max(s, 0).
    covariates: by name, maps or (for `Points`) one value per datum. Each adds to s, times a
        coefficient that is inferred.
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
    covariates: Covariates
    provenance: Provenance
    band_rule: Any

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
        likelihood: Likelihood | None = None,
        censored: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(space, Space):
            raise InputError(f"The space must be a Grid or a Sphere, not {type(space).__name__}.")
        unit = unit_of(data) or str(unit)
        response = None if response is None else as_response(response)
        prior = SpectrumPrior() if prior is None else prior
        provenance, noise = _provenance(space, data, response), _by_label(noise, data)
        scatter = _likelihood_by_label(likelihood, data), aligned(censored, data, "censoring")
        given = _covariates_by_label(covariates, data)
        data = read_data(space, data, response)
        measurement = make_measurement(
            space, data, noise, response, link_named(link), unit, *scatter
        )
        if censored is None:
            default_prior = isinstance(prior, SpectrumPrior) and prior.is_free_of_units
            keep_link = not (default_prior and isinstance(offset, str))
            measurement = with_zeros_censored(measurement, keep_link)
            link = measurement.link.name
        offset = _offset(offset, measurement)
        spread = typical_spread(measurement, offset)
        field = FieldPrior.build(space, prior, bands, offset, spread)
        vars(self).update(
            space=space, data=data, response=response, prior=prior, link=link, offset=offset
        )
        vars(self).update(
            unit=unit, measurement=measurement, field_prior=field, provenance=provenance
        )
        vars(self).update(covariates=_covariates(self, given, spread), band_rule=bands)

    def __repr__(self) -> str:
        observed = self.measurement.index.size
        lines = [f"{label:<11}{text}" for label, text in self.provenance.summary]
        return "\n".join(
            [f"Problem({self.space}, {observed} observed data, link={self.link!r})", *lines]
        )

    @property
    def can_show_stretch(self) -> bool:
        """Whether each datum tells of its own neighbourhood alone, as learning one needs."""
        local = self.response is None or isinstance(self.response, Points | Beam)
        return local and self.measurement.noise.correlation is None

    def signal(self, log_field: Array, coefficients: Array | None = None) -> Array:
        """Noiseless data, from the map of s on the domain and the standardised `coefficients`."""
        measurement = self.measurement
        return measurement.record(measurement.link(self.at_sites(log_field, coefficients)))

    def at_sites(self, log_field: Array, coefficients: Array | None = None) -> Array:
        """s where the link is applied, with the covariates that its map lacks."""
        values = self.measurement.sites.forward(log_field)
        if self.covariates.is_map.all():
            return values
        return values + coefficients @ self.covariates.off_map

    def with_provenance(self, provenance: Provenance) -> "Problem":
        twin = copy.copy(self)
        vars(twin)["provenance"] = provenance
        return twin

    def with_stretch(self, stretch: Any) -> "Problem":
        """On the same pixels, with the bands and their prior made anew for this stretch."""
        assert isinstance(self.space, Grid)
        return self.with_space(replace(self.space, stretch=stretch))

    def on_grid(self) -> "Problem":
        """Scattered places, with s interpolated between the pixels of their map."""
        space = self.space
        if not isinstance(space, Scattered):
            return self
        assert isinstance(self.response, Points)
        points = space.check_points(self.response.xy)[self.measurement.index]
        sites = from_matrix(space.grid.interpolation(points))
        twin = self.with_measurement(replace(self.measurement, sites=sites)).with_space(space.grid)
        vars(twin)["covariates"] = self.covariates.on_grid(space, sites)
        return twin

    def with_space(self, space: Space) -> "Problem":
        """With the prior made anew for its bands. The sites and the covariates stay as they are."""
        twin, spread = copy.copy(self), typical_spread(self.measurement, self.offset)
        field = FieldPrior.build(space, self.prior, self.band_rule, self.offset, spread)
        vars(twin).update(space=space, field_prior=field)
        return twin

    def with_measurement(self, measurement: Measurement) -> "Problem":
        """The same data, read in another way, with the offset and every prior left as they are."""
        twin = copy.copy(self)
        vars(twin)["measurement"] = measurement
        return twin

    def without(self, hidden: Array) -> "Problem":
        """Less the observed data that `hidden` marks, with the offset and every prior as they are.

        It has one entry for each of `measurement.index`, so both parts of a visibility go.
        """
        measurement, kept = self.measurement, np.flatnonzero(~hidden)
        twin, data = self.with_measurement(measurement.take(kept)), self.data.copy()
        data.flat[measurement.index[hidden]] = np.nan
        vars(twin)["data"] = frozen(data)
        if measurement.instrument is None:
            at_sites = self.covariates.at_sites[:, kept]
            vars(twin)["covariates"] = replace(self.covariates, at_sites=at_sites)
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


def _likelihood_by_label(likelihood: Any, data: Any) -> Any:
    if not (isinstance(likelihood, Likelihood) and is_dataclass(likelihood)):
        return likelihood
    parts = {part.name: getattr(likelihood, part.name) for part in fields(likelihood)}
    return replace(likelihood, **{name: aligned(x, data, name) for name, x in parts.items()})


def _covariates_by_label(covariates: Any, data: Any) -> dict[str, Any]:
    if covariates is not None and not hasattr(covariates, "items"):
        raise InputError('Covariates need names: give a dictionary, such as {"height": values}.')
    items = () if covariates is None else covariates.items()
    return {name: aligned(values, data, f"covariate {name!r}") for name, values in items}


def _covariates(problem: Problem, given: dict[str, Any], spread: float) -> Covariates:
    space, measurement = problem.space, problem.measurement
    sites, index = measurement.sites, measurement.index
    if not given:
        return Covariates.none(sites)
    seen = np.ones(measurement.n_sites, bool)
    if measurement.instrument is not None:  # the visible pixels, or those of an image's data
        pixels = np.zeros(sites.shape[1])
        pixels[visible_pixels(space)[index if problem.data.shape == space.shape else ...]] = 1
        seen = sites.forward(pixels) > 0
    points = (problem.data.size, index) if isinstance(problem.response, Points) else None
    scale = getattr(problem.prior, "scale", None) or spread
    return Covariates.build(given, space, sites, seen, points, scale)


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
