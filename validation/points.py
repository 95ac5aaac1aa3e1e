"""Scattered points: speed and held-out scores beside GPBoost.

    python validation/points.py [PART ...] [-o DIR]

speed      `read`, `fit` and `predict` on simulated points, and the whole command
real       SIC97, SIC2004 and the NOAA temperatures, on data that the fit did not see
simulated  coverage, and how often a stretch is found, on Matern fields

GPBoost is the extra `gpboost`. The files are looked for in PM_LOGNORMAL_DATA (default
../shared/data). The exit status is 1 if a claim fails.
"""

import itertools
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from claims import (
    Claim,
    folder_for,
    parse_choices,
    parser_for,
    with_error,
    write_claims,
    write_table,
)
from fold_cases import DATA
from gpboost_peer import COVARIANCES

import pm_lognormal as pml

_EXACT = 1000  # points, up to which GPBoost needs no Vecchia approximation


def matern(count, seed, lengths=(1.0, 1.0), noise=0.1):
    """Of smoothness 3/2, from waves whose vectors are Student's with 3 degrees of freedom."""
    rng = np.random.default_rng(seed)
    xy, waves = rng.random((count, 2)), 2000
    vectors = rng.normal(size=(waves, 2)) / np.sqrt(rng.chisquare(3, (waves, 1)) / 3) / 0.15
    phases, blocks = (
        rng.uniform(0, 2 * np.pi, waves),
        np.array_split(xy / lengths, count // 999 + 1),
    )
    s = np.concatenate([np.cos(x @ vectors.T + phases).sum(axis=1) for x in blocks])
    truth = np.exp(s / np.sqrt(2 * waves))
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "v": rng.normal(truth, noise)}), truth


def ours(seen, places, **keywords):
    result = pml.fit(pml.read(seen, coords=list(places), value="v", **keywords))
    found = pml.predict(result, places)
    return [found[name].values for name in ("mean", "lower", "upper")]


def gpboost(seen, places, covariance="Matern 3/2", of_log=False):
    from gpboost import GPModel

    (function, shape), values = COVARIANCES[covariance], seen["v"].to_numpy(float)
    vecchia = {"gp_approx": "vecchia", "num_neighbors": 20} if len(seen) > _EXACT else {}
    known = seen[list(places)].to_numpy(float)
    model = GPModel(gp_coords=known, cov_function=function, cov_fct_shape=shape, **vecchia)
    model.fit(np.log(values) if of_log else values, np.ones((len(seen), 1)))
    found = model.predict(
        gp_coords_pred=places.to_numpy(float), X_pred=np.ones((len(places), 1)), predict_var=True
    )
    mean, sd = found["mu"], np.sqrt(found["var"])
    bounds = [mean - 1.96 * sd, mean + 1.96 * sd]
    return np.exp([mean + sd**2 / 2, *bounds]) if of_log else [mean, *bounds]


def scored(method, seen, unseen, **keywords):
    """RMSE, the 95% interval's score and coverage, and the wall time."""
    start, values = time.perf_counter(), unseen["v"].to_numpy()
    mean, lower, upper = method(seen, unseen.drop(columns="v"), **keywords)
    miss = (lower - values).clip(0) + (values - upper).clip(0)
    scores = np.sqrt(np.mean((mean - values) ** 2)), np.mean(upper - lower + 40 * miss)
    return np.array([*scores, np.mean(miss == 0), time.perf_counter() - start])


def command(*words):
    start = time.perf_counter()
    line = [sys.executable, "-m", "pm_lognormal", *map(str, words), "--overwrite"]
    return subprocess.run(line).returncode, time.perf_counter() - start


def speed(folder):
    rows, warm = [], matern(60, 0)[0]
    for method in (ours, gpboost):  # neither pays for its imports
        scored(method, warm[:50], warm[50:])
    for count, seeds, most in ((260, 5, 20), (3000, 3, 1), (100_000, 1, 1)):
        tables = [matern(count + 1000, seed)[0] for seed in range(seeds)]
        mine, theirs = (
            np.mean([scored(method, x[:count], x[count:]) for x in tables], axis=0)
            for method in (ours, gpboost)
        )
        rows.append((count, *(f"{x:.4g}" for pair in zip(mine, theirs, strict=True) for x in pair)))
        ratio = mine[-1] / theirs[-1]
        yield Claim(
            f"{count:,} points: at most {most} times GPBoost's time", f"{ratio:.2f}", ratio <= most
        )
    write_table(folder / "speed.md", ("points", *_HEADER), rows)
    matern(260, 0)[0].to_csv(table := folder / "points.csv", index=False)
    seconds = np.median(
        [command("fit", table, "--predict", table, "-o", folder / "out")[1] for _ in range(3)]
    )
    yield Claim("260 points: the whole command in 5 s", f"{seconds:.1f} s", seconds <= 5)


_HEADER = [x for name in ("RMSE", "interval score", "inside", "s") for x in (name, "GPBoost")]


def splits():
    """The data that are seen, those that are not, and what `read` is told."""
    seen, gauges = (
        pd.read_csv(
            DATA / f"points/sic_{name}.dat", skiprows=6, names=["id", "x", "y", "v"], index_col=0
        )
        for name in ("obs", "full")
    )
    yield "SIC97", seen, gauges.drop(seen.index), {}
    parts = [pd.read_csv(DATA / f"points/sic2004_{name}.csv") for name in ("observed", "heldout")]
    for column in ("dayx", "joker"):
        yield f"SIC2004 {column}", *(x[["x", "y"]].assign(v=x[column]) for x in parts), {}
    days = pd.read_csv(DATA / "points/noaa_tmax_july1993.csv")
    days = days[["lon", "lat", "day"]].assign(v=days["z"]).sample(frac=1, random_state=0)
    yield "NOAA", days[412:], days[:412], {"link": "identity"}


def real(folder):
    rows = []
    for name, seen, unseen, keywords in splits():
        mine = scored(ours, seen, unseen, **keywords)
        settings = itertools.product(COVARIANCES, [False] if keywords else [False, True])
        tried = np.array(
            [scored(gpboost, seen, unseen, covariance=x, of_log=y) for x, y in settings]
        )
        theirs = [tried[:, 0].min(), *tried[tried[:, 1].argmin(), 1:]]
        rows.append((name, *(f"{x:.4g}" for pair in zip(mine, theirs, strict=True) for x in pair)))
        print(*rows[-1], file=sys.stderr)
    write_table(folder / "real.md", ("data", *_HEADER), rows)
    everything = pd.concat([seen, unseen])
    result = pml.fit(pml.read(everything, coords="lon,lat,day", link="identity"))
    error = result["held_out"].rmse ** 2
    print(result.stretch)
    yield Claim(
        "NOAA: a leave-one-out MSE a third under 7.47", f"{error:.2f}", error <= 7.47 * 2 / 3
    )


def simulated(folder, runs=100):
    for ratio in (1, 3):
        fits, inside = [], []
        for seed in range(runs):
            rows, truth = matern(350, seed, lengths=(ratio**0.5, ratio**-0.5))
            result = pml.fit(pml.read(rows[:150], pixels=4), draws=4)
            found = pml.predict(result, rows[["x", "y"]][150:])
            inside.append(
                np.mean(abs(found["log_mean"] - np.log(truth[150:])) < 1.96 * found["log_sd"])
            )
            fits.append(result.attrs)
        fits = pd.DataFrame(fits)
        yield Claim(
            f"ratio {ratio}: 95% intervals cover 90% of s or more",
            with_error(inside, 3),
            np.mean(inside) >= 0.9,
        )
        kept = fits["stretch_kept"].mean()
        if ratio == 1:
            yield Claim(
                "an isotropic field gets no stretch in 95%", f"{1 - kept:.0%}", kept <= 0.05
            )
            continue
        errors = fits["stretch_ratio"] - ratio, (fits["stretch_angle"] + 90) % 180 - 90
        for name, error in zip(("ratio", "angle"), errors, strict=True):
            near = np.mean(abs(error) < 2 * fits[f"stretch_{name}_sd"])
            yield Claim(
                f"the {name} is within 2 sd in 90%", f"{near:.0%}; {kept:.0%} kept", near >= 0.9
            )


PARTS = {part.__name__: part for part in (speed, real, simulated)}


def main(argv=None):
    arguments = parse_choices(parser_for(__doc__, "points"), argv, "part", PARTS)
    folder, claims = folder_for(arguments), []
    warnings.simplefilter("ignore", pml.FitWarning)
    for name in arguments.chosen or PARTS:
        if name == "real" and not (DATA / "points").exists():
            print(f"{name}: skipped, since there are no points in {DATA}")
        else:
            claims += PARTS[name](folder)
    write_claims(folder / f"claims-{'-'.join(arguments.chosen)}.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(int(not all(claim.holds for claim in main())))
