"""One picture of a comparison: the shifts, the ratio of the error bars, and the two spectra."""

import textwrap
from typing import Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..plots.spectrum import label_spectrum
from ..plots.style import DATA, ESTIMATE, TRUTH, Labels, new_figure, show_dates
from ..result.intervals import interval

_MOST_DOTS = 5000


class Compared(Protocol):
    """What is drawn of a `Comparison`."""

    @property
    def result(self) -> xr.DataTree: ...
    @property
    def reference(self) -> xr.DataTree: ...
    @property
    def field(self) -> xr.Dataset: ...
    @property
    def spectrum(self) -> xr.Dataset | None: ...
    @property
    def verdict(self) -> str: ...


def draw_comparison(comparison: Compared, ours: str, theirs: str) -> Figure:
    """`ours` and `theirs` are the names of the result and of the reference."""
    labels = Labels.of(comparison.result)
    is_line, of = labels.is_line, labels.subject
    figure = new_figure(11, 7.5)
    (shift, spectrum), (ratio, coverage) = figure.subplots(2, 2)

    # A line is drawn along itself. Maps go by the field's level, which is what decides the skew.
    level = comparison.reference["field/log_mean"]
    x = labels.along_line(comparison.result) if is_line else level.data.ravel()
    shown = slice(None, None, -(-x.size // _MOST_DOTS))
    axis = labels.axes[0] if is_line else f"{of} ({theirs})"
    panels = (
        (shift, "shift", 0, f"Mean of {of}", f"({ours} − {theirs}) / sd"),
        (ratio, "sd_ratio", 1, "Width of its error bars", f"sd, {ours} / {theirs}"),
    )
    for ax, name, ideal, title, ylabel in panels:
        values = comparison.field[name].data.ravel()
        ax.axhline(ideal, color=DATA, lw=0.8)
        ax.plot(x[shown], values[shown], "-" if is_line else ".", color=ESTIMATE, ms=2)
        reach = 1.15 * max(0.2, np.abs(values - ideal).max())
        ax.set(title=title, xlabel=axis, ylabel=ylabel, ylim=(ideal - reach, ideal + reach))
        if is_line and labels.dates[0]:
            show_dates(ax.xaxis)
    ratio.set_ylim(bottom=max(0, ratio.get_ylim()[0]))

    if comparison.spectrum is None:
        figure.delaxes(spectrum)
        figure.delaxes(coverage)
        for row, ax in enumerate((shift, ratio)):
            ax.set_subplotspec(ax.get_gridspec()[row, :])
    else:
        for ax in (spectrum, coverage):
            label_spectrum(ax, labels, comparison.spectrum["k"].data[1:])
        _draw_spectra(spectrum, coverage, comparison, ours, theirs)
    figure.suptitle(textwrap.fill(comparison.verdict, 125), fontsize="medium")
    return figure


def _draw_spectra(ax: Axes, below: Axes, comparison: Compared, ours: str, theirs: str) -> None:
    """All but the monopole."""
    assert comparison.spectrum is not None
    k = comparison.spectrum["k"].data[1:]
    fits = ((comparison.reference, theirs, TRUTH), (comparison.result, ours, ESTIMATE))
    # A band may span a hundred decades where it is unconstrained; the curves must stay legible.
    centre = comparison.reference["spectrum/log_power"].data[1:]
    limits = centre.min() - 7, centre.max() + 7
    for fit, name, colour in fits:
        band = np.exp(interval(fit, "spectrum")[:, 1:].clip(*limits))
        ax.fill_between(k, *band, color=colour, alpha=0.22, lw=0)
        curve = np.exp(fit["spectrum/log_power"].data[1:].clip(*limits))
        ax.plot(k, curve, color=colour, label=name)
    ax.set_title("Power spectrum, with 95% intervals")
    ax.legend(frameon=False, loc="lower left")

    for name, ideal, style, text in (
        ("coverage", 0.95, "-", f"inside the interval of {ours} (ideal: 0.95)"),
        ("rank", 0.5, "--", "below its estimate (ideal: 0.5)"),
    ):
        below.axhline(ideal, color=DATA, lw=0.8)
        below.plot(k, comparison.spectrum[name].data[1:], style, color=ESTIMATE, label=text)
    below.set(yscale="linear", ylim=(0, 1.02), ylabel="share")
    below.set_title(f"Where the spectrum's posterior ({theirs}) lies")
    below.legend(frameon=False, loc="lower left")
