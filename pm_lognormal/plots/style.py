"""What all pictures share: the figure, the colours, and the user's own names and units."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ..arrays import Array
from ..result.own_terms import provenance_of, space_of
from ..spaces.grid import Grid
from ..spaces.image_axes import ImageAxes

ESTIMATE = "#0072B2"
FITTED = "#56B4E9"  # light, to show on top of the data
TRUTH = "#D55E00"
DATA = "#444444"
UNOBSERVED = "#DDDDDD"


class Picture(Figure):
    """A figure that a notebook shows even where pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


class _Layout(ConstrainedLayoutEngine):
    def execute(self, fig: Figure) -> Any:
        # Maps of a fixed shape grow as they are laid out, and would push their labels off the page.
        super().execute(fig)
        return super().execute(fig)


def new_figure(width: float, height: float) -> Figure:
    return Picture(figsize=(width, height), layout=_Layout(w_pad=0.12, h_pad=0.08))


# Given the width and height that some panels need, the part of the figure that is theirs.
Canvas = Callable[[float, float], Any]


def show_dates(axis: Axis) -> None:
    axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axis.set_major_formatter(ConciseDateFormatter(locator))


def label(name: str, unit: str | None = None) -> str:
    """A name and its unit as literal text: Matplotlib would take $...$ for mathematics."""
    return " ".join((f"{name} [{unit}]" if unit else name).split()).replace("$", r"\$")


def per_length(unit: str | None) -> str:
    return f"cycles / {unit or 'unit length'}"


@dataclass(frozen=True)
class Labels:
    value: str
    data_unit: str
    subject: str  # what s is
    spread: str
    axes: list[str]
    dates: list[bool]
    factors: Array  # what is shown is the space's coordinate / factor + offset
    offsets: Array
    length_unit: str | None  # None on the sphere
    on_earth: bool
    east_left: bool
    upright: bool  # the first axis goes up the page, as the latitude of an array over lat and lon

    @property
    def is_line(self) -> bool:
        return self.length_unit is not None and len(self.axes) == 1

    def along_line(self, result: xr.DataTree) -> Array:
        """The pixel centres of a line, as they are shown."""
        return provenance_of(result).frame.pixel_centres(space_of(result))[:, 0]

    @classmethod
    def of(cls, result: xr.DataTree) -> "Labels":
        """The input's own names, or else plain ones."""
        provenance, length_unit = provenance_of(result), getattr(space_of(result), "unit", None)
        frame, unit = provenance.frame, result.attrs.get("unit", "")
        given, east_left = provenance.axis_labels, provenance.east_left
        factors, offsets = frame.factors, np.zeros(len(frame.names))
        if isinstance(frame.projection, ImageAxes):  # its world coordinates, unless it is turned
            if scales := frame.as_scales(cast(Grid, space_of(result))):
                factors, offsets = scales
                given, east_left = (), frame.east is not None and bool(frame.system)
            elif len(frame.names) == 1:
                given = ()
        names = given or frame.names
        units = [length_unit] * len(names) if given else frame.units
        axes = [
            label(n, None if d else u) for n, u, d in zip(names, units, frame.dates, strict=True)
        ]
        logarithmic = result.attrs["link"] == "exp"
        subject = "the log of the field" if logarithmic else "the field"
        swapped = frame.east == 1 or [name.lower() for name in frame.names] == ["y", "x"]
        return cls(
            value=label(provenance.name or "field", unit),
            data_unit=result.attrs.get("data_unit", ""),
            subject=subject,
            spread=f"sd of {subject}" if logarithmic else label("sd", unit),
            axes=axes,
            dates=list(frame.dates),
            factors=factors,
            offsets=offsets,
            length_unit=length_unit,
            on_earth=frame.on_earth,
            east_left=east_left,
            upright=swapped and not given,
        )
