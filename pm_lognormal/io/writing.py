"""`write`: a result as files, the field in the form that the data came in."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from ..arrays import Array
from ..atomic import atomic_path
from ..errors import InputError
from ..plots.summary import plot
from ..responses.lines_of_sight import LinesOfSight
from ..result.build import check_result
from ..result.files import save
from ..result.intervals import interval
from ..result.own_terms import provenance_of, space_of
from ..spaces.frames import from_datetimes
from . import dates, predictions
from .csv_out import write_csv
from .field_fits import LAYERS, write_field_fits
from .folder import RESULT_FILES, claim_folder, remove_stale
from .grids.field_out import check_writable, input_grid, write_field_grid
from .places import Places, read_places

_SPECTRUM = ("k", "modes", "power", "log_power", "log_power_sd")
_PREDICTED = ("mean", "sd", "lower", "upper", "expected", "exposure")
_COEFFICIENTS = ("covariate", "mean", "sd", "centre", "unit")


def write(
    result: xr.DataTree,
    folder: str | os.PathLike[str],
    *,
    predict: Any = None,
    predict_coords: Any = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the files of `pm-lognormal fit` to a folder, and return their paths.

    They are result.nc, spectrum.csv, summary.png, the field in the form of the data (field.fits,
    field.nc, field.tif or field.csv), and with covariates coefficients.csv.
    With places to `predict`, as for that function, there is also predictions.csv.
    An earlier result in the folder is replaced only with `overwrite`.
    """
    check_result(result, "write")
    folder, places = Path(folder).expanduser(), predict
    if predict is None and predict_coords:
        raise InputError("predict_coords= names the columns of a table: give it with predict=.")
    if not (predict is None or isinstance(predict, Places | LinesOfSight)):
        places = read_places(predict, predict_coords, space_of(result), provenance_of(result))
    predicted = None if places is None else predictions.predict(result, places)
    check_writable(result)
    claim_folder(folder, RESULT_FILES, overwrite, [predict])
    written = [*write_summary(result, folder), *_write_field(result, folder)]
    if "coefficients" in result.children:
        written.append(folder / "coefficients.csv")
        write_csv(written[-1], [(n, result["coefficients"][n].data) for n in _COEFFICIENTS])
    if predicted is not None:
        written.append(_write_predictions(predicted, folder))
    remove_stale(folder, RESULT_FILES, written)
    return written


def write_summary(result: xr.DataTree, folder: Path, truth: Any = None) -> list[Path]:
    """Write the result, its spectrum and its picture, the most valuable first."""
    save(result, folder / "result.nc")
    band = zip(("log_power_lower", "log_power_upper"), interval(result, "spectrum"), strict=True)
    columns = [*((name, result["spectrum"][name].data) for name in _SPECTRUM), *band]
    write_csv(folder / "spectrum.csv", columns)
    picture = write_figure(plot(result, truth), folder / "summary.png")
    return [folder / "result.nc", folder / "spectrum.csv", picture]


def write_figure(figure: Any, path: Path) -> Path:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)
    return path


def _write_field(result: xr.DataTree, folder: Path) -> list[Path]:
    provenance, written = provenance_of(result), []
    form, frame = provenance.fits, provenance.frame
    if (grid := input_grid(result)) is not None:
        written.append(write_field_grid(result, grid, folder))
        if grid.attrs["on_pixels"]:
            return written
    if form:
        written.append(folder / "field.fits")
        write_field_fits(written[-1], result, form)
    if not form or (form["kind"] == "radio" and form["cards"] is None):  # the data were no FITS
        written.append(folder / "field.csv")
        centres = frame.pixel_centres(space_of(result)).T
        places = [
            (name, dates.to_text(values) if is_date else values)
            for name, is_date, values in zip(frame.names, frame.dates, centres, strict=True)
        ]
        write_csv(written[-1], [*places, *((n, result["field"][n].data) for n in LAYERS)])
    return written


def _write_predictions(predicted: xr.Dataset, folder: Path) -> Path:
    places = [(x.attrs["long_name"], _cells(x.values)) for x in predicted.coords.values()]
    values = [(name, predicted[name].data) for name in _PREDICTED if name in predicted]
    write_csv(folder / "predictions.csv", [*places, *values])
    return folder / "predictions.csv"


def _cells(values: Array) -> Array:
    return dates.to_text(from_datetimes(values)) if values.dtype.kind == "M" else values
