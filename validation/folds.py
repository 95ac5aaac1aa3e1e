"""Counts, assays and detection limits at scattered places, in 10 folds, against GPBoost.

    python validation/folds.py [CASE ...] [-o DIR]

GPBoost (the extra `gpboost`) is credited with the best of all its settings, chosen on the held-out
data themselves. Its scores are kept in the folder, and are used again. The files are looked for in
PM_LOGNORMAL_DATA (default ../shared/data). The exit status is 1 if a claim fails.
"""

import sys
import time
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from claims import Claim, folder_for, parse_choices, parser_for, with_error, write_claims
from fold_cases import CASES, DATA, FOLDS, log_density, scores
from gpboost_peer import all_scores
from scipy import stats

import pm_lognormal as pml


def fit(case, rows, **more):
    named = {"exposure": case.exposure, "covariates": case.covariates, "censored": case.censored}
    problem = pml.read(
        rows, coords=("x", "y"), value=case.value, likelihood=case.likelihood, **named, **more
    )
    return pml.fit(problem)


def scatter(result, predicted):
    """SciPy's distribution of a datum, as a function of s."""
    if result.likelihood == "lognormal":
        return lambda s: stats.lognorm(result.noise_sd, scale=np.exp(s - result.noise_sd**2 / 2))
    size, exposure = 1 / result.noise_dispersion, predicted["exposure"].data[:, None]
    return lambda s: stats.nbinom(size, size / (size + exposure * np.exp(s)))


def fold_scores(case, table, fold, **more):
    seen, unseen = table[table.fold != fold], table[table.fold == fold]
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pml.FitWarning)  # convergence is one of the claims
        result = fit(case, seen, **more)
        predicted = pml.predict(result, unseen)
    mean, sd, lower, upper = (predicted[n].data for n in ("log_mean", "log_sd", "lower", "upper"))
    densities = log_density(case, unseen, mean, sd, scatter(result, predicted))
    seconds = time.process_time() - start
    print(f"{case.file}, fold {fold + 1}: {seconds:.0f} s of CPU", file=sys.stderr, flush=True)
    mean = predicted["mean"].data * (predicted["exposure"].data if case.exposure else 1)
    found = scores(case, unseen, densities, mean, lower, upper)
    return found.assign(converged=result.converged, seconds=seconds)


def peer_scores(case, path):
    if not path.exists() and find_spec("gpboost"):
        all_scores(case).to_csv(path)
    return pd.read_csv(path, index_col=["setting", "row"]) if path.exists() else None


def claims_for(name, ours, theirs):
    inside = ours["inside"].mean()
    yield Claim(
        f"{name}: every fold converges", f"{ours['converged'].mean():.0%}", ours["converged"].all()
    )
    yield Claim(
        f"{name}: 90% to 98% inside the 95% interval", f"{inside:.1%}", 0.9 <= inside <= 0.98
    )
    if theirs is None:
        print(f"{name}: GPBoost is not installed, so there is no comparison.")
        return
    theirs, texts, wins = theirs[theirs.index.isin(ours.index, level="row")], [], []
    for score in ("log_score", "interval_score"):
        setting = theirs[score].groupby("setting").mean(skipna=False).idxmin()
        best = theirs[score][setting]
        wins.append(ours[score].mean() <= best.mean())
        texts.append(
            f"{score.replace('_', ' ')} {ours[score].mean():.4g} against {best.mean():.4g} "
            f"({setting}), a difference of {with_error(ours[score] - best, 3)}"
        )
    errors = (ours["squared_error"].mean(), theirs["squared_error"].groupby("setting").mean().min())
    texts.append("RMSE {:.4g} against {:.4g}".format(*np.sqrt(errors)))
    texts.append(f"{ours['seconds'].mean():.2g} against {theirs['seconds'][setting].mean():.2g} s")
    yield Claim(f"{name}: a score as low as GPBoost's best", "; ".join(texts), any(wins))


def main(argv=None):
    arguments = parse_choices(parser_for(__doc__, "folds"), argv, "case", CASES)
    folder, claims = folder_for(arguments), []
    more = {"pixels": 16, "stretch": None} if arguments.quick else {}
    for name in arguments.chosen or CASES:
        case = CASES[name]
        if not (DATA / case.file).exists():
            print(f"{name}: skipped, since {case.file} is not in {DATA}")
            continue
        table, folds = case.table(), range(1 if arguments.quick else FOLDS)
        ours = pd.concat([fold_scores(case, table, k, **more) for k in folds]).sort_index()
        ours.to_csv(folder / f"{name}.csv")
        theirs = None if arguments.quick else peer_scores(case, folder / f"{name}-gpboost.csv")
        claims += claims_for(name, ours, theirs)
        pml.write(fit(case, table, **more), folder / name, overwrite=True)
    write_claims(folder / "claims.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(int(not all(claim.holds for claim in main())))
