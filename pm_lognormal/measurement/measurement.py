"""A response, its data and their noise, reduced to the one form that the engines use."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, as_array, frozen
from ..errors import InputError
from ..likelihoods.censored import Censored
from ..likelihoods.gaussian import GaussianLikelihood
from ..likelihoods.likelihood import Likelihood
from ..likelihoods.links import Link
from ..likelihoods.noise import Noise, make_noise
from ..likelihoods.smoothed_noise import SmoothedNoise
from ..likelihoods.vecchia import SparseCorrelation
from ..responses.linear import LinearMap, from_matrix, selection, unit_rows
from ..responses.response import Chain, Operator, Points, Response, cropping, visible_pixels
from ..spaces.space import Space
from ..spaces.sphere import Sphere

_MOST_DENSE_SITES = 2048  # where M takes 32 MB
_UNSEEN = -1.6375e30  # HEALPix's mark for an unobserved pixel


@dataclass(frozen=True, eq=False)
class Measurement:
    """data ~ likelihood(instrument(link(sites(s)))), for the observed data only.

    Masks and interpolation commute with the link, so they go into `sites` and act on s. That leaves
    no `instrument` for pixel and point data. Complex data are real parts, then imaginary parts.
    """

    sites: LinearMap
    link: Link
    instrument: LinearMap | None
    data: Array
    likelihood: Likelihood
    index: Array  # of each observed datum in the flattened input

    @property
    def noise(self) -> Noise:
        return self.likelihood.noise

    @property
    def has_gaussian_noise(self) -> bool:
        return isinstance(self.likelihood, GaussianLikelihood)

    @property
    def is_linear(self) -> bool:
        """Whether, for a given spectrum and noise level, the posterior is Gaussian."""
        return self.link.is_linear and self.has_gaussian_noise

    @property
    def stand_in(self) -> "Measurement":
        """With Gaussian noise, and the data in the signal's units: for first guesses."""
        if self.has_gaussian_noise:
            return self
        data = self.likelihood.as_signal(self.data)
        return replace(self, data=data, likelihood=GaussianLikelihood(self.noise))

    @property
    def n_sites(self) -> int:
        return self.sites.shape[0]

    @property
    def is_local(self) -> bool:
        """Whether the paper's M is diagonal."""
        return self.instrument is None and self.noise.correlation is None

    @property
    def mixes_nonlinearly(self) -> bool:
        """Whether a link that is not linear comes before an instrument, or smoothed noise, whose
        whitening mixes pixels as sharply."""
        smoothed = isinstance(self.noise.correlation, SparseCorrelation)
        return (self.instrument is not None or smoothed) and not self.link.is_linear

    @cached_property
    def whitened(self) -> LinearMap:
        """N^(-1/2) R: from the linked field at the sites to data of unit noise."""
        white = LinearMap((self.data.size,) * 2, self.noise.whiten, self.noise.whiten_adjoint)
        return white if self.instrument is None else white @ self.instrument

    @cached_property
    def normal(self) -> LinearMap:
        """The paper's M = R' N^-1 R. On few sites a dense product beats any transform."""
        normal = self.whitened.T @ self.whitened
        if self.instrument and self.instrument.normal and self.noise.correlation is None:
            normal = self.instrument.normal(self.noise.sd**-2.0)
        if self.n_sites > min(_MOST_DENSE_SITES, self.data.size // 2):
            return normal
        return from_matrix(np.vstack([normal.forward(rows) for rows in unit_rows(self.n_sites)]))

    def at_sites(self, values: Array | float) -> Array:
        """A map over the domain, or one number for all of it, at each site."""
        if isinstance(values, np.ndarray):
            return self.sites.forward(values)
        return np.broadcast_to(values, self.n_sites)

    def with_data(self, values: Array) -> "Measurement":
        data = frozen(np.array(values, dtype=float))
        return replace(self, data=data, likelihood=self.likelihood.for_data(data))

    def take(self, kept: Array) -> "Measurement":
        """That of the entries `kept` of `index`, which rise."""
        rows, index = kept, frozen(self.index[kept])
        if self.data.size > self.index.size:  # real parts, then imaginary parts
            rows = np.append(kept, kept + self.index.size)
        likelihood = self.likelihood.take(rows)
        if self.instrument is None:
            sites, instrument = self.sites.rows(rows), None
        else:
            sites, instrument = self.sites, self.instrument.rows(rows)
        return Measurement(sites, self.link, instrument, frozen(self.data[rows]), likelihood, index)

    def record(self, linked: Array) -> Array:
        """Noiseless data, from the linked field at the sites."""
        return linked if self.instrument is None else self.instrument.forward(linked)

    def signal(self, log_field: Array) -> Array:
        """Noiseless data, from s on the space's domain."""
        return self.record(self.link(self.sites.forward(log_field)))


def read_data(space: Space, data: Any, response: Response | None) -> Array:
    """A private copy of the data, with NaN for whatever is unobserved."""
    is_complex = response is not None and response.is_complex
    values = as_array(data, "data", allow_complex=is_complex)
    if is_complex and not np.iscomplexobj(values):
        raise InputError("Visibilities are complex, but the data are real.")
    if isinstance(space, Sphere):
        values = frozen(np.where(np.isclose(values, _UNSEEN, rtol=1e-5), np.nan, values))
    if np.isinf(values).any():
        where = np.argmax(np.isinf(values))
        raise InputError(f"Datum {where} is infinite: mark unobserved data with NaN or a mask.")
    if np.isnan(values).all():
        raise InputError("Nothing is observed: every datum is NaN or masked.")
    return values


def make_measurement(
    space: Space,
    data: Array,
    noise: Any,
    response: Response | None,
    link: Link,
    unit: str,
    likelihood: Likelihood | None = None,
    censored: Any = None,
) -> Measurement:
    index = np.flatnonzero(~np.isnan(data))
    if likelihood is not None:
        _check_likelihood(likelihood, noise, link)
        likelihood, index = likelihood.bound(data, index, unit)
    if isinstance(noise, SmoothedNoise):
        check_image(space, data, response)
        index = index if response is None else noise.thinned(space, index)
    values, instrument = data.ravel()[index], None
    n_domain = math.prod(space.domain_shape)
    if response is None:
        _check_shape(data, space.shape, "the space has")
        sites = selection(visible_pixels(space)[index], n_domain)
    elif isinstance(response, Points):
        points = space.check_points(response.xy)
        _check_shape(np.atleast_1d(data), (len(points),), "the points need")
        sites = from_matrix(space.interpolation(points[index]))
    else:
        chain = Chain(response.stages)
        whole, rows = chain.on(space), index
        if chain.is_complex:
            values, rows = np.append(values.real, values.imag), np.append(index, index + data.size)
        size = whole.shape[0] // (1 + chain.is_complex)
        if chain.stages[-1].writes_domain:
            _check_shape(data, space.shape, "the space has")
        elif data.size != size:
            raise InputError(f"There are {data.size} data, but the response gives {size}.")
        sites = selection(np.arange(n_domain), n_domain) if chain.reads_domain else cropping(space)
        instrument = whole.rows(rows)
    likelihood = likelihood or GaussianLikelihood(make_noise(noise, space, data, index, unit))
    if censored is not None:
        likelihood = Censored.of(likelihood, censored, data, index)
    return Measurement(sites, link, instrument, frozen(values), likelihood, frozen(index))


def _check_likelihood(likelihood: Any, noise: Any, link: Link) -> None:
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            "The likelihood must be Poisson(), NegativeBinomial(), LogNormal(), StudentT(), "
            f"or None for Gaussian noise, not {likelihood!r}."
        )
    name, own = type(likelihood).__name__, likelihood.parameter
    if noise is not None:
        instead = f"give {name} its {own}" if own else "counts set their own"
        raise InputError(f"A noise level belongs to Gaussian noise: leave it out, and {instead}.")
    if likelihood.needs_positive_signal and link.is_linear:
        raise InputError(f'{name} needs a positive signal: use link="exp".')


def check_image(space: Space, data: Array, response: Response | None) -> None:
    last = response.stages[-1] if response else None
    if last and not (last.writes_domain or isinstance(last, Operator)):
        raise InputError(f"Smoothed noise needs an image, but {type(last).__name__} gives none.")
    _check_shape(data, space.shape, "smoothed noise needs an image of")


def _check_shape(data: Array, shape: tuple[int, ...], owner: str) -> None:
    if data.shape != shape:
        raise InputError(f"The data have shape {data.shape}, but {owner} shape {shape}.")
