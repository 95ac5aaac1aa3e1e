"""The field as FITS: on the pixels of the input image or sky, or as an interferometer's image."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import xarray as xr
from astropy.io import fits

from ..arrays import Array
from ..result.own_terms import space_of
from ..result.predict import at_points, checked_noise
from ..spaces.frames import Frame
from ..spaces.grid import Grid
from ..spaces.image_axes import ImageAxes
from .image import write_image
from .sky import write_sky

LAYERS = ("mean", "sd", "median", "log_mean", "log_sd")

Layers = dict[str, tuple[Array, str]]  # values and unit, by name


def write_field_fits(path: Path, result: xr.DataTree, form: Mapping[str, Any]) -> None:
    field = result["field"]
    units = {name: field[name].attrs.get("units", "") for name in LAYERS}
    layers = {name: (field[name].data, "" if unit == "1" else unit) for name, unit in units.items()}
    if form["kind"] == "sky":
        write_sky(path, layers, form["ordering"], form["frame"])
    elif form["kind"] == "image":
        if "frame" in form:
            layers = _from_sphere(result, layers, Frame.from_description(**form["frame"]), form)
        header = fits.Header.fromstring(form["header"])
        write_image(path, layers, header, form["shape"], form.get("tables", ""))
    else:
        grid = space_of(result)
        assert isinstance(grid, Grid)
        layers = _per_pixel(layers, grid.spacing.prod(), result.attrs)
        east_left = {name: (values[::-1], unit) for name, (values, unit) in layers.items()}
        write_image(path, east_left, _radio_header(grid, form["cards"]), grid.shape)


def _from_sphere(
    result: xr.DataTree, layers: Layers, frame: Frame, form: Mapping[str, Any]
) -> Layers:
    """At the centres of an all-sky image's pixels; NaN in those off the sky."""
    assert isinstance(frame.projection, ImageAxes)
    pixels = np.indices([n for n in form["shape"] if n > 1]).reshape(2, -1).T
    lonlat = frame.from_space(pixels * frame.projection.spacing)[:, :: -1 if frame.east else 1]
    known = np.abs(lonlat[:, 1]) <= 90
    found = at_points(result, lonlat[known], checked_noise(result, 0, known.sum(), False), {})
    images = {name: (np.full(known.size, np.nan), unit) for name, (_, unit) in layers.items()}
    for name, (values, _) in images.items():
        values[known] = found[name]
    return images


def _per_pixel(layers: Layers, area: float, attrs: Mapping[Any, Any]) -> Layers:
    unit = f"{attrs['data_unit']}/pixel" if attrs["data_unit"] else ""
    scaled = {name: (values * area, unit) for name, (values, _) in layers.items()}
    if attrs["link"] == "exp":
        scaled["log_mean"] = layers["log_mean"][0] + math.log(area), ""
        scaled["log_sd"] = layers["log_sd"]
    return scaled


def _radio_header(grid: Grid, cards: Mapping[str, Any] | None) -> fits.Header:
    """The sine projection about the phase centre, which is the middle of the grid."""
    degrees = u.Quantity(grid.spacing, grid.unit).to_value(u.deg) * [-1, 1]
    header = fits.Header()
    for axis, kind in enumerate(("RA---SIN", "DEC--SIN")):
        values = {"CTYPE": kind, "CUNIT": "deg", "CRVAL": 0.0, "CDELT": degrees[axis]}
        values["CRPIX"] = (grid.shape[axis] + 1) / 2
        header.update({f"{name}{axis + 1}": value for name, value in values.items()})
    header.update(cards or {})
    if "CRVAL1" not in (cards or {}):
        header.add_comment("The data do not state their phase centre, so it is put at 0, 0.")
    return header
