"""Find a field in the graph that was built on it, and continue that graph over the padding."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import Subtensor

from ..spaces.space import Space

Note = TypeVar("Note")


def annotate(tensor: TensorVariable, note: Any) -> TensorVariable:
    """The note stays with the tensor in copies of its model, so it must not hold tensors."""
    tensor.tag.notes = (*getattr(tensor.tag, "notes", ()), note)
    return tensor


def annotated(tensors: list[Any], kind: type[Note]) -> list[tuple[Any, Note]]:
    """Those of `tensors` and their ancestors that have a note of this kind, each with its note."""
    notes = ((x, note) for x in ancestors(tensors) for note in getattr(x.tag, "notes", ()))
    return [(x, note) for x, note in notes if isinstance(note, kind)]


def depends_on(tensor: Any, other: Any) -> bool:
    return any(x is other for x in ancestors([tensor]))


@dataclass(frozen=True)
class Padded:
    """A note on a field over the whole domain of this space."""

    space: Space


def visible(pixels: TensorVariable, space: Space) -> TensorVariable:
    """The user's part of the flat pixels of a domain. `on_domain` finds the rest again."""
    domain = annotate(pixels.reshape(space.domain_shape), Padded(space))
    return domain if space.shape == space.domain_shape else domain[_window(space)]


def on_domain(image: TensorVariable, space: Space) -> TensorVariable:
    """The flat pixels of the domain: `image` itself where it is visible, then its surroundings."""
    if space.shape != space.domain_shape:
        image = pt.set_subtensor(_continued(image, space)[_window(space)], image)
    return image.ravel()


def _window(space: Space) -> tuple[slice, ...]:
    return tuple(slice(n) for n in space.shape)


def _continued(image: Any, space: Space) -> TensorVariable:
    """Fields go on into their padding, and so does what is computed from them pixel by pixel.

    Any other map, such as a covariate, repeats its nearest edge.
    """
    op, inputs = (image.owner.op, image.owner.inputs) if image.owner else (None, [])
    if isinstance(op, Subtensor) and Padded(space) in getattr(inputs[0].tag, "notes", ()):
        return inputs[0]
    if isinstance(op, Elemwise | ViewOp) and annotated([image], Padded):
        return op(*(_continued(x, space) for x in inputs))  # type: ignore[return-value]
    for axis, (n, padded) in enumerate(zip(space.shape, space.domain_shape, strict=True)):
        if not image.type.broadcastable[axis]:
            index = np.arange(padded)  # the far half of the padding borders on pixel 0
            image = image.take(np.where(index < (n + padded) / 2, index.clip(0, n - 1), 0), axis)
    return image
