"""Maps that have places of their own, and are looked up at those of a table's rows or its grid."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.coordinates import SkyCoord
from scipy.interpolate import RegularGridInterpolator

from ...arrays import Array, unit_of
from ...errors import InputError
from ...spaces.frames import Frame
from ..fits import open_hdu
from ..formats import read_table
from ..grids.lookup import read_lattice
from ..image import Image, read_image
from ..keywords import Reading
from ..objects import as_table
from ..signatures import GRIDS, format_of
from ..sky import is_sky, read_sky
from ..table import Table, listing
from ..values import numbers

_SYSTEMS = {"icrs": r"ra.*|c|q|eq.*|icrs", "galactic": r"glon.*|l|g|gal.*"}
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
        units = {name: unit_of(array) for name, array in arrays.items()}
        table = as_table(rows, reading.dialect(), f"the {type(given).__name__}", units)
        return _lattices(table, ",".join(map(str, arrays)), frame)
    if not isinstance(given, str):
        return _lattices(as_table(given, reading.dialect()), None, frame)
    path, part = split_path(given)
    name = part or path.name.split(".")[0]
    if format_of(path) in GRIDS:
        grid = read_lattice(path, part, frame)
        at = partial(_interpolated, grid.axes, grid.values)
        axes = grid.axes if grid.is_in_frame else ()
        return [Layer(grid.name, grid.unit, lambda own: at(grid.onto_axes(own)), axes)]
    if (form := form_of(given)) == "table":
        return _lattices(read_table(path, reading.dialect(of_data=False)), part, frame)
    if form == "sky":
        sky = read_sky(path, part)
        return [Layer(name, sky.unit, lambda own: sky.values[sky_pixels(own, frame, sky)])]
    image = read_image(path, part)
    lookup = partial(_interpolated, [np.arange(n) for n in image.values.shape], image.values)
    return [Layer(name, image.unit, lambda own: lookup(image_pixels(own, frame, image)))]


def image_pixels(own: Array, frame: Frame, image: Image) -> Array:
    """Places as indices of an image. Without a WCS they are that already."""
    if image.values.ndim != own.shape[1]:
        raise InputError(f"An image of {image.values.ndim} axes is no map over {_axes(frame)}.")
    if (wcs := image.wcs()) is None:
        return own
    if wcs.has_celestial and wcs.naxis == 2:
        own = _in_system(own, frame, wcs.wcs.lngtyp)[:, :: 1 if wcs.wcs.lng == 0 else -1]
    return wcs.wcs_world2pix(own, 0)


def sky_pixels(own: Array, frame: Frame, sky: Any) -> Array:
    return hp.ang2pix(sky.nside, *_in_system(own, frame, sky.frame).T, lonlat=True)


def system_of(name: str) -> str | None:
    """From the name of a longitude, or from COORDSYS."""
    found = (key for key, names in _SYSTEMS.items() if re.fullmatch(names, name.strip().lower()))
    return next(found, None)


def _in_system(lonlat: Array, frame: Frame, name: str) -> Array:
    if frame.east is None:
        raise InputError(
            f"A map of the sky cannot be looked up at {_axes(frame)}: "
            "name a longitude and a latitude with coords=, and pass lonlat=True."
        )
    ours, theirs = system_of(frame.names[0]), system_of(name)
    if ours is None or theirs is None or ours == theirs:
        return lonlat
    turned = SkyCoord(*lonlat.T, unit="deg", frame=ours).transform_to(theirs).spherical
    return np.column_stack([turned.lon.deg, turned.lat.deg])


def _axes(frame: Frame) -> str:
    return ", ".join(frame.names)


def _lattices(table: Table, chosen: str | None, frame: Frame) -> list[Layer]:
    """One for each column of values. Places alone are a map of ones."""
    if not all(map(table.has, frame.names)):
        raise InputError(
            f"As a map, {table.name} needs the columns {_axes(frame)}; {listing(table.columns)}."
        )
    coords = [table[name] for name in frame.names]
    places = np.column_stack([numbers(table, column, coordinate=True) for column in coords])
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
        layers.append(Layer(name, unit, partial(_interpolated, axes, lattice), axes))
    return layers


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


def _interpolated(axes: Sequence[Array], values: Array, places: Array) -> Array:
    """Linear between the nodes that have a value; NaN in the cell of one that has none."""
    box = np.array([cell_edges(axis)[[0, -1]] for axis in axes]).T
    inside = ((places >= box[0]) & (places <= box[1])).all(axis=1)
    within = places[inside].clip(*np.array([axis[[0, -1]] for axis in axes]).T)
    known = np.isfinite(values)
    both = RegularGridInterpolator(axes, np.stack([np.where(known, values, 0), known], axis=-1))
    total, weight = both(within).T
    found = np.full(len(places), np.nan)
    found[inside] = total / np.where(both(within, "nearest")[:, 1], weight, np.nan)
    return found
