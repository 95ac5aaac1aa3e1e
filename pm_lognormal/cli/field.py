"""The reconstructed field, written in the form that the data came in."""

from pathlib import Path

import healpy as hp
import numpy as np
import xarray as xr

from ..arrays import Array
from ..io.csv_out import write_csv
from ..spaces.space import Space
from ..spaces.sphere import Sphere
from .sources.source import Source

_LAYERS = ("mean", "sd", "median", "log_mean", "log_sd")


def write_field(result: xr.DataTree, source: Source, folder: Path) -> Path:
    layers = [result["field"][name] for name in _LAYERS]
    if source.write_fits:
        path = folder / "field.fits"
        source.write_fits(path, {str(x.name): (x.data, x.attrs.get("units", "")) for x in layers})
    else:
        path = folder / "field.csv"
        centres = source.frame.from_space(_pixel_centres(source.space))
        write_csv(path, [*source.frame.columns(centres), *((str(x.name), x.data) for x in layers)])
    return path


def _pixel_centres(space: Space) -> Array:
    if isinstance(space, Sphere):
        return np.column_stack(hp.pix2ang(space.nside, np.arange(space.shape[0]), lonlat=True))
    axes = np.meshgrid(*(centres for _, centres, _ in space.coords().values()), indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])
