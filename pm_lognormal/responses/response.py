"""Responses as the user states them, before they meet a space."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, as_array
from ..errors import InputError
from ..spaces.space import Space
from .linear import LinearMap, from_matrix, selection


class Response(ABC):
    """A linear measurement of the linked field. In `a @ b`, `b` acts first."""

    __array_ufunc__ = None  # makes `array @ response` come to __rmatmul__
    reads_domain = True  # its input is the space's domain, padding included
    writes_domain = False
    is_complex = False  # its output is all real parts, then all imaginary parts

    @abstractmethod
    def on(self, space: Space) -> LinearMap: ...

    @property
    def stages(self) -> tuple["Response", ...]:
        """The factors, in the order in which they act."""
        return (self,)

    def __matmul__(self, first: Any) -> "Response":
        return Chain(as_response(first).stages + self.stages)

    def __rmatmul__(self, second: Any) -> "Response":
        return as_response(second) @ self


class Points(Response):
    """The field at scattered points, interpolated linearly between pixel centres.

    `xy` is (n, ndim) in the grid's coordinates, or longitude and latitude in degrees.
    """

    def __init__(self, xy: Any) -> None:
        self.xy = xy.copy() if hasattr(xy, "to_value") else as_array(xy, "points")

    def on(self, space: Space) -> LinearMap:
        return from_matrix(space.interpolation(space.check_points(self.xy)))


class Operator(Response):
    """A real array, sparse matrix or SciPy LinearOperator, acting on the flattened field.

    They serve as responses unwrapped too, except a LinearOperator on the left of `@`.
    """

    reads_domain = False

    def __init__(self, matrix: Any) -> None:
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix, copy=True)
        elif not hasattr(matrix, "rmatvec"):
            matrix = as_array(matrix, "response")
        if len(matrix.shape) != 2 or not math.prod(matrix.shape):
            raise InputError(f"The response must be a matrix, but has shape {matrix.shape}.")
        if np.issubdtype(matrix.dtype, np.complexfloating):
            raise InputError("The response must be real: stack its real and imaginary rows.")
        self.matrix = matrix
        _check_adjoint(from_matrix(matrix))

    def on(self, space: Space) -> LinearMap:
        return from_matrix(self.matrix)


class Chain(Response):
    """Responses one after another, from the space's domain to the data."""

    def __init__(self, stages: tuple[Response, ...]) -> None:
        if any(stage.is_complex for stage in stages[:-1]):
            raise InputError("Visibilities must act last, as the leftmost factor of a response.")
        self._stages = stages
        self.reads_domain, self.is_complex = stages[0].reads_domain, stages[-1].is_complex

    @property
    def stages(self) -> tuple[Response, ...]:
        return self._stages

    def on(self, space: Space) -> LinearMap:
        crop = cropping(space)
        maps, in_domain = [], self.reads_domain
        width = crop.shape[in_domain]
        for stage in self.stages:
            change = {(True, False): [crop], (False, True): [crop.T]}
            for step in [*change.get((in_domain, stage.reads_domain), []), stage.on(space)]:
                if step.shape[1] != width:
                    raise InputError(
                        f"A factor of the response takes {step.shape[1]} values, but gets {width}."
                    )
                maps.append(step)
                width = step.shape[0]
            in_domain = stage.writes_domain
        total = crop @ maps.pop() if in_domain else maps.pop()
        for step in reversed(maps):
            total = total @ step
        return total


def as_response(response: Any) -> Response:
    return response if isinstance(response, Response) else Operator(response)


def visible_pixels(space: Space) -> Array:
    return space.crop(np.arange(math.prod(space.domain_shape))).ravel()


def cropping(space: Space) -> LinearMap:
    return selection(visible_pixels(space), math.prod(space.domain_shape))


def _check_adjoint(operator: LinearMap) -> None:
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal((4, n)) for n in operator.shape)
    try:
        forward, backward = operator.forward(x), operator.adjoint(y)
    except NotImplementedError:
        raise InputError("The response has no adjoint: give the operator an rmatvec.") from None
    if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
        raise InputError("The response holds or returns values that are not finite.")
    mismatch = np.linalg.norm(y @ forward.T - backward @ x.T)
    if mismatch > 1e-4 * np.linalg.norm(forward):
        raise InputError("The response fails the adjoint test: rmatvec is not matvec's transpose.")
