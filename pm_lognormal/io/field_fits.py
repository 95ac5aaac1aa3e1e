"""The field as FITS: on the pixels of the input image or sky, or as an interferometer's image."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import xarray as xr
from astropy.io import fits

from ..arrays import Array
from ..result.own_terms import space_of
from ..spaces.grid import Grid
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
        write_image(path, layers, fits.Header.fromstring(form["header"]), form["shape"])
    else:
        grid = space_of(result)
        assert isinstance(grid, Grid)
        layers = _per_pixel(layers, grid.spacing.prod(), result.attrs)
        east_left = {name: (values[::-1], unit) for name, (values, unit) in layers.items()}
        write_image(path, east_left, _radio_header(grid, form["cards"]), grid.shape)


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
