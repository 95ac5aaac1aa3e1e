"""The data that a result holds, and where they were taken."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ..arrays import Array
from .style import DATA, ESTIMATE, label, per_length


@dataclass(frozen=True)
class Observed:
    values: NDArray[Any]
    noise_sd: Array
    fitted: NDArray[Any]
    pixels: Array | None  # in the space's shape, with NaN where unobserved
    points: Array | None
    uv: Array | None

    @classmethod
    def of(cls, result: xr.DataTree) -> "Observed":
        constant, values = result["constant_data"], result["observed_data/data"].data
        points, uv = (constant[n].data if n in constant else None for n in ("points", "uv"))
        pixels = None
        if result.attrs["response"] in ("pixels", "beam"):
            pixels = np.full(result["field/mean"].shape, np.nan)
            pixels.flat[constant["index"].data] = values
        fitted = constant["fitted"].data
        if uv is not None:  # the real parts are stored first, then the imaginary ones
            values, fitted = (x[: x.size // 2] + 1j * x[x.size // 2 :] for x in (values, fitted))
            uv = uv[: values.size]
        return cls(values, constant["noise_sd"].data, fitted, pixels, points, uv)

    @property
    def in_space(self) -> bool:
        """Whether each datum belongs to a place, and so can be drawn beside the field."""
        return self.uv is None and (self.pixels is not None or self.points is not None)


def draw_indirect(ax: Axes, observed: Observed, length_unit: str | None) -> None:
    """Data that have no place on the map, with what the reconstruction makes of them."""
    if observed.uv is not None:
        x: Array = np.linalg.norm(observed.uv.reshape(observed.values.size, -1), axis=1)
        ax.set(xlabel=label("baseline", per_length(length_unit)), ylabel="amplitude")
    else:
        x = np.arange(observed.values.size)
        ax.set(xlabel="datum", ylabel="value")
    part = np.abs if np.iscomplexobj(observed.values) else np.asarray
    ax.plot(x, part(observed.values), ".", color=DATA, ms=4, label="data")
    ax.plot(x, part(observed.fitted), ".", color=ESTIMATE, ms=2, label="fitted")
    ax.set_title("Data")
    ax.legend(frameon=False, loc="upper right", markerscale=2)
