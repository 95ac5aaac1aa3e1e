"""Set one fit against another, usually the default against NUTS, and judge its error bars."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..arrays import Array
from ..errors import InputError
from ..result import kriging
from ..result.build import check_result
from ..result.coefficients import covariate_names
from ..result.intervals import NAMES, draws, interval, moments, noise_name
from .engine_names import names_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_RATIO, _MOST_RATIO, _LEAST_COVERAGE = 0.9, 1.25, 0.92  # for error bars to hold
# The posteriors of these are skewed, so a ratio of sds says little. Their intervals hold if they
# contain this share of the draws, and are at most so many times as wide as 99% of the draws.
_SKEWED, _LEAST_SHARE, _MOST_WIDTH = ("spectrum", "noise"), 0.9, 2.0
# The shift, and the sd ratio less one.
_AGREEMENT = {"field": (0.1, 0.05), "spectrum": (0.2, np.inf), "coefficients": (0.1, 0.05)}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Print it for the table and the verdict, or call `plot`.

    `field` (s in each pixel), `spectrum` (log P in each band; None if it was known, or if
    only one fit is on a grid), `coefficients` (None without covariates) and `noise` (the log of
    the likelihood's sd, scale or dispersion; None unless it was inferred) hold:

    shift: the estimate less the reference's mean, in the reference's sd.
    sd_ratio: the sd over the reference's.
    rank: the share of the reference's posterior below the estimate.
    coverage: the share of the reference's posterior inside the 95% interval.
    """

    result: xr.DataTree
    reference: xr.DataTree
    field: xr.Dataset
    spectrum: xr.Dataset | None
    coefficients: xr.Dataset | None = None
    noise: xr.Dataset | None = None

    @property
    def table(self) -> pd.DataFrame:
        """One row for each figure, one column for each part."""
        parts = {x: getattr(self, x) for x in ("field", "spectrum", "coefficients", "noise")}
        return pd.DataFrame({name: _figures(x) for name, x in parts.items() if x is not None})

    @property
    def holds(self) -> bool | None:
        """Whether every part's error bars hold; None unless the reference is converged NUTS."""
        if self.reference.attrs["method"] != "nuts" or self._unconverged():
            return None
        return all(self._judged(part)[0] == "hold" for part in self.table)

    @property
    def agrees(self) -> bool:
        """Within 0.1 sd and 5% of the sd in every pixel and coefficient; 0.2 sd in every log P."""
        return all(
            figures["largest shift (sd)"] <= _AGREEMENT[part][0]
            and figures["least sd ratio"] >= 1 - _AGREEMENT[part][1]
            and figures["largest sd ratio"] <= 1 + _AGREEMENT[part][1]
            for part, figures in self.table.to_dict().items()
            if part in _AGREEMENT
        )

    @property
    def verdict(self) -> str:
        part = self.reference.attrs.get("part")  # which `validate` records
        scope = f"Only a part was checked: {part}. " if part else ""
        ours, theirs = names_of(self.result, self.reference)
        if names := self._unconverged():
            return f"{scope}No verdict: {' and '.join(names)} did not converge."
        if self.holds is None:
            return (
                f"{ours[0].upper()}{ours[1:]} {'agrees' if self.agrees else 'does not agree'} with "
                f"{theirs}. Only NUTS as the reference can tell whether the error bars hold."
            )
        sentences = [
            "On the {}, the error bars of {} {}: {}.".format(name, ours, *self._judged(name))
            for name in self.table
        ]
        advice = "Doubt those of the whole too." if part else "Report the NUTS result."
        return scope + " ".join(sentences + [advice] * (not self.holds))

    def plot(self) -> "Figure":
        from .comparison_plot import draw_comparison

        return draw_comparison(self)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3f}".format)
        names = names_of(self.result, self.reference)
        return "{} against {}\n{}\n{}".format(*names, table, self.verdict)

    def _unconverged(self) -> list[str]:
        fits = self.result, self.reference
        named = zip(names_of(*fits), fits, strict=True)
        return [name for name, fit in named if not fit.attrs["converged"]]

    def _judged(self, part: str) -> tuple[str, str]:
        """What its error bars do, and the figures that show it."""
        figures = _figures(getattr(self, part))
        ratio, coverage = figures["median sd ratio"], figures["mean coverage of 95%"]
        # Rounded down, so that a share just under a bar does not read as the bar itself.
        share = f"{int(100 * coverage + 1e-9)}% of the posterior"
        shown = f"the 95% interval{' contains' if part == 'noise' else 's contain'} {share}"
        if part not in _SKEWED:
            return _judge(ratio, coverage), f"they are {ratio:.2f} of the sampled ones, and {shown}"
        if coverage < _LEAST_SHARE:
            return "miss too much", shown
        sampled = np.quantile(draws(self.reference, part), [0.005, 0.995], axis=(0, 1))
        width = np.median(np.ptp(interval(self.result, part), axis=0) / np.ptp(sampled, axis=0))
        if width > _MOST_WIDTH:
            return "are too wide", f"{shown}, in {width:.1f} times the width that holds 99%"
        return "hold", shown


def compare(result: xr.DataTree, reference: xr.DataTree) -> Comparison:
    """How far `result` lies from `reference`, a fit of the same data that is taken as the truth."""
    _check(result, reference)
    field = _contrast(result, reference, "field")
    spectrum = None
    inferred = all(fit["spectrum/log_power_sd"].data.all() for fit in (result, reference))
    if inferred and _same_kind_of_bands(result, reference):
        spectrum = _contrast(result, reference, "spectrum")
    coefficients = None
    if covariate_names(result) == covariate_names(reference) != []:
        coefficients = _contrast(result, reference, "coefficients")
    noise = None
    # A single draw has no sd.
    if noise_name(result) == noise_name(reference) != "" and moments(reference, "noise")[1]:
        noise = _contrast(result, reference, "noise")
    return Comparison(result, reference, field, spectrum, coefficients, noise)


def _contrast(result: xr.DataTree, reference: xr.DataTree, part: str) -> xr.Dataset:
    (estimate, our_sd), (mean, sd) = moments(result, part), moments(reference, part)

    def share_below(values: Array) -> Array:
        if reference.attrs["method"] == "nuts":
            return np.mean(draws(reference, part) < values, axis=(0, 1))
        return special.ndtr((values - mean) / sd)

    lower, upper = interval(result, part)
    figures = {
        "shift": (estimate - mean) / sd,
        "sd_ratio": our_sd / sd,
        "rank": share_below(estimate),
        "coverage": share_below(upper) - share_below(lower),
    }
    like: Any = result[part][NAMES[part][0]] if part in NAMES else xr.DataArray()
    return xr.Dataset({name: (like.dims, x) for name, x in figures.items()}, like.coords)


def _figures(part: xr.Dataset) -> dict[str, float]:
    shift, ratio, rank, coverage = (
        part[name].data for name in ("shift", "sd_ratio", "rank", "coverage")
    )
    return {
        "rms shift (sd)": np.sqrt(np.mean(shift**2)),
        "largest shift (sd)": np.abs(shift).max(),
        "median sd ratio": np.median(ratio),
        "least sd ratio": ratio.min(),
        "largest sd ratio": ratio.max(),
        "lowest rank of the estimate": rank.min(),
        "highest rank of the estimate": rank.max(),
        "mean coverage of 95%": coverage.mean(),
        "least coverage of 95%": coverage.min(),
    }


def _judge(ratio: float, coverage: float) -> str:
    if ratio < _LEAST_RATIO:
        return "are too narrow"
    if coverage < _LEAST_COVERAGE:
        return "miss too much"
    return "hold" if ratio <= _MOST_RATIO else "are too wide"


def _same_kind_of_bands(result: xr.DataTree, reference: xr.DataTree) -> bool:
    """Scattered points have bands of their own, unless an engine has put them on their grid."""
    return (kriging.GROUP in result.children) == (kriging.GROUP in reference.children)


def _check(result: Any, reference: Any) -> None:
    for fit in (result, reference):
        check_result(fit, "compare")
    for name in ("space", "link"):
        if result.attrs[name] != reference.attrs[name]:
            raise InputError(f"The two results cannot be compared: their {name}s differ.")
    bands = [("bands", "spectrum/k")] * _same_kind_of_bands(result, reference)
    for name, path in (("data", "observed_data/data"), *bands):
        if not np.array_equal(result[path].data, reference[path].data):
            raise InputError(f"The two results cannot be compared: their {name} differ.")
