"""The group held_out against real refits, its cost, its warning, and likelihood="auto".

    python validation/held_out.py [PART ...] [--runs N] [-o DIR]

The exit status is 1 if a claim fails.
"""

import cProfile
import pstats
import sys
import warnings

import numpy as np
from claims import Claim, folder_for, parse_choices, parser_for, write_claims, write_table
from held_out_cases import SCATTER, misstated, simulated, unlabelled

import pm_lognormal as pml
from pm_lognormal.checks.cross_validation import Refit
from pm_lognormal.held_out.records import limits, scores

COLUMNS = ("mean", "lower", "upper", "log_density")
LAYOUTS = ("line", "map", "points")
WRONG = ("a third of the noise", "outliers", "in proportion")


def against_refits(problem, solver, fold, count):
    """The scores of the group and of refits, on the data of the first `count` folds."""
    group = pml.fit(problem, solver=solver, draws=4)["held_out"]
    refit = Refit(problem, fold, "auto", 0, {"solver": solver, "draws": 64}).warmed()
    done = [refit(number) for number in range(count)]
    rows = np.concatenate([np.flatnonzero(fold == number) for number in range(count)])
    given = problem.measurement.data[rows], limits(problem.measurement)[rows]
    ours = scores(*given, {name: group[name].data[rows] for name in COLUMNS})
    real = scores(*given, {name: np.concatenate([x[name] for x in done]) for name in COLUMNS})
    return ours, real, group.attrs["doubt"]


def refits(solver, folder, arguments):
    """Pixels that are far apart are left out at once: 5 of a line of 100, or 16 of 32 x 32."""
    rng, rows, claims = np.random.default_rng(0), [], []
    if solver == "exact":
        shape, fold, count = (100,), np.arange(100) % 20, 20
    else:
        shape, fold, count = (32, 32), np.tile(rng.permutation(64).reshape(8, 8), (4, 4)), 7
    cases = [(name, *case) for name in SCATTER for case in enumerate(SCATTER[name])]
    for seed, (name, high, how) in enumerate(cases[: 1 if arguments.quick else None]):
        problem = simulated(shape, seed, **how).problem
        ours, real, doubt = against_refits(
            problem, solver, fold.ravel(), 2 if arguments.quick else count
        )
        error, apart = ours["rmse"] / real["rmse"] - 1, ours["coverage"] - real["coverage"]
        score = ours["log_score"] - real["log_score"]
        rows.append(
            (name, ("low", "high")[high], f"{error:+.1%}", f"{apart:+.3f}", f"{score:+.3f}", doubt)
        )
        print(*rows[-1], file=sys.stderr, flush=True)
        holds = bool(doubt or (abs(error) <= 0.03 and abs(apart) <= 0.0201))
        claims.append(
            Claim(f"{solver}, {name}, {rows[-1][1]}: as refits", ", ".join(rows[-1][2:4]), holds)
        )
    header = "likelihood", "signal to noise", "rms error", "coverage", "log score", "doubt"
    write_table(folder / f"{solver}.md", header, rows)
    return claims


def cost(folder, arguments):
    """The time in the functions that serve only the group, over that in the rest of the fit."""
    own, claims = {"cavities", "averaged", "linear_cavities", "data_squares", "_residuals"}, []
    own |= {"held_out_group", "held_out_warning"}
    shapes = [(100,)] if arguments.quick else [(300,), (96, 96)]
    for shape, name in ((shape, name) for shape in shapes for name in SCATTER):
        problem = simulated(shape, 0, **SCATTER[name][0]).problem
        with cProfile.Profile() as profile:
            pml.fit(problem)
        stats = pstats.Stats(profile)
        spent = sum(
            edge[3]
            for (*_, function), (*_, callers) in stats.stats.items()
            for caller, edge in callers.items()
            if function in own and caller[2] not in own
        )
        share = spent / (stats.total_tt - spent)
        claims.append(
            Claim(f"{name}, {shape}: at most 20% more time", f"{share:.0%}", share <= 0.2)
        )
        print(claims[-1], file=sys.stderr, flush=True)
        if arguments.quick:
            break
    return claims


def warning(folder, arguments):
    claims = []
    for kind in ("right", *WRONG):
        runs = 1 if arguments.quick else arguments.runs * (3 if kind == "right" else 1)
        fired = np.zeros((len(LAYOUTS), runs), bool)
        for row, seed in np.ndindex(fired.shape):
            result = pml.fit(misstated(kind, LAYOUTS[row], seed), draws=4)
            fired[row, seed] = "Held-out data" in result.attrs["warnings"]
        counts = ", ".join(f"{x} {n} of {runs}" for x, n in zip(LAYOUTS, fired.sum(1), strict=True))
        bound, holds = ("at least 90%", fired.mean() >= 0.9)
        if kind == "right":
            bound, holds = "at most 3%", fired.mean() <= 0.03
        claims.append(Claim(f"{kind}: warns in {bound}", f"{fired.mean():.1%} ({counts})", holds))
        print(
            claims[-1],
            np.argwhere(fired == (kind == "right")).tolist(),
            file=sys.stderr,
            flush=True,
        )
    return claims


def auto(folder, arguments):
    """Another is as good if its log score in five real folds is within 0.02 of the true one's."""
    rows, good = [], []
    names = ("gaussian", "lognormal", "student-t", "poisson", "negative-binomial")
    for name in names[: 1 if arguments.quick else None]:
        outcomes = []
        for seed in range(1 if arguments.quick else arguments.runs // 2):
            data, link, read = unlabelled(name, "short line", seed)
            chosen, true = read(data, likelihood="auto"), read(data, likelihood=name, link=link)
            same = (chosen.measurement.likelihood.name, chosen.link) == (name, link)
            outcomes.append(2 if same else int(predicts_as_well(chosen, true)))
        rows.append((name, *np.bincount(outcomes, minlength=3)[::-1]))
        print(*rows[-1], file=sys.stderr, flush=True)
        good += [outcome > 0 for outcome in outcomes]
    write_table(folder / "auto.md", ("truth", "chosen", "another, as good", "a worse one"), rows)
    text = "auto picks the true model, or one as good, in 90%"
    return [Claim(text, f"{sum(good)} of {len(good)}", np.mean(good) >= 0.9)]


def predicts_as_well(chosen, true):
    ours, best = (
        pml.cross_validate(x, 5, workers=1).held_out["log_density"] for x in (chosen, true)
    )
    return bool((ours - best).mean() > -0.02)


PARTS = {
    "dense": lambda *given: refits("exact", *given),
    "matrix-free": lambda *given: refits("matrix-free", *given),
    "cost": cost,
    "warning": warning,
    "auto": auto,
}


def main(argv=None):
    parser = parser_for(__doc__, "held_out")
    parser.add_argument("--runs", type=int, default=20, help="simulations of each kind")
    arguments = parse_choices(parser, argv, "part", PARTS)
    folder, claims = folder_for(arguments), []
    with warnings.catch_warnings(action="ignore"):
        for name in arguments.chosen or PARTS:
            claims += PARTS[name](folder, arguments)
    write_claims(folder / "claims.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(int(not all(claim.holds for claim in main())))
