"""Set one fit against another, usually the filter against NUTS, and judge its error bars."""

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
from ..result.intervals import NAMES, interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_RATIO, _MOST_RATIO, _LEAST_COVERAGE = 0.9, 1.25, 0.92  # for error bars to hold
# The shift, and the sd ratio less one.
_AGREEMENT = {"field": (0.1, 0.05), "spectrum": (0.2, np.inf), "coefficients": (0.1, 0.05)}
_NAMES = {"filter": "the filter", "marginal": "marginal", "advi": "ADVI", "nuts": "NUTS"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Print it for the table and the verdict, or call `plot`.

    `field` (s in each pixel), `spectrum` (log P in each band; None if it was known, or if
    only one fit is on a grid) and
    `coefficients` (None without covariates) hold:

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

    @property
    def _names(self) -> tuple[str, str]:
        ours, theirs = (_NAMES[fit.attrs["method"]] for fit in (self.result, self.reference))
        return ours, "the reference" if theirs == ours else theirs

    @property
    def table(self) -> pd.DataFrame:
        """One row for each figure, one column for each part."""
        parts = {"field": self.field, "spectrum": self.spectrum, "coefficients": self.coefficients}
        return pd.DataFrame({name: _figures(x) for name, x in parts.items() if x is not None})

    @property
    def holds(self) -> bool | None:
        """Whether the field's error bars hold; None unless the reference is converged NUTS."""
        if self.reference.attrs["method"] != "nuts" or self._unconverged():
            return None
        return _judge(self.table["field"]) == "hold"

    @property
    def agrees(self) -> bool:
        """Within 0.1 sd and 5% of the sd in every pixel and coefficient; 0.2 sd in every log P."""
        return all(
            figures["largest shift (sd)"] <= _AGREEMENT[part][0]
            and figures["least sd ratio"] >= 1 - _AGREEMENT[part][1]
            and figures["largest sd ratio"] <= 1 + _AGREEMENT[part][1]
            for part, figures in self.table.to_dict().items()
        )

    @property
    def verdict(self) -> str:
        ours, theirs = self._names
        if names := self._unconverged():
            return f"No verdict: {' and '.join(names)} did not converge."
        if self.holds is None:
            return (
                f"{ours[0].upper()}{ours[1:]} {'agrees' if self.agrees else 'does not agree'} with "
                f"{theirs}. Only NUTS as the reference can tell whether the error bars hold."
            )
        sentences = [
            f"On the {part}, the error bars of {ours} {_judge(figures)}: they are "
            f"{figures['median sd ratio']:.2f} of the sampled ones, and the 95% intervals contain "
            f"{figures['mean coverage of 95%']:.0%} of the posterior."
            for part, figures in self.table.items()
        ]
        return " ".join(sentences + ["Report the NUTS result."] * (not self.holds))

    def plot(self) -> "Figure":
        from .comparison_plot import draw_comparison

        return draw_comparison(self, *self._names)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3f}".format)
        return "{} against {}\n{}\n{}".format(*self._names, table, self.verdict)

    def _unconverged(self) -> list[str]:
        fits = zip(self._names, (self.result, self.reference), strict=True)
        return [name for name, fit in fits if not fit.attrs["converged"]]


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
    return Comparison(result, reference, field, spectrum, coefficients)


def _contrast(result: xr.DataTree, reference: xr.DataTree, group: str) -> xr.Dataset:
    ours, theirs, (mean, sd, draws) = result[group], reference[group], NAMES[group]

    def share_below(values: Array) -> Array:
        if reference.attrs["method"] == "nuts":
            return np.mean(reference["posterior"][draws].data < values, axis=(0, 1))
        return special.ndtr((values - theirs[mean].data) / theirs[sd].data)

    lower, upper = interval(result, group)
    figures = {
        "shift": (ours[mean].data - theirs[mean].data) / theirs[sd].data,
        "sd_ratio": ours[sd].data / theirs[sd].data,
        "rank": share_below(ours[mean].data),
        "coverage": share_below(upper) - share_below(lower),
    }
    return xr.Dataset(
        {name: (ours[mean].dims, x) for name, x in figures.items()}, ours[mean].coords
    )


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


def _judge(figures: Any) -> str:
    if figures["median sd ratio"] < _LEAST_RATIO:
        return "are too narrow"
    if figures["mean coverage of 95%"] < _LEAST_COVERAGE:
        return "miss too much"
    return "hold" if figures["median sd ratio"] <= _MOST_RATIO else "are too wide"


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
