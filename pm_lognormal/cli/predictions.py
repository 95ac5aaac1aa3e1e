"""The places in a --predict file, and predictions.csv."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from ..arrays import Array
from ..errors import InputError
from ..io import warn
from ..io.csv_out import write_csv
from ..io.formats import read_table
from ..io.table import Column, Table, listing
from ..io.values import holds_dates, numbers
from ..result.predict import predict
from .options import Predicting, Reading
from .sources.columns import dialect_of, longitude_first
from .sources.source import Frame, Source


@dataclass(frozen=True)
class Sites:
    frame: Frame
    given: Array  # in the user's coordinates
    placed: Array  # in the space's; NaN where a row has no position


def read_sites(source: Source, reading: Reading, options: Predicting) -> Sites | None:
    """Read the places before the fit, so that a fault in them costs no time."""
    if options.predict is None:
        if options.predict_coords:
            raise InputError(
                "--predict-coords names the columns of a file: give it with --predict."
            )
        return None
    frame = source.frame
    table = read_table(options.predict, dialect_of(reading, of_data=False))
    columns = _columns(table, frame, options.predict_coords, reading.coords)
    if frame.angular:
        columns = longitude_first(columns)
    if [holds_dates(table, column) for column in columns] != list(frame.dates):
        form = "dates" if any(frame.dates) else "numbers"
        raise InputError(f"{table.path.name} must give its times as the data do, as {form}.")
    given = np.column_stack([numbers(table, column, coordinate=True) for column in columns])
    placed = frame.to_space(given)
    lost = ~np.isfinite(placed).all(axis=1)
    if lost.all():
        raise InputError(f"No row of {table.path.name} has a position.")
    if lost.any():
        warn(f"{lost.sum()} of the rows of {table.path.name} have no position, and stay blank.")
    return Sites(frame, given, placed)


def _columns(table: Table, frame: Frame, chosen: str | None, of_data: str | None) -> list[Column]:
    """The columns that the user names; else those named, or else numbered, as in the data."""
    present = {column.name.casefold(): column for column in table.columns if column.header}
    wanted = [name.casefold() for name in frame.names]
    columns = []
    if chosen:
        columns = table.select(chosen)
    elif all(name in present for name in wanted):
        columns = [present[name] for name in wanted]
    elif len(table.columns) == len(wanted) and not present.keys() & set(wanted):
        columns = table.columns
    elif of_data and of_data.replace(",", "").isdecimal():
        columns = table.select(of_data)
    if len(columns) != len(wanted):
        raise InputError(
            f"Name the columns of {table.path.name} that hold {', '.join(frame.names)} "
            f"with --predict-coords; {listing(table.columns)}."
        )
    return columns


def write_predictions(result: xr.DataTree, sites: Sites, folder: Path) -> Path:
    known = np.isfinite(sites.placed).all(axis=1)
    predicted = predict(result, sites.placed[known])
    columns = sites.frame.columns(sites.given)
    for name in ("mean", "sd", "lower", "upper"):
        values = np.full(known.size, np.nan)
        values[known] = predicted[name].data
        columns.append((name, values))
    write_csv(folder / "predictions.csv", columns)
    return folder / "predictions.csv"
