"""A result in the input's own names and coordinates."""

import json
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from ..provenance import Provenance
from ..spaces.frames import Frame, Scaling, to_datetimes
from ..spaces.grid import Grid
from ..spaces.space import Space
from ..spaces.sphere import Sphere

_ON_PIXELS = ("field", "posterior")


def space_of(result: xr.DataTree) -> Space:
    arguments = json.loads(result.attrs["space"])
    return Sphere(**arguments) if arguments.pop("kind") == "sphere" else Grid(**arguments)


def provenance_of(result: xr.DataTree) -> Provenance:
    if "provenance" in result.attrs:
        return Provenance.from_json(result.attrs["provenance"])
    # Format 1 has only the space's coordinates, and the command line's labels for pictures.
    labels = json.loads(result.attrs.get("labels", "{}"))
    frame = Frame.of_space(space_of(result))
    frame = replace(
        frame, dates=labels.get("dates") or frame.dates, on_earth=labels.get("on_earth", False)
    )
    name, axes = labels.get("value", ""), labels.get("axes", ())
    return Provenance(frame, name, own_axes=False, axis_labels=axes, was_read=False)


def label_groups(groups: dict[str, xr.Dataset], space: Space, provenance: Provenance) -> None:
    """Give the groups over pixels the input's coordinates, and its dimensions if it has any."""
    coords = dict(provenance.coords) or _frame_coords(provenance.frame, space)
    taken = {str(name) for group in _ON_PIXELS for name in groups[group].variables}
    taken |= {"chain", "draw"}
    axes = _own_axes(provenance, space, coords)
    if axes:
        taken -= set(space.dims)
    else:
        coords = {name: x for name, x in coords.items() if name not in space.dims}
    names = dict(zip(coords, free_names(list(coords), taken), strict=True))
    dims = dict(zip(space.dims, [names[axis] for axis in axes] or space.dims, strict=True))
    for group in _ON_PIXELS:
        dataset = groups[group]
        if axes:
            dataset = _renamed(dataset.drop_vars(space.dims), dims)
        groups[group] = dataset.assign_coords(
            {
                names[name]: ([dims[str(dim)] for dim in x.dims], x.data, x.attrs)
                for name, x in coords.items()
                if x.ndim < 2 or group == "field"
            }
        )


def free_names(names: Sequence[str], taken: Collection[str]) -> list[str]:
    """The names, changed only where netCDF forbids them or something else has them."""
    free: list[str] = []
    for name in names:
        name = re.sub(r"[/\s]", "_", name).strip(".") or "_"
        while name in taken or name in free:
            name += "_"
        free.append(name)
    return free


def frame_variables(frame: Frame, own: Any, dims: Sequence[str]) -> list[xr.Variable]:
    """One for each coordinate, from positions along the last axis of `own`."""
    return [
        xr.Variable(dims, to_datetimes(own[..., i]))
        if is_date
        else xr.Variable(dims, own[..., i].copy(), {"units": unit} if unit else {})
        for i, (unit, is_date) in enumerate(zip(frame.units, frame.dates, strict=True))
    ]


def _frame_coords(frame: Frame, space: Space) -> dict[str, xr.Variable]:
    """Each coordinate at the pixel centres, over those axes alone along which it varies."""
    if frame == Frame.of_space(space):
        return {}
    own = frame.pixel_centres(space).reshape(*space.shape, -1)
    coords = {}
    for name, x in zip(frame.names, frame_variables(frame, own, space.dims), strict=True):
        coords[name] = x.isel({d: 0 for d in space.dims if (x == x.isel({d: 0})).all()})
    return coords


def _own_axes(provenance: Provenance, space: Space, coords: dict[str, xr.Variable]) -> list[str]:
    """The coordinates that can stand for the grid's axes: all of them, or none."""
    frame = provenance.frame
    curved = frame.east is not None and not isinstance(frame.projection, Scaling)
    if not (provenance.own_axes and isinstance(space, Grid)) or curved:
        return []
    along = [coords[name].dims if name in coords else () for name in frame.names]
    return list(frame.names) if along == [(dim,) for dim in space.dims] else []


def _renamed(dataset: xr.Dataset, dims: dict[str, str]) -> xr.Dataset:
    """xarray's own renaming refuses to swap two names, as for an array over y and x."""
    variables = {
        name: ([dims.get(str(dim), dim) for dim in x.dims], x.data, x.attrs)
        for name, x in dataset.data_vars.items()
    }
    return xr.Dataset(variables, dataset.coords, dataset.attrs)
