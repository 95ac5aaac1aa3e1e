"""The data that a result holds, and where they were taken."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..arrays import Array
from ..result.scatter import kind_of, stored_name
from .style import DATA, FITTED, Labels, label, per_length

_MOST_DOTS = 20_000
LIMITS = {-1: ("v", "upper limit"), 1: ("^", "lower limit")}  # by side: the marker, and its name


@dataclass(frozen=True)
class Observed:
    values: NDArray[Any]
    noise_sd: Array
    fitted: NDArray[Any]
    pixels: Array | None  # in the space's shape, with NaN where unobserved
    points: Array | None
    uv: Array | None
    lines: Array | None  # their starts, and their ends
    sides: Array  # -1 where the datum is an upper limit, +1 where it is a lower one
    counts: Array | None  # as pixels, where `values` are rates made from them
    in_proportion: bool  # the noise is log-normal

    @classmethod
    def of(cls, result: xr.DataTree) -> "Observed":
        constant, data = result["constant_data"], result["observed_data/data"].data
        values, fitted, sd = _as_signal(result)
        points, uv = (constant[n].data if n in constant else None for n in ("points", "uv"))
        pixels = counts = None
        if result.attrs["response"] in ("pixels", "beam"):
            pixels, raw = np.full((2, *result["field/mean"].shape), np.nan)
            pixels.flat[constant["index"].data], raw.flat[constant["index"].data] = values, data
            counts = raw if kind_of(result).is_discrete else None
        if uv is not None:  # the real parts are stored first, then the imaginary ones
            values, fitted = (x[: x.size // 2] + 1j * x[x.size // 2 :] for x in (values, fitted))
            uv = uv[: values.size]
        ends = [constant[name].data for name in ("line_start", "line_end") if name in constant]
        lines = np.array(ends) if ends else None
        sides = constant["censored"].data if "censored" in constant else np.zeros(values.size)
        in_proportion = kind_of(result).name == "lognormal"
        return cls(values, sd, fitted, pixels, points, uv, lines, sides, counts, in_proportion)

    @property
    def in_space(self) -> bool:
        """Whether each datum belongs to a place, and so can be drawn beside the field."""
        return self.uv is None and (self.pixels is not None or self.points is not None)


def _as_signal(result: xr.DataTree) -> tuple[Array, Array, Array]:
    """The data, their fit and their scatter in the field's units: counts become rates."""
    constant, kind = result["constant_data"], kind_of(result)
    data, fitted = result["observed_data/data"].data, constant["fitted"].data
    parameter = constant[stored_name(kind)].data if kind.parameter else np.zeros(data.size)
    if not kind.is_discrete:
        return data, fitted, parameter * (fitted if kind.name == "lognormal" else 1)
    exposure, background = constant["exposure"].data, constant["background"].data
    sd = np.sqrt(fitted * (1 + parameter * fitted))
    return (data - background) / exposure, (fitted - background) / exposure, sd / exposure


def draw_indirect(ax: Axes, observed: Observed, labels: Labels) -> None:
    """Data that have no place on the map, with what the reconstruction makes of them."""
    if observed.uv is not None:
        x: Array = np.linalg.norm(observed.uv.reshape(observed.values.size, -1), axis=1)
        names = label("baseline", per_length(labels.length_unit)), "amplitude"
    elif observed.lines is not None:
        x = np.linalg.norm(observed.lines[1] - observed.lines[0], axis=1)
        names = label("length of the sight line", labels.length_unit), "integral"
    else:
        x, names = np.arange(observed.values.size), ("datum", "value")
    part = np.abs if np.iscomplexobj(observed.values) else np.asarray
    shown = slice(None, None, -(-x.size // _MOST_DOTS))
    ax.plot(x[shown], part(observed.values[shown]), ".", color=DATA, ms=4, label="data")
    ax.plot(x[shown], part(observed.fitted[shown]), ".", color=FITTED, ms=2, label="fitted")
    ax.set(title="Data", xlabel=names[0], ylabel=label(names[1], labels.data_unit))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    corner: Any = "upper right" if observed.lines is None else "upper left"
    ax.legend(frameon=False, loc=corner, markerscale=2)


def draw_residuals(ax: Axes, observed: Observed) -> None:
    """How the data scatter round the fit, against what their errors say."""
    residuals = observed.values - observed.fitted
    parts = np.append(residuals.real, residuals.imag) if np.iscomplexobj(residuals) else residuals
    edges = np.linspace(-5, 5, 41)
    scores, name = parts / observed.noise_sd, "(data − fitted) / noise sd"
    if observed.in_proportion:
        sd = observed.noise_sd / observed.fitted
        scores = np.log(observed.values / observed.fitted) / sd + sd / 2
        name = "residual of the logarithm, in sd"
    ax.hist(scores.clip(-5, 5), edges.tolist(), density=True, color=FITTED, label="data")
    ax.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color=DATA, label="their noise")
    ax.set(title="Residuals", xlabel=name, yticks=[])
    ax.legend(frameon=False, loc="upper left")
