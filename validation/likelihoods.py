"""Dry gauges, detection limits, outliers and the cost of counts, each judged on unseen truth.

python validation/likelihoods.py [dry limits outliers cost] [--runs N]
"""

import os
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from claims import Claim, folder_for, parser_for, with_error, write_claims, write_table

import pm_lognormal as pml

DATA = Path(os.environ.get("PM_LOGNORMAL_DATA", "../shared/data"))
SQUARE = pml.Grid((20, 20), periodic=False)
TRAIN, TEST = 120, 380
# Rain from a Gaussian field g that is dry below t. None of them is the model that is fitted.
RAIN = {
    "linear": lambda g, t: (g - t).clip(0),
    "squared": lambda g, t: (g - t).clip(0) ** 2,
    "log-normal": lambda g, t: (np.exp(g) - np.exp(t)).clip(0),
}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def matern(rng):
    """Places, and a field of unit variance there, drawn without this package."""
    xy = rng.uniform(size=(TRAIN + TEST, 2))
    r = np.linalg.norm(xy[:, None] - xy, axis=2) / 0.15
    covariance = (1 + r) * np.exp(-r) + 1e-8 * np.eye(len(xy))
    return xy, np.linalg.cholesky(covariance) @ rng.standard_normal(len(xy))


def gauges(kind, share, rng):
    if kind in RAIN:
        xy, g = matern(rng)
        g += 0.1 * rng.standard_normal(g.size)
        return xy, np.round(20 * RAIN[kind](g, np.quantile(g, share)), 1)
    table = rng.permutation(np.loadtxt(DATA / "points/sic_full.dat", delimiter=",", skiprows=6))
    xy, rain = table[:, 1:3] - table[:, 1:3].min(axis=0), table[:, 3]
    return xy / (1.001 * xy.max()), (rain - np.quantile(rain, share)).clip(0)


def held_out(xy, values, **arguments):
    problem = pml.Problem(SQUARE, values[:TRAIN], response=pml.Points(xy[:TRAIN]), **arguments)
    result = pml.fit(problem, draws=200)
    return pml.predict(result, xy[TRAIN:]), result.converged


def dry(runs, folder):
    swiss = ["Swiss rain, lowered"] if (DATA / "points/sic_full.dat").exists() else []
    if not swiss:
        print(f"Skipped the Swiss rain: it is not in {DATA}; set PM_LOGNORMAL_DATA.")
    rows, worst, lowest, converged = [], 0.0, np.inf, []
    for kind in [*RAIN, *swiss]:
        rows.append([kind])
        for share in (0.25, 0.4, 0.6):
            ratios = []
            for seed in range(runs):
                xy, rain = gauges(kind, share, np.random.default_rng([seed, round(100 * share)]))
                (ours, done), (plain, _) = (held_out(xy, rain, link=x) for x in ("exp", "identity"))
                ratios.append(rms(ours["mean"] - rain[TRAIN:]) / rms(plain["mean"] - rain[TRAIN:]))
                lowest = min(lowest, ours["mean"].min(), ours["lower"].min())
                converged.append(done)
            rows[-1].append(with_error(ratios))
            worst = max(worst, np.mean(ratios))
    write_table(folder / "dry.md", ("error over the identity link's", "25%", "40%", "60%"), rows)
    return [
        Claim("dry gauges: within 1.1 times the identity link", f"{worst:.2f}", worst <= 1.1),
        Claim("dry gauges: no negative rain", f"least {lowest:.2g}", lowest >= 0),
        Claim("dry gauges: all converge", f"{sum(converged)} of {len(converged)}", all(converged)),
    ]


def limits(runs, folder):
    """The field where it is below the limit, which 40% of the assays are."""
    ratios = {"censored": [], "the limit as the value": [], "those data dropped": []}
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        xy, g = matern(rng)
        assays = np.exp(g + 0.2 * rng.standard_normal(g.size) - 0.02)
        limit = np.quantile(assays, 0.4)
        below, low = assays < limit, np.exp(g[TRAIN:]) < limit
        ways = (
            (assays.clip(limit), -1 * below[:TRAIN]),
            (assays.clip(limit), None),
            (np.where(below, np.nan, assays), None),
        )
        for found, (values, side) in zip(ratios.values(), ways, strict=True):
            mean = held_out(xy, values, likelihood=pml.LogNormal(), censored=side)[0]["mean"]
            found.append(mean[low].mean() / np.exp(g[TRAIN:][low]).mean())
    rows = [(name, with_error(found)) for name, found in ratios.items()]
    write_table(folder / "limits.md", ("assays below the limit", "mean there over truth"), rows)
    bias, naive, _ = (abs(np.log(np.mean(found))) for found in ratios.values())
    return [Claim("censoring halves the bias, at least", rows[0][1], bias < naive / 2)]


def outliers(runs, folder):
    """5% of the data are off by 3 to 10 times the sd of the field. The noise level is inferred."""
    rows, worst = [], 0.0
    for link in ("exp", "identity"):
        for layout in ("120 points", "64² pixels"):
            errors = np.array([outlier_errors(link, layout, seed) for seed in range(runs)])
            ratios = errors[:, 1:] / errors[:, :1]
            rows.append((link, layout, *map(with_error, ratios.T)))
            worst = max(worst, ratios[:, 1].mean())
    header = ("link", "data", "Gaussian, over the error on clean data", "Student-t", "dof=2")
    write_table(folder / "outliers.md", header, rows)
    return [Claim("Student-t within 1.15 times the clean error", f"{worst:.2f}", worst <= 1.15)]


def outlier_errors(link, layout, seed):
    rng = np.random.default_rng(seed)
    if "points" in layout:
        xy, g = matern(rng)
    else:
        grid = pml.Grid((64, 64))
        g = pml.simulate(grid, lambda k: (1 + (k / 3) ** 2) ** -2, noise=1, seed=seed).log_field
    field = np.exp(0.5 * g / g.std()) if link == "exp" else g
    clean = field + 0.2 * field.std() * rng.standard_normal(field.shape)
    count = TRAIN if "points" in layout else field.size
    spoilt, at = clean.copy(), rng.choice(count, count // 20, replace=False)
    sign = 1 if link == "exp" else rng.choice([-1, 1], at.size)
    spoilt.flat[at] += sign * rng.uniform(3, 10, at.size) * field.std()

    def error(data, **arguments):
        if "points" in layout:
            return rms(held_out(xy, data, link=link, **arguments)[0]["mean"] - field[TRAIN:])
        result = pml.fit(pml.Problem(grid, data, link=link, **arguments), draws=4)
        return rms(result["field"]["mean"].values - field)

    robust = (error(spoilt, likelihood=pml.StudentT(dof=dof)) for dof in (4, 2))
    return error(clean), error(spoilt), *robust


def cost(size, folder):
    """Whole default fits of one field, in CPU seconds and peak bytes of arrays."""
    cases = {
        "Gaussian": {},
        "Poisson": {"likelihood": pml.Poisson(10.0)},
        "Poisson, with background": {"likelihood": pml.Poisson(10.0, 5.0)},
    }
    found = {}
    for name, arguments in cases.items():
        problem = pml.simulate("rough", size=size, **arguments).problem
        tracemalloc.start()
        start = time.process_time()
        assert pml.fit(problem).converged
        found[name] = time.process_time() - start, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    table = pd.DataFrame(found).T
    write_table(folder / "cost.md", (f"{size}²", "CPU s", "MB"), table.round(1).itertuples())
    ratios = (table / table.iloc[0]).iloc[1:].max()
    measured = "{:.2f} in time, {:.2f} in memory".format(*ratios)
    return [Claim("Poisson costs at most 1.5 times Gaussian", measured, ratios.max() <= 1.5)]


def main():
    parts = {"dry": dry, "limits": limits, "outliers": outliers, "cost": cost}
    parser = parser_for(__doc__, "likelihoods")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--size", type=int, default=256, help="pixels per axis, for the cost")
    arguments = parser.parse_args()
    runs, size = (2, 64) if arguments.quick else (arguments.runs, arguments.size)
    folder, claims = folder_for(arguments), []
    warnings.simplefilter("ignore", pml.FitWarning)
    for name in arguments.parts or parts:
        claims += parts[name](size if name == "cost" else runs, folder)
    write_claims(folder / "claims.md", claims)
    return 0 if all(claim.holds for claim in claims) else 1


if __name__ == "__main__":
    sys.exit(main())
