"""From data and keywords to a problem: `read_source(data, reading).problem(model)`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.nddata import CCDData

from ...errors import InputError
from ...labelled import aligned
from ..fits import open_hdu
from ..formats import read_table
from ..grids.cf import with_dates
from ..grids.reference import reference_of
from ..image import Image, array_image, ccd_image, read_image
from ..image_slices import sliced_image
from ..keywords import Reading
from ..multi_order import is_multi_order
from ..objects import as_table, is_table
from ..signatures import GRIDS, format_of
from ..sky import is_sky
from ..table import Table
from ..uvfits import EXPORT, is_uvfits
from .array_slices import sliced
from .beams import with_beams
from .covariates import with_trend
from .data_arrays import array_source, array_table, is_gridded, with_companions
from .events import event_source
from .globe import on_sphere_if_wide
from .grid_files import read_labelled, with_input_grid
from .maps import image_source, sky_source
from .noise import with_systematic
from .points import point_source
from .scatter import check_keywords, with_likelihood
from .selection import rows_where
from .sight_lines import sight_line_source
from .source import Source
from .visibilities import holds_visibilities, uvfits_source, visibility_source

_SKY = ("ordering", "mask_ordering", "noise_ordering")
_RADIO = ("field_of_view", "phase_unit", "sign")
_LINES = ("distance", "max_distance")
_TABLE = ("coords", "pixels", "lonlat", "nside", "sheet", "events", *_RADIO, *_LINES)
_NOT_GRID = tuple(name for name in _TABLE if name not in ("lonlat", "nside"))
_NOT_TABLE = (*_SKY, "periodic", "noise_beam")
_LOCAL = ("exposure", "background", "covariates", "events", "psf")
# A keyword that could have no effect shows that the data are not what their owner thinks.
_FOREIGN = {
    "a HEALPix map": (*_TABLE, "periodic", "psf", "where"),
    "a multi-order sky": (
        *(name for name in _TABLE if name != "nside"),
        *("ordering", "periodic", "psf", "where"),
    ),
    "an image": (*_NOT_GRID, *_SKY, "value"),
    "a regular grid": (*_NOT_GRID, *_SKY, "hdu"),
    "a NetCDF file or a raster": (*_SKY, "hdu", "sheet"),
    "a table": _NOT_TABLE,
    "a table of places": (*_RADIO, *_LINES, "psf"),
    "a table of events": (*_RADIO, *_LINES, "value", "censored"),
    "a table of visibilities": (*_LINES, *_LOCAL, "censored"),
    "a table of sight lines": (*_RADIO, *_LOCAL, "nside"),
    "a UVFITS file": (
        *(name for name in _TABLE if name not in ("pixels", "field_of_view")),
        *_NOT_TABLE,
        *_LOCAL,
        *("value", "mask", "flags", "hdu", "missing", "censored", "where"),
    ),
}


def read_source(data: Any, reading: Reading) -> Source:
    check_keywords(reading)
    is_path = isinstance(data, str | os.PathLike)
    source = (
        _from_file(Path(data).expanduser(), reading) if is_path else _from_object(data, reading)
    )
    units = {"data": source.unit, "exposure": source.conditions.exposure_unit}
    source = replace(source, provenance=replace(source.provenance, units=units))
    source = with_beams(with_systematic(source, reading.systematic), reading)
    return with_likelihood(with_trend(source) if reading.trend else source, reading)


def _from_file(path: Path, reading: Reading) -> Source:
    kind = _kind_of(path, reading)
    _refuse_foreign(reading, path.name, kind)
    if kind == "a NetCDF file or a raster":
        stored, reading, account = read_labelled(path, reading)
        source = _from_labelled(with_dates(stored), reading, path.name, account)
        return with_input_grid(source, stored)
    if kind == "a UVFITS file":
        return uvfits_source(path, reading)
    if kind in ("a HEALPix map", "a multi-order sky"):
        return sky_source(path, reading)
    if kind == "an image":
        return _from_image(read_image(path, reading.hdu), path.name, reading)
    return _from_table(read_table(path, reading.dialect()), reading)


def _kind_of(path: Path, reading: Reading) -> str:
    if path.is_dir() and (path.suffix.lower() == ".ms" or (path / "table.dat").exists()):
        raise InputError(f"{path.name} is a Measurement Set, which is not read: {EXPORT}.")
    kind = format_of(path)
    if kind in GRIDS:
        return "a NetCDF file or a raster"
    if kind == "npy":
        return "a HEALPix map" if reading.ordering else "an image"
    if kind == "fits":
        if is_uvfits(path):
            return "a UVFITS file"
        with open_hdu(path, reading.hdu) as hdu:
            if is_multi_order(hdu):
                return "a multi-order sky"
            if is_sky(hdu) or reading.ordering:
                return "a HEALPix map"
            if hdu.is_image:
                return "an image"
    return "a table"


def _from_object(data: Any, reading: Reading) -> Source:
    name = f"the {type(data).__name__}"
    if isinstance(data, xr.DataArray | xr.Dataset):
        return _from_labelled(data, reading, name)
    if is_table(data):
        _refuse_foreign(reading, name, "a table")
        matched = reading.with_arrays(
            lambda role, given: given if np.ndim(given) > 1 else aligned(given, data, role)
        )
        return _from_table(as_table(data, reading.dialect()), matched)
    if isinstance(data, CCDData):
        _refuse_foreign(reading, name, "an image")
        if reading.uncertainty is None and not reading.is_of_counts:
            reading = replace(reading, noise=data.uncertainty)
        return _from_image(ccd_image(data), name, reading)
    if not isinstance(data, np.ndarray | list):
        raise InputError(
            "read takes a path, a DataFrame, a DataArray, an Astropy Table, a CCDData or an array, "
            f"not a {type(data).__name__}."
        )
    _refuse_foreign(reading, "the array", "a HEALPix map" if reading.ordering else "an image")
    if reading.ordering:
        return sky_source(data, reading)
    return _from_image(array_image(data, "the array"), "the array", reading)


def _from_image(image: Image, name: str, reading: Reading) -> Source:
    image, account = sliced_image(image, reading.where, name) if reading.where else (image, "")
    source = on_sphere_if_wide(image_source(image, name, reading), reading)
    return source.noting("Slice", account) if account else source


def _from_labelled(
    data: xr.DataArray | xr.Dataset, reading: Reading, name: str, account: Sequence[str] = ()
) -> Source:
    """`account` is that of a slice already taken."""
    array, reading = with_companions(data, reading)
    if reading.where:
        array, reading, more = sliced(array, reading, data, name)
        account = [*account, *more]
    if is_gridded(array, reading):
        _refuse_foreign(reading, name, "a regular grid")
        source = on_sphere_if_wide(array_source(array, reading, name), reading)
    else:
        _refuse_foreign(reading, name, "a table")
        source = _from_table(*array_table(array, reading, name))
    source = replace(source, provenance=replace(source.provenance, reference=reference_of(array)))
    return source.noting("Slice", "; ".join(account)) if account else source


def _from_table(table: Table, reading: Reading) -> Source:
    table = rows_where(table, reading.where or ())
    if reading.events:
        kind, read = "a table of events", event_source
    elif reading.distance:
        kind, read = "a table of sight lines", sight_line_source
    elif holds_visibilities(table, reading):
        kind, read = "a table of visibilities", visibility_source
    else:
        kind, read = "a table of places", point_source
    _refuse_foreign(reading, table.name, kind)
    return read(table, reading)


def _refuse_foreign(reading: Reading, name: str, kind: str) -> None:
    for keyword in filter(reading.gives, _FOREIGN[kind]):
        raise InputError(f"{keyword}= does not apply: {name} is {kind}.")
