"""Maps that have places of their own, and are looked up at those of a table's rows or its grid."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import scipy

from ...arrays import Array, unit_of
from ...errors import InputError
from ...spaces.frames import Frame
from ..axes import read_axes
from ..celestial import are_alike, system_of_card, turned
from ..fits import open_hdu
from ..formats import read_table
from ..geometry import image_frame
from ..grids.lookup import read_lattice
from ..image import Image, read_image
from ..keywords import Reading
from ..matching import angle_axes, directions, matching_columns, reordered, translated
from ..objects import as_table
from ..signatures import GRIDS, format_of
from ..sky import is_sky, read_sky
from ..table import Table, listing
from ..values import numbers

_MEND = "give the data and the map coordinates of one kind"
_SPARSEST = 16  # nodes of a lattice for each that is listed: scattered places give far more


@dataclass(frozen=True)
class Layer:
    name: str
    unit: str
    at: Callable[[Array], Array]  # from places in the frame's coordinates; NaN off the map
    axes: Sequence[Array] = ()  # the nodes, if it is a lattice in those coordinates


def split_path(text: str) -> tuple[Path, str | None]:
    """FILE, or FILE[PART], where a part is an HDU or columns."""
    match = None if Path(text).is_file() else re.fullmatch(r"(.+?)\[(.+)\]", text)
    return (Path(match[1]), match[2]) if match else (Path(text), None)


def form_of(given: Any) -> str:
    """One of image, sky and table."""
    if not isinstance(given, str):
        return "table"
    path, part = split_path(given)
    if (kind := format_of(path)) != "fits":
        return "image" if kind == "npy" else "table"
    with open_hdu(path) as hdu:
        return "sky" if is_sky(hdu) else "image" if hdu.is_image else "table"


def read_layers(given: Any, frame: Frame, reading: Reading) -> list[Layer]:
    """From a FITS image, a HEALPix map, a raster, a DataArray, or a table on a lattice."""
    if hasattr(given, "xindexes"):
        arrays = given.data_vars if hasattr(given, "data_vars") else {given.name or "map": given}
        rows = given.to_dataframe(*[] if hasattr(given, "data_vars") else arrays).reset_index()
        units = {name: unit_of(x) for name, x in (*arrays.items(), *given.coords.items())}
        table = as_table(rows, reading.dialect(), f"the {type(given).__name__}", units)
        return _lattices(table, ",".join(map(str, arrays)), frame)
    if not isinstance(given, str):
        return _lattices(as_table(given, reading.dialect()), None, frame)
    path, part = split_path(given)
    name = part or path.name.split(".")[0]
    if format_of(path) in GRIDS:
        grid = read_lattice(path, part, frame)
        at = partial(interpolated, grid.axes, grid.values)
        axes = grid.axes if grid.is_in_frame else ()
        return [Layer(grid.name, grid.unit, lambda own: at(grid.onto_axes(own)), axes)]
    if (form := form_of(given)) == "table":
        return _lattices(read_table(path, reading.dialect(of_data=False)), part, frame)
    if form == "sky":
        sky = read_sky(path, part)
        return [Layer(name, sky.unit, lambda own: sky.values[sky_pixels(own, frame, sky)])]
    image = read_image(path, part)
    lookup = partial(interpolated, [np.arange(n) for n in image.values.shape], image.values)
    return [Layer(name, image.unit, lambda own: lookup(image_pixels(own, frame, image)))]


def image_pixels(own: Array, frame: Frame, image: Image) -> Array:
    """Places as indices of an image. Without a WCS they are that already."""
    if image.values.ndim != own.shape[1]:
        raise InputError(f"An image of {image.values.ndim} axes is no map over {_axes(frame)}.")
    if (theirs := image_frame(image)) is None:
        return own
    return theirs.to_space(_in_frame(own, frame, theirs))


def sky_pixels(own: Array, frame: Frame, sky: Any) -> Array:
    theirs = Frame.plain(("lon", "lat"), "deg", east=0, system=system_of_card(sky.frame))
    return hp.ang2pix(sky.nside, *_in_frame(own, frame, theirs).T, lonlat=True)


def _in_frame(own: Array, frame: Frame, theirs: Frame) -> Array:
    """The data's places in the coordinates of a map, and in the order of its axes."""
    if theirs.east is not None and frame.east is None:
        raise InputError(
            f"A map of the sky cannot be looked up at {_axes(frame)}: "
            "name a longitude and a latitude with coords=, and pass lonlat=True."
        )
    ours, wanted = directions(frame), directions(theirs)
    by_name = all(wanted) and sorted(ours) == sorted(set(wanted))
    order = [ours.index(way) for way in wanted] if by_name else list(range(len(ours)))
    return translated(own[:, order], reordered(frame, order), theirs, "the data", _MEND)


def _axes(frame: Frame) -> str:
    return ", ".join(frame.names)


def _lattices(table: Table, chosen: str | None, frame: Frame) -> list[Layer]:
    """One for each column of values. Places alone are a map of ones."""
    if not (coords := matching_columns(table, frame)):
        raise InputError(
            f"As a map, {table.name} needs the columns {_axes(frame)}; {listing(table.columns)}."
        )
    places, theirs = read_axes(table, coords, angle_axes(frame))
    # The lattice is regular in its own celestial frame, so the places are turned to that.
    system = theirs.system if not are_alike(theirs.system, frame.system) else frame.system
    places = translated(places, theirs, replace(frame, system=system), table.name, _MEND)
    placed = np.isfinite(places).all(axis=1)
    axes, nodes = zip(*map(_lattice_axis, places[placed].T), strict=True)
    shape = [axis.size for axis in axes]
    if min(shape) < 2 or np.prod(shape, dtype=float) > _SPARSEST * placed.sum():
        raise InputError(f"As a map, {table.name} must have its places on a regular grid.")
    columns = [column for column in table.own_columns if column not in coords]
    found = [
        (column.name, column.unit, numbers(table, column))
        for column in (table.select(chosen) if chosen else columns)
    ]
    layers = []
    for name, unit, values in found or [("", "", np.ones(placed.size))]:
        lattice = np.full(shape, np.nan)
        lattice[nodes] = values[placed]
        lookup = partial(_on_lattice, frame, system, axes, lattice)
        layers.append(Layer(name, unit, lookup, axes if system == frame.system else ()))
    return layers


def _on_lattice(
    frame: Frame, system: str, axes: Sequence[Array], values: Array, own: Array
) -> Array:
    if angles := angle_axes(frame):
        own, east = own.copy(), angles[0]
        own[:, angles] = turned(own[:, angles], frame.system, system)
        own[:, east] -= 360 * np.round((own[:, east] - axes[east][[0, -1]].mean()) / 360)
    return interpolated(axes, values, own)


def _lattice_axis(positions: Array) -> tuple[Array, Array]:
    """The nodes, with any that an evenly spaced list leaves out, and which each position is."""
    nodes, which = np.unique(positions, return_inverse=True)
    if nodes.size > 2:
        steps = (nodes - nodes[0]) / np.diff(nodes).min()
        if np.abs(steps - steps.round()).max() < 0.02 and steps[-1] < _SPARSEST * nodes.size:
            count = round(steps[-1]) + 1
            return np.linspace(nodes[0], nodes[-1], count), steps.round().astype(int)[which]
    return nodes, which


def cell_edges(nodes: Array) -> Array:
    ends = 1.5 * nodes[[0, -1]] - 0.5 * nodes[[1, -2]]
    return np.concatenate([ends[:1], (nodes[1:] + nodes[:-1]) / 2, ends[1:]])


def interpolated(axes: Sequence[Array], values: Array, places: Array) -> Array:
    """Linear between the nodes that have a value; NaN in the cell of one that has none."""
    box = np.array([cell_edges(axis)[[0, -1]] for axis in axes]).T
    inside = ((places >= box[0]) & (places <= box[1])).all(axis=1)
    within = places[inside].clip(*np.array([axis[[0, -1]] for axis in axes]).T)
    known = np.isfinite(values)
    both = scipy.interpolate.RegularGridInterpolator(
        axes, np.stack([np.where(known, values, 0), known], axis=-1)
    )
    total, weight = both(within).T
    found = np.full(len(places), np.nan)
    found[inside] = total / np.where(both(within, "nearest")[:, 1], weight, np.nan)
    return found
