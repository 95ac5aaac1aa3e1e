"""Covariates that are maps, on the pixels of the space that the data were given."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...spaces.frames import Frame, Scaling
from ...spaces.grid import Grid
from ...spaces.space import Space
from ..keywords import Covariate, Reading
from .conditions import refuse_repeated
from .layers import Layer, read_layers
from .source import Source

_EDGE, _EMPTY = 0.1, 0.5  # a share of an axis, and the share of its pixels that are missing


def covariate_layers(covariates: list[Covariate], frame: Frame, reading: Reading) -> list[Layer]:
    layers = []
    for covariate in covariates:
        found = read_layers(covariate.given, frame, reading)
        if not found[0].name or (covariate.name and len(found) > 1):
            raise InputError("A map of a covariate needs one column of values beside its places.")
        layers += [replace(layer, name=covariate.name or layer.name) for layer in found]
    return layers


def with_layers(source: Source, layers: list[Layer], own: Array) -> Source:
    """For data at the places `own`, in the user's coordinates."""
    space, frame = source.space, source.provenance.frame
    centres = frame.pixel_centres(space)
    for layer in layers:
        at_data, pixels = layer.at(own), layer.at(centres)
        if (missing := np.isnan(at_data)).any():
            assert source.locate
            raise InputError(
                f"The map of {layer.name!r} has no value at {missing.sum():,} of the data, the "
                f"first {source.locate(int(missing.argmax()))}: extend it, or leave them out."
            )
        # A datum at the edge of that map is interpolated from pixels that may lie just off it.
        weights = space.interpolation(frame.to_space(own))
        total, weight = (space.crop(weights.T @ x).ravel() for x in (at_data, np.ones(len(own))))
        pixels = np.where(np.isnan(pixels), total / np.where(weight > 0, weight, np.nan), pixels)
        source = _with_map(source, layer.name, layer.unit, pixels, at_data)
    return source


def with_trend(source: Source) -> Source:
    space, frame = source.space, source.provenance.frame
    if not isinstance(space, Grid):
        raise InputError(
            "trend= needs a flat map: a sphere has no coordinates that rise across it."
        )
    if source.response is None and space.ndim > 1 and not space.periodic:
        source = _with_room_to_extrapolate(source, space)
    centres = Frame.of_space(space).pixel_centres(space)
    places = getattr(source.response, "xy", centres)
    on_pixels, at_data = (trend_values(frame, space, xy) for xy in (centres, places))
    for (name, values), unit in zip(on_pixels.items(), _trend_units(frame, space), strict=True):
        source = _with_map(source, name, unit, values, at_data[name])
    return source


def _with_room_to_extrapolate(source: Source, grid: Grid) -> Source:
    """A gap at one edge would be filled from the opposite one too, across the usual padding.

    Padding is dear, so only the axis with the emptiest end is doubled.
    """
    missing, shares = np.isnan(source.data), []
    for axis, n in enumerate(grid.shape):
        along, depth = np.moveaxis(missing, axis, 0), math.ceil(_EDGE * n)
        shares.append(max(along[:depth].mean(), along[-depth:].mean()))
    if max(shares) <= _EMPTY:
        return source
    axis = int(np.argmax(shares))
    padded = replace(grid, padding=np.eye(grid.ndim)[axis] * grid.shape)
    name = source.provenance.frame.names[axis]
    return source.noting("Padding", f"doubles {name}, as a gap lies along its edge", space=padded)


def trend_values(frame: Frame, space: Space, xy: Array) -> dict[str, Array]:
    """At places in the space's coordinates: the user's own, or those of the map if it is curved."""
    names = frame.names if isinstance(frame.projection, Scaling) else space.dims
    return {f"trend in {name}": x for name, x in zip(names, (xy / frame.factors).T, strict=True)}


def _trend_units(frame: Frame, grid: Grid) -> list[str]:
    if not isinstance(frame.projection, Scaling):
        return [grid.unit] * grid.ndim
    return ["day" if date else unit for unit, date in zip(frame.units, frame.dates, strict=True)]


def _with_map(source: Source, name: str, unit: str, pixels: Array, at_data: Array) -> Source:
    conditions, space = source.conditions, source.space
    refuse_repeated([*conditions.covariates, name])
    pixels = pixels.reshape(space.shape)
    if source.is_at_points and pixels.shape == source.data.shape:
        pixels = _padded(pixels, space)  # or it would pass for one value per datum
    covariates, units = {**conditions.covariates, name: pixels}, {**conditions.units, name: unit}
    conditions = replace(conditions, covariates=covariates, units=units)
    return replace(source, conditions=conditions, at_data={**source.at_data, name: at_data})


def _padded(line: Array, space: Space) -> Array:
    """Each pixel of the padding takes the value of the nearer end."""
    extra = space.domain_shape[0] - line.size
    if not extra:
        raise InputError("A map cannot be told from one value per datum here: change nside=.")
    return np.append(line, np.where(np.arange(extra) < extra / 2, line[-1], line[0]))
