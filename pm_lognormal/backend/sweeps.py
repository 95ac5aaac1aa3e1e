"""Sparse triangular systems, in which each pixel follows from a few that come before it."""

import hashlib
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import numba_funcify

from ..arrays import Array
from .compiling import compiled
from .ops import _DifferentiableOp


class Pattern(NamedTuple):
    order: Array
    parents: Array  # a row for each pixel; it stands in for any that it lacks, with no weight


def swept(pattern: Pattern, weights: Any, gains: Any, source: Any) -> Any:
    """x = gains * (weights . x[parents]) + source, for one array or tensor."""
    if isinstance(source, np.ndarray):
        return _forward(pattern, weights, gains, source)
    return _Sweep(pattern, transposed=False)(weights, gains, source)


@compiled
def _forward(pattern: Pattern, weights: Array, gains: Array, source: Array) -> Array:
    x, parents = np.zeros(source.size), pattern.parents
    for i in pattern.order:
        even = odd = 0.0  # two sums keep the processor busy
        for j in range(0, parents.shape[1], 2):
            even += weights[i, j] * x[parents[i, j]]
            odd += weights[i, j + 1] * x[parents[i, j + 1]]
        x[i] = gains[i] * (even + odd) + source[i]
    return x


@compiled
def _transposed(pattern: Pattern, weights: Array, gains: Array, source: Array) -> Array:
    x, parents = source.copy(), pattern.parents
    for i in pattern.order[::-1]:
        passed = gains[i] * x[i]
        for j in range(parents.shape[1]):
            x[parents[i, j]] += weights[i, j] * passed
    return x


@compiled
def with_precision(pattern: Pattern, rows: Array, added: Array) -> Array:
    """The rows of a root of rows' rows + diag(added), each a pixel's own entry and then its
    parents'. It is the incomplete Cholesky factor (Schaefer, Katzfuss and Owhadi 2021)."""
    parents, found = pattern.parents, np.zeros(rows.shape)
    told, place = np.zeros(rows.shape), np.full(added.size, -1)  # by the data, through later pixels
    for i in pattern.order[::-1]:
        found[i, 0] = np.sqrt(rows[i, 0] ** 2 + added[i] + max(told[i, 0], 0.0))
        for j in range(1, rows.shape[1]):
            found[i, j] = (rows[i, 0] * rows[i, j] + told[i, j]) / found[i, 0]
            place[parents[i, j - 1]] = j
        place[i] = -1
        for j, parent in enumerate(parents[i], 1):
            if parent == i:
                continue
            told[parent, 0] += rows[i, j] ** 2 - found[i, j] ** 2
            for column, grandparent in enumerate(parents[parent], 1):
                k = place[grandparent]
                if k > 0 and k != j:
                    told[parent, column] += rows[i, j] * rows[i, k] - found[i, j] * found[i, k]
        for j in range(parents.shape[1]):
            place[parents[i, j]] = -1
    return found


class _Sweep(_DifferentiableOp):
    def __init__(self, pattern: Pattern, transposed: bool) -> None:
        self.pattern, self.function = pattern, _transposed if transposed else _forward

    def __str__(self) -> str:
        digest = hashlib.sha256(b"".join(part.tobytes() for part in self.pattern))
        return f"Sweep({digest.hexdigest()[:16]})"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(x).astype("float64") for x in inputs]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=self.pattern.order.shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.function(self.pattern, *map(np.ascontiguousarray, inputs))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        weights, gains, source = inputs
        of_source = _Sweep(self.pattern, transposed=True)(weights, gains, cotangents[0])
        return [DisconnectedType()(), of_source * (outputs[0] - source) / gains, of_source]


@numba_funcify.register(_Sweep)
def _sweep_in_numba(op: _Sweep, node: Any, **kwargs: Any) -> Any:
    pattern, function, plain = op.pattern, op.function, np.ascontiguousarray

    @numba.njit
    def run(weights: Array, gains: Array, source: Array) -> Array:
        return function(pattern, plain(weights), plain(gains), plain(source))

    return run
