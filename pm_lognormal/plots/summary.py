"""One picture of a result: data, reconstruction, uncertainty and spectrum."""

import textwrap
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from ..errors import InputError
from ..result.build import check_result
from ..result.coefficients import covariate_names, held_at_centre
from ..simulation import Simulation
from .held_out import HEIGHT, draw_held_out
from .line import draw_line
from .maps import draw_maps
from .spectrum import draw_spectrum
from .style import TRUTH, Labels, label, new_figure


def plot(result: xr.DataTree, truth: Simulation | None = None) -> Figure:
    """Draw a result, and beside it the `truth` that `simulate` returned, if there is one.

    A notebook shows the figure by itself. In a script, call its `savefig`.
    """
    check_result(result, "plot")
    shape = result["field/mean"].shape
    if truth is not None and truth.field.shape != shape:
        raise InputError(f"The truth has the shape {truth.field.shape}, but the result {shape}.")
    labels = Labels.of(result)
    figure = new_figure(1, 1)

    def canvas(width: float, height: float) -> Any:
        if "held_out" not in result.children:
            figure.set_size_inches(width, height)
            return figure
        figure.set_size_inches(width, height + HEIGHT)
        return figure.subfigures(2, squeeze=False, height_ratios=[height, HEIGHT])[0, 0]

    ax = (draw_line if labels.is_line else draw_maps)(result, labels, truth, canvas)
    draw_spectrum(ax, result, labels, truth.spectrum if truth is not None else None)
    if figure.subfigs:  # last, so that the figure's first axes are the field's
        _draw_held_out(figure.subfigs[1], result)
    if covariate_names(result):
        figure.supxlabel(_coefficients(result, labels), fontsize="medium")
    if not result.attrs["converged"]:
        figure.suptitle("Not converged", color=TRUTH, weight="bold")
    return figure


def _draw_held_out(figure: Any, result: xr.DataTree) -> None:
    found, constants = result["held_out"].to_dataset(), result["constant_data"]
    if "censored" in constants:
        found["limit"] = constants["censored"]
    unit, caveat = (
        found["mean"].attrs.get("units", ""),
        " (unreliable)" * bool(found.attrs["doubt"]),
    )
    draw_held_out(figure.subplots(1, 2), result["observed_data/data"].data, found, unit, caveat)


def _coefficients(result: xr.DataTree, labels: Labels) -> str:
    found = result["coefficients"]
    rows = zip(covariate_names(result), found["mean"].data, found["sd"].data, strict=True)
    slopes = ", ".join(f"{name} {mean:.3g} \u00b1 {sd:.2g}" for name, mean, sd in rows)
    text = f"Slopes of {labels.subject}: {slopes}."
    if held := ", ".join(f"{name} = {x:.3g}" for name, x in held_at_centre(result).items()):
        text += f" The map is for {held}."
    return textwrap.fill(label(text), 120)
