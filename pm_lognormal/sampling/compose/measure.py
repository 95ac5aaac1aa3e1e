"""What a response records of a field, as a tensor."""

from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...backend.compiling import settings
from ...backend.graphs import Padded, annotate, annotated
from ...backend.lifting import constants
from ...backend.terms import read_pixels
from ...errors import InputError
from ...likelihoods.links import link_named
from ...priors.symbolic import is_tensor
from ...responses.response import Chain, Points, Response, as_response, cropping
from ...spaces.space import Space


@dataclass(frozen=True, eq=False)
class Measured:
    """A note on what `measure` returns."""

    response: Response


def measure(s: TensorVariable, response: Any, link: str = "identity") -> TensorVariable:
    """What `response` records of link(s), without noise, as in a `Problem`.

    `s` is a `gaussian_field`, or a map that is computed from one, such as `a + s`. A `Beam` gives
    a map. Other responses give a vector; `Visibilities` all real parts, then all imaginary parts.
    """
    space, linked = space_of(s, "measure"), link_named(link).tensor
    chain = Chain((response := as_response(response)).stages)
    operator = chain.on(space)
    if not chain.reads_domain:
        operator = operator @ cropping(space)
    with settings():
        if isinstance(response, Points):  # it interpolates s, not the linked field
            signal = linked(read_pixels(operator, s, space, constants))
        else:
            signal = read_pixels(operator, linked(s), space, constants)
        shape = space.shape if chain.stages[-1].writes_domain else operator.shape[:1]
        return annotate(pt.reshape(signal, shape), Measured(response))


def space_of(image: Any, function: str) -> Space:
    """The space of a map that is computed from a field."""
    notes = annotated([image], Padded) if is_tensor(image) else []
    spaces = {note.space for _, note in notes}
    if not spaces:
        raise InputError(f"{function} needs a gaussian_field, or a map that is computed from one.")
    shape = image.type.shape
    fitting = [space for space in spaces if _may_be(shape, space.shape)]
    if len(fitting) > 1:
        raise InputError(f"{function} got a map that mixes fields on different spaces.")
    if not fitting:
        raise InputError(f"{function} needs a map of shape {spaces.pop().shape}, not {shape}.")
    return fitting[0]


def _may_be(static: tuple[int | None, ...], shape: tuple[int, ...]) -> bool:
    return len(static) == len(shape) and all(
        known in (None, n) for known, n in zip(static, shape, strict=True)
    )
