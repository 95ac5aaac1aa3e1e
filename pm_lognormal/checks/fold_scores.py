"""What a cross-validation found: its scores with their standard errors, and a verdict."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ..held_out.faults import FEWEST, faults
from ..held_out.records import scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_GROUPS = 50  # of folds, in the jackknife
_LABELS = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "interval_score": "95% interval score",
    "log_score": "log score (higher is better)",
    "coverage": "inside the 95% interval",
}


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Print it for the table and the verdict, or call `plot`.

    Over `datum`, `held_out` has the `data`, their `index` in the flattened input and their `fold`;
    the `mean`, `lower`, `upper`, `pit`, `log_density` and `crps` of their predictions; and `limit`,
    the side of a censored one. Over `run` it has each fold's `converged`, `seconds` and `failure`.
    """

    held_out: xr.Dataset

    @cached_property
    def scored(self) -> xr.Dataset:
        """The data whose fold gave a result, converged or not."""
        failed = self.held_out["failure"].values != ""
        return self.held_out.isel(datum=~failed[self.held_out["fold"].values])

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row a score. Neighbours err alike, so `se` is a jackknife's over the folds."""
        group = self.scored["fold"].values % _MOST_GROUPS
        left = pd.DataFrame(_scores(self.scored.isel(datum=group != g)) for g in np.unique(group))
        se = left.std(ddof=0) * np.sqrt(len(left) - 1)
        return pd.DataFrame({"value": _scores(self.scored), "se": se}).rename_axis("score")

    @cached_property
    def faults(self) -> list[str]:
        """What the data show to be wrong with the intervals, beyond chance."""
        found, blocked = self.scored, bool(self.held_out.attrs["blocks"])
        groups = found["fold"].values if blocked else None
        return [fault.text for fault in faults(found["pit"].values, found["mean"].values, groups)]

    @property
    def holds(self) -> bool | None:
        """Whether no fault shows; None if fewer than 20 data were scored."""
        return None if self.scored.sizes["datum"] < FEWEST else not self.faults

    @property
    def verdict(self) -> str:
        if self.holds is None:
            return f"No verdict: it takes at least {FEWEST} data."
        if self.holds:
            return "The intervals hold on data that the fits did not see."
        return f"The intervals do not hold: {'; '.join(self.faults)}."

    @property
    def _heading(self) -> str:
        sizes, attrs = self.held_out.sizes, self.held_out.attrs
        how = f"folds of blocks {attrs['blocks']} wide" if attrs["blocks"] else "random folds"
        unit = f", in {attrs['unit']}" if attrs["unit"] else ""
        return f"{attrs['method']}: {sizes['run']:,} {how}, {sizes['datum']:,} data{unit}"

    @property
    def _tally(self) -> str:
        failures = [text for text in self.held_out["failure"].values if text]
        unsettled = int((self.held_out["converged"] == 0).sum()) - len(failures)
        notes = [f"{unsettled} did NOT converge (included)"] if unsettled else []
        if failures:
            notes.append(f"{len(failures)} failed and have no score ({failures[0]})")
        return "; ".join(notes) or "all converged"

    def plot(self) -> "Figure":
        from ..plots.held_out import plot_folds

        return plot_folds(self.scored, [f"{self._heading}; {self._tally}", self.verdict])

    def __repr__(self) -> str:
        rows = [
            f"{label:<30}{self.table['value'][name]:>10.4g} ± {self.table['se'][name]:.2g}"
            for name, label in _LABELS.items()
        ]
        shares = np.histogram(self.scored["pit"], 10, (0, 1))[0] / self.scored.sizes["datum"]
        rows.append(f"PIT, % in each tenth: {' '.join(f'{100 * x:.0f}' for x in shares)}")
        seconds = float(self.held_out["seconds"].median())
        tally = f"Folds: {seconds:.2g} CPU s each; {self._tally}."
        return "\n".join([self._heading, *rows, tally, self.verdict])


def _scores(found: xr.Dataset) -> dict[str, float]:
    return scores(found["data"].values, found["limit"].values, found)
