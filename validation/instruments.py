"""Do the default's error bars hold behind a beam, an interferometer and lines of sight?

    python validation/instruments.py [coverage] [nuts] [solvers] [--quick] [-o DIR]

Finished runs are kept and used again: delete the folder to start afresh after changing the code.
The exit status is 1 if a target is missed.
"""

import sys
import warnings
from functools import partial

import numpy as np
from claims import (
    Claim,
    folder_for,
    mean_and_error,
    parse_choices,
    parser_for,
    with_error,
    write_claims,
)
from engines import problem_of
from instrument_cases import simulation
from joblib import Memory

import pm_lognormal as pml

# Kind, size, factor on the noise, runs, and how many of those the filter fits too.
COVERAGE = [
    ("line", 100, 1, 200, 20),
    ("line", 100, 20, 200, 20),
    ("beam", 64, 1, 10, 2),
    ("beam", 64, 20, 10, 2),
    ("array", 64, 1, 10, 0),
    ("array", 64, 20, 10, 2),
    ("lines", 64, 1, 10, 0),
    ("lines", 64, 20, 10, 2),
    ("sky", 32, 1, 10, 2),
]
SMALL = ("blurred", "beam", "interferometer", "lines")


def small_problem(name):
    """NUTS converges only on few pixels at a modest signal to noise."""
    if name == "beam":
        return simulation("beam", 12, 4).problem
    if name == "lines":
        return simulation("lines", 10, 10, count=50).problem
    return problem_of(name, seed=0)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def scores(case, method):
    made = simulation(*case)
    result = pml.fit(made.problem, method)
    field = result["field"]
    found = {"error": rms(field.log_mean - made.log_field), "converged": result.converged}
    if method == "auto":
        below = (field.log_quantiles.values < made.log_field).reshape(5, -1).mean(axis=1)
        found |= {0.68: below[1] - below[3], 0.95: below[0] - below[4]}
    return found


def moments(name, method, **settings):
    result = pml.fit(small_problem(name), method, **settings)
    return result["field/log_mean"].values, result["field/log_sd"].values, result.converged


def check_coverage(kept, quick):
    for kind, size, noisier, runs, paired in [("line", 48, 1, 4, 2)] if quick else COVERAGE:
        name, score = f"{kind}, size {size}, noise times {noisier}", kept(scores)
        fits = [score((kind, size, noisier, seed), "auto") for seed in range(runs)]
        shares = {level: [fit[level] for fit in fits] for level in (0.68, 0.95)}
        misses = [abs(mean_and_error(x)[0] - level) for level, x in shares.items()]
        converged = sum(fit["converged"] for fit in fits)
        covered = " and ".join(with_error(x, 3) for x in shares.values())
        holds = misses[0] <= 0.04 and misses[1] <= 0.02 and converged == runs
        yield Claim(f"{name}: covers", f"{covered}; {converged} of {runs} converged", holds)
        if paired:
            ours = rms([fit["error"] for fit in fits[:paired]])
            theirs = [score((kind, size, noisier, seed), "filter") for seed in range(paired)]
            error = rms([fit["error"] for fit in theirs])
            measured = f"{ours:.3f} against {error:.3f}, in {paired} runs"
            yield Claim(f"{name}: errs no more than the filter", measured, ours <= 1.01 * error)


def check_nuts(kept, quick):
    settings = {"draws": 100, "tune": 100, "chains": 1} if quick else {}
    for name in SMALL[:1] if quick else SMALL:
        mean, sd, _ = kept(moments)(name, "auto")
        true_mean, true_sd, converged = kept(moments)(name, "nuts", **settings)
        shift, ratio = rms((mean - true_mean) / true_sd), np.median(sd / true_sd)
        measured = f"means {shift:.2f} sd apart, sd ratio {ratio:.2f}, NUTS converged: {converged}"
        holds = converged and shift <= 0.25 and 0.9 <= ratio <= 1.15
        yield Claim(f"{name}: agrees with NUTS", measured, bool(holds))


def check_solvers(kept, quick):
    for name in SMALL[:1] if quick else SMALL:
        fit = partial(kept(moments), name, "auto")
        (mean, sd, _), (free_mean, free_sd, _) = fit(solver="exact"), fit(solver="matrix-free")
        shift, change = rms((free_mean - mean) / sd), rms(free_sd / sd - 1)
        measured = f"means {shift:.3f} sd apart, sds {change:.1%}"
        yield Claim(f"{name}: the solvers agree", measured, shift <= 0.1 and change <= 0.05)


def main(argv=None):
    parts = {"coverage": check_coverage, "nuts": check_nuts, "solvers": check_solvers}
    arguments = parse_choices(parser_for(__doc__, "instruments"), argv, "part", parts)
    folder, claims = folder_for(arguments), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pml.FitWarning)
        for part in arguments.chosen or parts:
            claims += parts[part](Memory(folder / "runs", verbose=0).cache, arguments.quick)
    write_claims(folder / "claims.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(not all(claim.holds for claim in main()))
