"""What where= keeps of an image or a cube: a plane, or a run of pixels along any axes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..errors import InputError
from .geometry import image_frame
from .grids.slices import Slice
from .image import Image
from .where import Condition


def sliced_image(image: Image, where: Sequence[Condition], name: str) -> tuple[Image, str]:
    """With an account. x, y and z count pixels from 0; other names are those of the WCS."""
    shape = image.values.shape
    dims = [f"axis {axis}" for axis in range(len(shape))]
    coords = {x: (dim, np.arange(n)) for x, dim, n in zip("xyz", dims, shape, strict=False)}
    for axis, (key, labels) in _world_axes(image).items():
        coords = {x: pair for x, pair in coords.items() if x != key.lower()}
        coords[key] = dims[axis], labels
    found = Slice.of(xr.Dataset(coords=coords), where, name)
    for condition in found.rest:
        raise InputError(
            f"where= can slice {name} by {', '.join(coords)}, but not by {condition.name!r}."
        )
    cut = [found.indices.get(dim, slice(0, n)) for dim, n in zip(dims, shape, strict=True)]
    if any(isinstance(index, np.ndarray) for index in cut):
        raise InputError(f"where= must keep one plane of {name}, or a run of neighbouring ones.")
    runs = tuple(x if isinstance(x, slice) else slice(x, x + 1) for x in cut)
    if (kept := _cut(image, runs, name)).values.size < 2:
        raise InputError(f"where= leaves one value of {name}, but a field needs more.")
    return kept, "; ".join(found.account)


def cut_like(other: Image, image: Image | None) -> Image:
    """The same part of what goes with the whole cube."""
    if image is None or not image.cut:
        return other
    step = 1 if (other.header is None) == (image.header is None) else -1
    if other.values.shape[::step] != tuple(n for n in image.whole_shape if n > 1):
        return other
    return _cut(other, image.cut[::step], other.name)


def _world_axes(image: Image) -> dict[int, tuple[str, np.ndarray]]:
    """Those but the sky's, to as many digits as messages show."""
    if (frame := image_frame(image)) is None or (wcs := image.wcs()) is None:
        return {}
    found, shape = {}, np.array(image.values.shape)
    for axis in sorted(set(range(shape.size)) - {wcs.wcs.lng, wcs.wcs.lat}):
        pixels = np.tile((shape - 1) / 2, (shape[axis], 1))
        pixels[:, axis] = np.arange(shape[axis])
        world = frame.from_space(pixels)[:, axis]
        world[np.abs(world) < 1e-9 * np.ptp(world)] = 0
        found[axis] = frame.names[axis], np.char.mod("%.9g", world).astype(float)
    return found


def _cut(image: Image, runs: tuple[slice, ...], name: str) -> Image:
    shape, header = list(image.stored_shape), image.header and image.header.copy()
    for axis, run in zip(image.axes, runs, strict=True):
        shape[axis] = run.stop - run.start
        if header is None:
            continue
        header[f"NAXIS{axis + 1}"] = shape[axis]
        if run.start and axis < 2 and (image.tables or "PLTRAH" in header):
            raise InputError(
                f"where= cannot cut {name} along x or y, to which its plate solution or its "
                "tables of distortion are tied: use mask=."
            )
        if run.start and image.wcs() is not None:
            header[f"CRPIX{axis + 1}"] = header.get(f"CRPIX{axis + 1}", 0.0) - run.start
    values = np.ascontiguousarray(image.values[runs].squeeze())
    whole = image.stored_shape
    return replace(
        image, values=values, stored_shape=tuple(shape), header=header, cut=runs, whole_shape=whole
    )
