"""The model's two distributions."""

import math
from dataclasses import fields
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..arrays import Array
from ..priors.draws import draw_log_power
from ..priors.prior import BandPrior
from .ops import matmul

_NOTHING_GIVEN = np.zeros(1, np.int64)


class _VectorRV(RandomVariable):
    """Its last two parameters leave the distribution alone: they are for `change_coordinates`."""

    dtype = "floatX"

    @staticmethod
    def draw(rng: np.random.Generator, *parameters: Array) -> Array:
        raise NotImplementedError

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        cores = zip(parameters, self.ndims_params, strict=True)
        parameters = [x.reshape(x.shape[x.ndim - ndim :]) for x, ndim in cores]
        draws = [self.draw(rng, *parameters) for _ in np.ndindex(size or ())]
        return np.reshape(draws, (*(size or ()), -1)).astype(self.dtype)


class _SmoothInverseGammaRV(_VectorRV):
    name = "smooth_inverse_gamma"
    signature = "(n),(n),(a,n),(b,n),(n),(n),(),(n),(m)->(n)"
    _print_name = ("SmoothInverseGamma", r"\operatorname{SmoothInverseGamma}")

    @staticmethod
    def draw(rng: np.random.Generator, *parameters: Array) -> Array:
        return draw_log_power(BandPrior(*parameters[:-3]), rng)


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


def log_inverse_gamma(prior: BandPrior, p: Any) -> TensorVariable:
    """P^-alpha exp(-q / P) of every band, as a density in p = log P."""
    cutoff = prior.q * pt.exp(-pt.where(prior.q > 0, p, 0))
    return -pt.sum((prior.alpha - 1) * (p - prior.centre) + cutoff)


def log_gaussian(rows: Any, p: Any) -> TensorVariable:
    return -pt.sum(matmul(p, rows, transposed=True) ** 2) / 2


class SmoothInverseGamma(pm.Continuous):
    """The prior on log P: see `BandPrior`. `log_norm` may leave out any constant."""

    rv_op = _SmoothInverseGammaRV()

    @classmethod
    def dist(cls, prior: BandPrior, log_norm: Any = 0.0, **kwargs: Any) -> TensorVariable:
        parameters = [getattr(prior, part.name) for part in fields(prior)]
        return super().dist([*parameters, log_norm, prior.centre, _NOTHING_GIVEN], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        return parameters[-2]

    def logp(p: Any, *parameters: Any) -> TensorVariable:
        prior, log_norm = BandPrior(*parameters[:-3]), parameters[-3]
        variance = pt.sum(prior.ceiling * pt.exp(pt.where(prior.ceiling > 0, p, 0)))
        return (
            log_inverse_gamma(prior, p)
            + log_gaussian(prior.smoothness, p)
            + log_gaussian(prior.anchors, p - prior.centre)
            - pt.log1p(variance**2)
            + log_norm
        )


class StandardNormal(pm.Continuous):
    """`count` independent standard normals, whose coordinates may follow other variables."""

    rv_op = _StandardNormalRV()

    @classmethod
    def dist(cls, count: int, **kwargs: Any) -> TensorVariable:
        return super().dist([np.zeros(count), _NOTHING_GIVEN], **kwargs)

    def support_point(rv: Any, size: Any, start: Any, given: Any) -> TensorVariable:
        return start

    def logp(x: Any, start: Any, given: Any) -> TensorVariable:
        return -pt.sum(x**2 + math.log(2 * math.pi), axis=-1) / 2
