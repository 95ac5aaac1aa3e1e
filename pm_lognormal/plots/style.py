"""What all pictures share: the figure, the colours, and the user's own names and units."""

import io
import json
from dataclasses import dataclass
from typing import Any

import xarray as xr
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ..result.build import space_of

ESTIMATE = "#0072B2"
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
    subject: str  # what s is
    spread: str
    axes: list[str]
    dates: list[bool]
    length_unit: str | None  # None on the sphere
    on_earth: bool

    @property
    def is_line(self) -> bool:
        return self.length_unit is not None and len(self.axes) == 1

    @classmethod
    def of(cls, result: xr.DataTree) -> "Labels":
        """The names that the command line stored in the result, or else plain ones."""
        stored = json.loads(result.attrs.get("labels", "{}"))
        unit, length_unit = result.attrs.get("unit", ""), getattr(space_of(result), "unit", None)
        dates = stored.get("dates") or [False] * result["field/mean"].ndim
        names = stored.get("axes") or "xyz"[: len(dates)]
        axes = [label(n, None if d else length_unit) for n, d in zip(names, dates, strict=True)]
        logarithmic = result.attrs["link"] == "exp"
        subject = "the log of the field" if logarithmic else "the field"
        spread = f"sd of {subject}" if logarithmic else label("sd", unit)
        value = label(stored.get("value") or "field", unit)
        return cls(value, subject, spread, axes, dates, length_unit, stored.get("on_earth", False))
