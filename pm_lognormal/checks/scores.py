"""What a campaign found: coverage with its standard errors, the rank tests, and a verdict."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr
from scipy import stats

from .uniformity import p_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RISK = 0.01  # that an exact method fails one of the rank tests; as much again for the coverage
_LEAST_RUNS = 20  # for a verdict: with fewer, the standard errors are themselves unreliable
_NEGLIGIBLE = 0.02  # in coverage; quantiles of a few hundred draws are off by half as much
_TRUTHS = {"prior": "the prior", "fitted": "the fitted spectrum", "given": "a given spectrum"}


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Print it for the table and the verdict, or call `plot`.

    `runs` holds each run's `coverage`, rms `error` and `histogram` of ranks for each part (field,
    gaps, spectrum, coefficients), the `rank` of each test quantity, the pixels' `log_sd`, CPU
    `seconds`, `converged`, `narrow_warning`, the `redraws` of its data, and any `failure`.
    """

    runs: xr.Dataset

    @property
    def from_prior(self) -> bool:
        """Whether the spectra were drawn from the prior, which the rank tests need."""
        return bool(self.runs.attrs["truth"] == "prior")

    @property
    def scored(self) -> xr.Dataset:
        """The runs that gave a result, converged or not."""
        return self.runs.isel(run=self.runs["failure"].values == "")

    @property
    def table(self) -> pd.DataFrame:
        """One row a part. Pixels of a field are correlated, so standard errors are over runs."""
        columns: dict[str, pd.Series] = {}
        for level in self.runs["level"].values:
            coverage = self.scored["coverage"].sel(level=level).to_pandas()
            columns |= {f"{level:.0%}": coverage.mean(), f"{level:.0%} se": coverage.sem()}
        return pd.DataFrame(columns | {"rms error": self.scored["error"].to_pandas().mean()})

    @property
    def p_values(self) -> pd.Series:
        """Of uniform ranks, for each quantity. Only truths from the prior must give those."""
        return self.scored["rank"].to_pandas().apply(lambda ranks: p_value(ranks.to_numpy()))

    @property
    def faults(self) -> list[str]:
        """What the runs show to be wrong, beyond chance."""
        excess, margin = self._excess_and_margin()
        faults = [
            f"the intervals of the {part} are too {size}"
            for size, wrong in (("narrow", excess < -margin), ("wide", excess > margin))
            for part in wrong["part"].values[wrong.any("level")]
        ]
        if self.from_prior:
            p_values = self.p_values
            if uneven := list(p_values.index[p_values < RISK / p_values.size]):
                faults.append(f"the ranks are not uniform ({'; '.join(uneven)})")
        return faults

    def _excess_and_margin(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The coverage over its nominal level, and how much of that chance may explain."""
        coverage = self.scored["coverage"]
        # Even an exact posterior need not cover one fixed spectrum at its nominal rate.
        if not self.from_prior:
            coverage = coverage.drop_sel(part="spectrum", errors="ignore")
        excess, count = coverage.mean("run") - coverage["level"], coverage.sizes["run"]
        limit = stats.t.isf(RISK / (2 * excess.size), count - 1)
        return excess, (limit * coverage.std("run", ddof=1) / count**0.5).clip(_NEGLIGIBLE)

    @property
    def holds(self) -> bool | None:
        """Whether no fault shows; None if fewer than 20 runs gave a result."""
        return None if self.scored.sizes["run"] < _LEAST_RUNS else not self.faults

    @property
    def verdict(self) -> str:
        if self.holds is None:
            return f"No verdict: it takes at least {_LEAST_RUNS} runs."
        if self.holds:
            margin = float(self._excess_and_margin()[1].sel(part="field").max())
            return f"The error bars hold, to the ±{margin:.2f} in coverage that these runs resolve."
        return f"The error bars do not hold: {', '.join(self.faults)}."

    @property
    def _heading(self) -> str:
        attrs = self.runs.attrs
        text = f"{attrs['method']}: {self.runs.sizes['run']} runs, "
        text += f"truths from {_TRUTHS[attrs['truth']]}"
        if attrs["noise_factor"] != 1:
            text += f", {attrs['noise_factor']:g} times the assumed noise"
        return text

    @property
    def _tally(self) -> str:
        """Everything that was out of the ordinary in the runs."""
        failures = [text for text in self.runs["failure"].values if text]
        counts = {
            "did not converge (included)": (self.scored["converged"] == 0).sum(),
            "warned of narrow error bars": self.scored["narrow_warning"].sum(),
            "extreme data sets were drawn again": self.runs["redraws"].sum(),
        }
        notes = [f"{int(count)} {text}" for text, count in counts.items() if count]
        if self.runs["converged"].all():
            notes.insert(0, "all converged")
        if failures:
            notes.append(f"{len(failures)} failed and have no score ({failures[0]})")
        return "; ".join(notes)

    def plot(self) -> "Figure":
        from .calibration_plot import draw_calibration

        p_values = self.p_values if self.from_prior else None
        lines = [f"{self._heading}; {self._tally}", self.verdict]
        return draw_calibration(self.scored, self.table, p_values, RISK, lines)

    def __repr__(self) -> str:
        lines = [
            self._heading,
            self.table.rename_axis(None).to_string(float_format="{:.3f}".format),
        ]
        if self.from_prior:
            p_values = self.p_values.rename_axis(None).to_string(float_format="{:.2g}".format)
            lines += ["p-values of uniform ranks:", p_values]
        seconds = float(self.scored["seconds"].median())
        return "\n".join([*lines, f"Runs: {seconds:.2g} CPU s each; {self._tally}.", self.verdict])
