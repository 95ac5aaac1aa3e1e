"""What all pictures share: the figure, the colours, and the user's own names and units."""

import io
import json
from dataclasses import dataclass

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

ESTIMATE = "#0072B2"
TRUTH = "#D55E00"
DATA = "#444444"
UNOBSERVED = "#DDDDDD"
Z95 = 1.959964  # half the width of a 95% interval, in standard deviations


class Picture(Figure):
    """A figure that a notebook shows even where pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return Picture(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.08))


def label(name: str, unit: str = "") -> str:
    """A name and its unit as literal text: Matplotlib would take $...$ for mathematics."""
    return " ".join((f"{name} [{unit}]" if unit else name).split()).replace("$", r"\$")


def per_length(unit: str) -> str:
    return f"cycles / {unit or 'unit length'}"


@dataclass(frozen=True)
class Labels:
    value: str
    spread: str
    axes: list[str]
    dates: list[bool]
    length_unit: str
    on_earth: bool

    @classmethod
    def of(cls, result: xr.DataTree, length_unit: str) -> "Labels":
        """The names that the command line stored in the result, or else plain ones."""
        stored = json.loads(result.attrs.get("labels", "{}"))
        unit = result.attrs.get("unit", "")
        dates = stored.get("dates") or [False] * result["field/mean"].ndim
        names = stored.get("axes") or "xyz"[: len(dates)]
        axes = [label(n, "" if d else length_unit) for n, d in zip(names, dates, strict=True)]
        logarithmic = result.attrs["link"] == "exp"
        spread = "sd of the log of the field" if logarithmic else label("sd", unit)
        value = label(stored.get("value") or "field", unit)
        return cls(value, spread, axes, dates, length_unit, stored.get("on_earth", False))
