"""Tables in which each row is one event. They are counted in pixels, within a window."""

from dataclasses import replace
from functools import partial
from typing import Any

import healpy as hp
import numpy as np

from ...arrays import Array, unit_of
from ...errors import InputError
from ...provenance import Provenance
from ...spaces.frames import Frame
from ...spaces.grid import Grid
from ...spaces.space import Space
from ..image import read_image
from ..keywords import Reading
from ..sky import read_sky
from ..table import Table
from . import gridding
from .columns import choose_coordinates, per_row
from .conditions import as_number, is_column, refuse_repeated
from .covariates import covariate_layers
from .globe import on_sphere_if_wide
from .layers import Layer, form_of, image_pixels, read_layers, sky_pixels, split_path
from .maps import image_source, sky_source
from .masks import screens
from .points import axis_labels, check_angles, locate_rows, space_for
from .source import Conditions, Source
from .usable import account, usable
from .window import Window, window_for

_AMOUNTS = ("exposure", "mask", "background")


def event_source(table: Table, reading: Reading) -> Source:
    given = {"mask": reading.mask, "flags": reading.flags}
    of_rows = {k: x for k, x in given.items() if is_column(table, x) or _is_per_row(x)}
    if reading.flags is not None and "flags" not in of_rows:
        raise InputError("With events=, flags= is a column; a map of the window is given as mask=.")
    selection = replace(reading, mask=of_rows.get("mask"))
    passed = screens(selection, partial(per_row, table, reading), np.zeros(len(table.lines)))
    reading = replace(reading, mask=None if "mask" in of_rows else reading.mask, flags=None)
    maps = [getattr(reading, role) for role in _AMOUNTS]
    maps += [covariate.given for covariate in reading.covariates or ()]
    maps = [given for given in maps if given is not None and as_number(given) is None]
    for given in maps:
        if _is_per_row(given) or is_column(table, given):
            raise InputError(
                "With events=, the exposure, the background and covariates must be maps, "
                "which are known also where there is no event."
            )
    form = form_of(maps[0]) if maps else "table"
    coords = choose_coordinates(table, reading)
    coords, own, frame = locate_rows(table, coords, reading)
    keep, _ = usable(np.zeros(len(own)), None, "events", passed, own)
    check_angles(table, coords, np.where(keep[:, None], own, np.nan), frame)
    if form == "table":
        source = _on_own_grid(own[keep], frame, reading)
    else:
        source = _on_pixels_of(maps[0], form, own[keep], frame, reading)

    counted = int(np.nansum(source.data))
    if not counted:
        raise InputError(f"None of the {keep.size:,} events lies in the window: check coords=.")
    lost = {
        **table.left_out,
        "masked or without a position": np.sum(~keep),
        "outside the window": keep.sum() - counted,
    }
    used = account(counted, lost, "events")
    summary = [("Read", f"{table.name}, over {', '.join(frame.names)}: {used}")]
    summary += source.provenance.summary[1:]
    return replace(source, provenance=replace(source.provenance, summary=summary))


def _is_per_row(given: Any) -> bool:
    return not hasattr(given, "xindexes") and np.ndim(given) == 1


def _on_pixels_of(given: str, form: str, own: Array, frame: Frame, reading: Reading) -> Source:
    """As the image, or the sky, of their counts would be read."""
    if reading.pixels or reading.nside:
        raise InputError(f"The events are counted in the pixels of {given}, which are fixed.")
    path, part = split_path(given)
    reading = replace(reading, coords=None, missing=None)
    if form == "sky":
        sky = read_sky(path, part)
        counts = np.bincount(sky_pixels(own, frame, sky), minlength=sky.values.size)
        source = sky_source(replace(sky, values=1.0 * counts, unit="", column=""), reading)
    else:
        image = read_image(path, part)
        edges = [np.arange(n + 1) - 0.5 for n in image.values.shape]
        counts = np.histogramdd(np.nan_to_num(image_pixels(own, frame, image), nan=-1), edges)[0]
        header = image.header and image.header.copy()
        if header:
            header.remove("BUNIT", ignore_missing=True)
        image = replace(image, values=counts, header=header, path=None)
        source = image_source(image, path.name, reading)
    known = [np.isfinite(values) for values in source.conditions.covariates.values()]
    inside = np.logical_and.reduce([np.isfinite(source.data), *known]) & (
        source.conditions.exposure != 0
    )
    source = replace(source, data=np.where(inside, source.data, np.nan))
    source = source.noting(
        "Window", f"{inside.sum():,} pixels of {path.name}; the map is per pixel"
    )
    return source if form == "sky" else on_sphere_if_wide(source, reading)


def _on_own_grid(own: Array, frame: Frame, reading: Reading) -> Source:
    """The field is then a density, and a pixel's exposure is its size within the window."""
    layers = {
        role: _one_layer(role, given, frame, reading)
        for role in _AMOUNTS
        if (given := getattr(reading, role)) is not None and as_number(given) is None
    }
    if "background" in layers:
        raise InputError("With events=, a map of the background is a FITS image, in counts.")
    covariates = covariate_layers(reading.covariates or [], frame, reading)
    refuse_repeated([layer.name for layer in covariates])
    usual, frame, about = space_for(own, frame, reading)
    window = window_for(
        own, frame, usual, layers.get("mask"), [*layers.values(), *covariates], reading
    )
    space, (size, measure) = window.space, _pixel_size(window.space, frame)

    exposure, unit = as_number(reading.exposure), unit_of(reading.exposure)
    level: Array | float = 1.0 if exposure is None else exposure
    if "exposure" in layers:
        level, unit = window.mean(layers["exposure"]), layers["exposure"].unit
    exposures = size * window.share * level
    counts = np.where(exposures > 0, _count(own[window.holds(own)], frame, window), np.nan)
    conditions = Conditions(
        exposures,
        (as_number(reading.background) or 0.0) * window.share,
        covariates={layer.name: window.mean(layer) for layer in covariates},
        exposure_unit=unit,
        units={layer.name: layer.unit for layer in covariates},
    )
    covered = f"{size * window.share.sum():.6g} {measure}".rstrip()
    provenance = Provenance(
        frame,
        "density of events",
        axis_labels=axis_labels(frame),
        keywords=reading.for_places(),
        pixel_size=size,
        summary=[
            ("Read", ""),
            ("Map", gridding.describe_space(space) + about),
            ("Window", f"{window.origin}, of size {covered}"),
        ],
    )
    per = measure or ("unit" if space.ndim == 1 else ("area", "volume")[space.ndim - 2])
    return Source(space, counts, None, provenance, unit=f"events / {per}", conditions=conditions)


def _one_layer(role: str, given: Any, frame: Frame, reading: Reading) -> Layer:
    first, *others = layers = read_layers(given, frame, reading)
    if others:
        names = ", ".join(repr(layer.name) for layer in layers)
        raise InputError(f"The map for {role}= holds {names}: choose one, as FILE[{first.name}].")
    return first


def _pixel_size(space: Space, frame: Frame) -> tuple[float, str]:
    if isinstance(space, Grid):
        power = str(space.ndim) if space.unit and space.ndim > 1 else ""
        return float(space.spacing.prod()), space.unit + power
    radius, unit = (gridding.EARTH_RADIUS, "km2") if frame.on_earth else (np.degrees(1), "deg2")
    return float(4 * np.pi * radius**2 / space.shape[0]), unit


def _count(own: Array, frame: Frame, window: Window) -> Array:
    space = window.space
    if isinstance(space, Grid):
        pixels = ((frame.to_space(own) - space.origin) / space.spacing).astype(int)
        flat = np.ravel_multi_index(tuple(pixels.T), space.shape, mode="clip")
    else:
        flat = hp.ang2pix(hp.npix2nside(space.shape[0]), *own.T, lonlat=True)
    return np.bincount(flat, minlength=np.prod(space.shape)).reshape(space.shape)
