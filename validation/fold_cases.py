"""Three real sets of scattered data, their folds, and how a prediction of a fold is scored."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

DATA = Path(os.environ.get("PM_LOGNORMAL_DATA", Path(__file__).parents[2] / "shared" / "data"))
FOLDS = 10
_NODES = np.linspace(-6, 6, 4001)  # close enough to resolve 20,000 counts under a wide prediction


@dataclass(frozen=True)
class Case:
    file: str
    value: str
    likelihood: str
    exposure: str | None = None
    covariates: str | None = None
    censored: str | None = None

    def table(self):
        rows = pd.read_csv(DATA / self.file)
        return rows.assign(fold=np.random.default_rng(0).permutation(len(rows)) % FOLDS)

    def below(self, rows):
        return rows[self.censored].to_numpy(bool) if self.censored else np.zeros(len(rows), bool)


CASES = {
    "rongelap": Case("counts/rongelap.csv", "counts", "negative-binomial", exposure="time"),
    "meuse": Case("points/meuse.txt", "zinc", "lognormal", covariates="dist"),
    "missouri": Case("points/missouri_tcdd.csv", "tcdd", "lognormal", censored="censored"),
}


def log_density(case, rows, mean, sd, given):
    """Of each row, where s is Gaussian and `given(s)` is SciPy's distribution of the datum.

    A censored row counts with its probability of lying below its limit.
    """
    values = rows[case.value].to_numpy(float)[:, None]
    scatter = given(mean[:, None] + sd[:, None] * _NODES)
    if hasattr(scatter.dist, "pmf"):
        pointwise = scatter.logpmf(values)
    elif case.censored:
        pointwise = np.where(
            case.below(rows)[:, None], scatter.logcdf(values), scatter.logpdf(values)
        )
    else:
        pointwise = scatter.logpdf(values)
    return special.logsumexp(pointwise, b=special.softmax(stats.norm.logpdf(_NODES)), axis=1)


def scores(case, rows, log_densities, mean, lower, upper):
    """One row for each datum. The scores are losses: lower is better."""
    values, below = rows[case.value].to_numpy(float), case.below(rows)
    # A censored datum is known to miss its interval only if that lies above the limit.
    miss = (lower - values).clip(0) + np.where(below, 0, values - upper).clip(0)
    columns = {"log_score": -log_densities, "interval_score": upper - lower + 40 * miss}
    columns["squared_error"] = np.where(below, np.nan, (mean - values) ** 2)
    return pd.DataFrame(columns | {"inside": miss == 0, "lower": lower, "upper": upper}, rows.index)
