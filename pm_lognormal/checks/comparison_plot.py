"""One picture of a comparison: the shifts, the ratio of the error bars, the spectra, the noise."""

import re
import textwrap
from typing import Any, Protocol, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter

from ..arrays import Array
from ..plots.spectrum import label_spectrum
from ..plots.style import DATA, ESTIMATE, TRUTH, Labels, label, new_figure, show_dates
from ..result.intervals import draws, interval, moments, noise_name
from ..result.scatter import kind_of
from .engine_names import names_of

_MOST_DOTS, _SPECTRA = 5000, 60
_PEAK = {"color": "black", "ls": "--", "lw": 1.6}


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
    def noise(self) -> xr.Dataset | None: ...
    @property
    def verdict(self) -> str: ...


def draw_comparison(comparison: Compared, peak: xr.DataTree | None = None) -> Figure:
    """`peak` is the filter's fit of the same data, if the result is not that itself."""
    labels = Labels.of(comparison.result)
    rows = [["shift", "sd_ratio"]]
    rows += [["spectrum", "coverage"]] * (comparison.spectrum is not None)
    if comparison.noise is not None:
        rows.append(["noise", "noise"])
    heights = [{"shift": 2.8, "spectrum": 3.8, "noise": 2.2}[row[0]] for row in rows]
    sentences = re.split(r"(?<=\.) (?=[A-Z])", comparison.verdict)
    title = [line for sentence in sentences for line in textwrap.wrap(sentence, 150)]
    figure = new_figure(11, sum(heights) + 0.6 + 0.2 * len(title))
    axes = figure.subplot_mosaic(cast(Any, rows), height_ratios=heights)
    _draw_field(axes["shift"], axes["sd_ratio"], comparison, labels)
    if comparison.spectrum is not None:
        for name in ("spectrum", "coverage"):
            label_spectrum(axes[name], labels, comparison.spectrum["k"].data[1:])
        _draw_spectra(axes["spectrum"], comparison, peak)
        _draw_coverage(axes["coverage"], comparison)
    if comparison.noise is not None:
        _draw_noise(axes["noise"], comparison, labels, peak)
    figure.suptitle("\n".join(title), x=0.02, ha="left", fontsize=9, parse_math=False)
    return figure


def _draw_field(shift: Axes, ratio: Axes, comparison: Compared, labels: Labels) -> None:
    ours, theirs = names_of(comparison.result, comparison.reference)
    is_line, of = labels.is_line, labels.subject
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


def _draw_spectra(ax: Axes, comparison: Compared, peak: xr.DataTree | None) -> None:
    """All but the monopole."""
    result, reference = comparison.result, comparison.reference
    (ours, theirs), k = names_of(result, reference), result["spectrum/k"].data[1:]
    sampled = draws(reference, "spectrum")[..., 1:].reshape(-1, k.size)
    # A band may span a hundred decades where it is unconstrained; the curves must stay legible.
    centre = np.median(sampled, axis=0)
    floor, ceiling = max(centre.min(), centre.max() - 25) - 5, centre.max() + 5

    def power(log_power: Array) -> Array:
        return np.exp(log_power.clip(floor - 100, ceiling + 100))

    shown = sampled[:: -(-len(sampled) // _SPECTRA)]
    lines = ax.plot(k, power(shown).T, color=TRUTH, lw=0.5, alpha=0.4)
    lines[0].set_label(f"{len(shown)} draws of {theirs}")
    band = power(interval(result, "spectrum")[:, 1:])
    ax.fill_between(k, *band, color=ESTIMATE, alpha=0.2, lw=0, label=f"95% band of {ours}")
    for fit, style in _estimates(result, ours, peak):
        ax.plot(k, power(fit["spectrum/log_power"].data[1:]), **style)
    seen = np.vstack([power(shown), band])
    ax.set_ylim(max(seen.min() / 2, np.exp(floor)), min(2 * seen.max(), np.exp(ceiling)))
    ax.legend(loc="lower left", edgecolor="none", fontsize="small")


def _draw_noise(ax: Axes, comparison: Compared, labels: Labels, peak: xr.DataTree | None) -> None:
    result, reference = comparison.result, comparison.reference
    (ours, theirs), kind = names_of(result, reference), kind_of(result)
    sampled, ends = draws(reference, "noise").ravel(), interval(result, "noise")
    bins = np.exp(np.linspace(sampled.min(), sampled.max(), 61))
    ax.hist(np.exp(sampled), bins.tolist(), color=TRUTH, zorder=1.5, label=f"draws of {theirs}")
    ax.axvspan(*np.exp(ends), color=ESTIMATE, alpha=0.2, lw=0, label=f"95% interval of {ours}")
    for fit, style in _estimates(result, ours, peak):
        if noise_name(fit):
            ax.axvline(float(np.exp(moments(fit, "noise")[0])), **style)
    name = f"{kind.parameter}{' of the logarithm' * (kind.name == 'lognormal')}"
    unit = None if kind.needs_positive_signal else labels.data_unit
    ax.set(xscale="log", title="Noise", xlabel=label(name, unit), ylabel="draws")
    low, high = ax.get_xlim()
    if high < 100 * low:  # plain numbers, and enough of them
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else AutoLocator())
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(edgecolor="none", fontsize="small")


def _estimates(
    result: xr.DataTree, ours: str, peak: xr.DataTree | None
) -> list[tuple[xr.DataTree, dict[str, Any]]]:
    """The fits whose estimates are drawn, each with its style."""
    as_peak = _PEAK | {"label": "MAP (the filter)"}
    if result.attrs["method"] == "filter":
        return [(result, as_peak)]
    own = (result, {"color": ESTIMATE, "lw": 1.8, "label": ours})
    return [own] if peak is None else [own, (peak, as_peak)]


def _draw_coverage(ax: Axes, comparison: Compared) -> None:
    assert comparison.spectrum is not None
    ours, theirs = names_of(comparison.result, comparison.reference)
    k = comparison.spectrum["k"].data[1:]
    for name, ideal, style, text in (
        ("coverage", 0.95, "-", f"inside the interval of {ours} (ideal: 0.95)"),
        ("rank", 0.5, "--", "below its estimate (ideal: 0.5)"),
    ):
        ax.axhline(ideal, color=DATA, lw=0.8)
        ax.plot(k, comparison.spectrum[name].data[1:], style, color=ESTIMATE, label=text)
    ax.set(yscale="linear", ylim=(0, 1.02), ylabel="share")
    ax.set_title(f"Where the spectrum's posterior ({theirs}) lies")
    ax.legend(edgecolor="none", fontsize="small")
