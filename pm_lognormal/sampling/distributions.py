"""The model's two distributions."""

import math
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..arrays import Array
from ..priors.prior import BandPrior
from .prior_draws import draw_log_power
from .product import times


class _VectorRV(RandomVariable):
    """Its last parameters do not change the distribution.

    They are its starting point, and whatever else its transform needs: a PyMC transform sees
    nothing but its variable's parameters.
    """

    dtype = "float64"

    @staticmethod
    def draw(rng: np.random.Generator, *parameters: Array) -> Array:
        raise NotImplementedError

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        cores = zip(parameters, self.ndims_params, strict=True)
        parameters = [x.reshape(x.shape[x.ndim - ndim :]) for x, ndim in cores]
        draws = [self.draw(rng, *parameters) for _ in np.ndindex(size or ())]
        return np.reshape(draws, (*(size or ()), -1))


class _SmoothInverseGammaRV(_VectorRV):
    name = "smooth_inverse_gamma"
    signature = "(n),(n),(a,n),(b,n),(n),(n),(n)->(n)"
    _print_name = ("SmoothInverseGamma", r"\operatorname{SmoothInverseGamma}")

    @staticmethod
    def draw(rng: np.random.Generator, *parameters: Array) -> Array:
        return draw_log_power(BandPrior(*parameters[:-1]), rng)


class _StandardNormalRV(_VectorRV):
    name = "standard_normal_modes"
    signature = "(n),(m)->(n)"
    _print_name = ("StandardNormal", r"\operatorname{StandardNormal}")

    @staticmethod
    def draw(rng: np.random.Generator, *parameters: Array) -> Array:
        return rng.standard_normal(parameters[0].size)


@numba_core_rv_funcify.register(_VectorRV)
def _numba(op: _VectorRV, node: Any) -> Any:
    draw = op.draw

    def from_seed(seed: Any, parameters: tuple[Array, ...]) -> Array:
        return draw(np.random.default_rng(seed), *parameters)

    @numba.njit
    def random(rng: np.random.Generator, *parameters: Array) -> Array:
        seed = rng.integers(0, 2**62)
        with numba.objmode(values="float64[::1]"):
            values = from_seed(seed, parameters)
        return values

    return random


def log_inverse_gamma(p: Any, alpha: Any, q: Any, centre: Any) -> TensorVariable:
    """P^-alpha exp(-q / P) of every band, as a density in p = log P."""
    return -pt.sum((alpha - 1) * (p - centre) + q * pt.exp(-pt.where(q > 0, p, 0)))


def log_gaussian(rows: Any, p: Any) -> TensorVariable:
    return -pt.sum(times(p, rows, transposed=True) ** 2) / 2


class SmoothInverseGamma(pm.Continuous):
    """The prior on log P, up to its normalisation: see `BandPrior`."""

    rv_op = _SmoothInverseGammaRV()

    @classmethod
    def dist(cls, prior: BandPrior, origin: Any, **kwargs: Any) -> TensorVariable:
        parameters = [prior.alpha, prior.q, prior.smoothness, prior.anchors, prior.centre]
        return super().dist([*parameters, prior.ceiling, origin], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        return parameters[-1]

    def logp(p: Any, *parameters: Any) -> TensorVariable:
        alpha, q, smoothness, anchors, centre, ceiling = parameters[:-1]
        return (
            log_inverse_gamma(p, alpha, q, centre)
            + log_gaussian(smoothness, p)
            + log_gaussian(anchors, p - centre)
            - pt.log1p(pt.sum(ceiling * pt.exp(pt.where(ceiling > 0, p, 0))) ** 2)
        )


class StandardNormal(pm.Continuous):
    """Independent standard normals, whose coordinates may depend on other variables."""

    rv_op = _StandardNormalRV()

    @classmethod
    def dist(cls, origin: Any, given: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([origin, given], **kwargs)

    def support_point(rv: Any, size: Any, origin: Any, given: Any) -> TensorVariable:
        return origin

    def logp(x: Any, origin: Any, given: Any) -> TensorVariable:
        return -pt.sum(x**2 + math.log(2 * math.pi), axis=-1) / 2
