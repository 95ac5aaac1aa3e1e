"""ADVI and NUTS against their targets.

    python validation/engines.py PART [PART ...] [--cases NAME ...] [--seeds N] [--quick] [-o DIR]

advi      ADVI from a cold start against the exact filter
families  how far mean-field and joint ADVI land from the filter
nuts      whether NUTS converges with its defaults on the 1-D cases and behind instruments
maps      the same on the torus, the sphere, and the rough field at 64² and 128²
speed     the least ESS per second, against the plain non-centred PyMC model

The exit status is 1 if a target is missed.
"""

import sys
import time
import warnings

import numpy as np
from claims import Claim, folder_for, parser_for, write_claims, write_table
from engines_cases import LIKELIHOODS, likelihood_case

import pm_lognormal as pml

LINES = ("gaussian", "mild", "nonlinear", "noisy")
INSTRUMENTS = ("blurred", "interferometer")
LOCAL = ("poisson-1", "student-t", "covariates", "negative-binomial", "lognormal", "censored")
SMALL = {"torus": 12, "sphere": 4}  # pixels per axis, and nside
MAPS = {"torus": 1200, "sphere": 1200, "rough-64": 180, "rough-128": 900}  # seconds allowed


def problem_of(case, seed, size=None):
    """A case of the paper, of another likelihood, a blurred line, or an interferometer's plane."""
    if case in LIKELIHOODS:
        return likelihood_case(case, seed)
    if case not in INSTRUMENTS:
        return pml.simulate(case, seed=seed, size=size).problem
    if case == "blurred":
        return pml.simulate("mild", size=48, response=pml.Beam(0.06), noise=0.1, seed=seed).problem
    uv = np.random.default_rng(0).normal(scale=1.5, size=(40, 2)).clip(-4, 4)
    return pml.simulate(
        "rough", size=8, response=pml.Visibilities(uv), noise=0.05, seed=seed
    ).problem


def timed_fit(problem, method, **options):
    """The result, its wall time and its CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pml.FitWarning)  # the tables report convergence
        result = pml.fit(problem, method, **options)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def against_filter(case, seed, family, quick):
    problem = problem_of(case, seed, SMALL.get(case, 16 if quick else None))
    result, wall, cpu = timed_fit(problem, "advi", family=family)
    comparison = pml.compare(result, timed_fit(problem, "filter", solver="exact")[0])
    ratio = comparison.field["sd_ratio"].values
    row = (
        *(case, seed, family, result.attrs["converged"], result.attrs["iterations"]),
        f"{comparison.table['field']['largest shift (sd)']:.3f}",
        f"{ratio.min():.3f} to {ratio.max():.3f}",
        f"{comparison.table['spectrum']['largest shift (sd)']:.3f}",
        *(f"{wall:.0f}", f"{cpu:.0f}"),
    )
    print(*row, file=sys.stderr, flush=True)
    return row, comparison.agrees and bool(result.attrs["converged"]), wall


ADVI_HEADER = ("case", "seed", "family", "converged", "steps", "mean (sd)", "sd ratio")
ADVI_HEADER += ("log P (sd)", "wall s", "CPU s")


def advi(arguments, folder):
    rows, claims = [], []
    for case in arguments.cases or (
        ["mild"] if arguments.quick else [*LINES[:3], *SMALL, *INSTRUMENTS, *LOCAL]
    ):
        seeds = range(arguments.seeds or 1)
        fits = [against_filter(case, seed, "full-rank", arguments.quick) for seed in seeds]
        lines, agreed, walls = zip(*fits, strict=True)
        rows += lines
        measured = f"{sum(agreed)} of {len(agreed)}"
        claims.append(Claim(f"ADVI matches the filter: {case}", measured, all(agreed)))
        if case in LINES:
            claims.append(Claim(f"within 90 s: {case}", f"{max(walls):.0f} s", max(walls) <= 90))
    write_table(folder / "advi.md", ADVI_HEADER, rows)
    return claims


def families(arguments, folder):
    rows = [
        against_filter(case, 0, family, arguments.quick)[0]
        for case in arguments.cases or LINES[1 : 2 if arguments.quick else 3]
        for family in ("mean-field", "joint")
    ]
    write_table(folder / "families.md", ADVI_HEADER, rows)
    return []


def sampled(case, seed, problem):
    result, wall, cpu = timed_fit(problem, "nuts", seed=seed)
    found = result.attrs
    row = (case, seed, found["converged"], found["runs"], found["draws_per_chain"])
    row += (f"{found['max_rhat']:.3f}", f"{found['min_ess']:.0f}", found["divergences"])
    steps = result["sample_stats/n_steps"].values.mean() / found["thinning"]
    row += (f"{steps:.0f}", f"{wall:.0f}", f"{cpu:.0f}")
    print(*row, file=sys.stderr, flush=True)
    return row, bool(found["converged"]), wall


NUTS_HEADER = ("case", "seed", "converged", "runs", "draws a chain", "R-hat", "least ESS")
NUTS_HEADER += ("divergences", "steps a draw", "wall s", "CPU s")


def nuts(arguments, folder):
    rows, claims = [], []
    for case in arguments.cases or (
        ["mild"] if arguments.quick else [*LINES, *INSTRUMENTS, "poisson-1-psf"]
    ):
        seeds = range(arguments.seeds or (1 if arguments.quick else 20))
        fits = [sampled(case, seed, problem_of(case, seed)) for seed in seeds]
        lines, converged, walls = zip(*fits, strict=True)
        rows += lines
        measured, enough = f"{sum(converged)} of {len(seeds)}", np.mean(converged) >= 0.95
        claims.append(Claim(f"NUTS converges on 95%: {case}", measured, enough))
        if case in LINES:
            claims.append(Claim(f"within 60 s: {case}", f"{max(walls):.0f} s", max(walls) <= 60))
    write_table(folder / "nuts.md", NUTS_HEADER, rows)
    return claims


def maps(arguments, folder):
    rows, claims = [], []
    for case in arguments.cases or (["sphere"] if arguments.quick else MAPS):
        name, _, size = case.partition("-")
        size = int(size) if size else SMALL[name] if arguments.quick else None
        row, converged, wall = sampled(case, 0, pml.simulate(name, size=size).problem)
        rows.append(row)
        text = f"NUTS converges within {MAPS[case] // 60} minutes: {case}"
        claims.append(Claim(text, f"{wall:.0f} s", converged and wall <= MAPS[case]))
    write_table(folder / "maps.md", NUTS_HEADER, rows)
    return claims


def our_ess(problem, draws, target_accept):
    result, _, cpu = timed_fit(problem, "nuts", draws=draws, target_accept=target_accept)
    return result.attrs["min_ess"], result["sample_stats/n_steps"].values.mean(), cpu


def best_rate(side, problem, draws):
    """The ESS, steps and CPU time at the target acceptance that suits this side best."""
    runs = [side(problem, draws, target_accept) for target_accept in (0.8, 0.9)]
    return max(runs, key=lambda run: run[0] / run[2])


def speed(arguments, folder):
    from engines_plain import plain_ess

    rows, claims = [], []
    for case in arguments.cases or LINES[1 : 2 if arguments.quick else 3]:
        ratios = []
        for seed in range(arguments.seeds or (1 if arguments.quick else 3)):
            problem = pml.simulate(case, seed=seed).problem
            timed_fit(problem, "nuts", draws=8, tune=20, chains=1)  # neither side pays to compile
            draws = 100 if arguments.quick else 1000
            ours, plain = (best_rate(side, problem, draws) for side in (our_ess, plain_ess))
            ratios.append(ours[0] / ours[2] / (plain[0] / plain[2]))
            figures = (*ours, *plain, ratios[-1])
            rows.append((case, seed, *(f"{x:.0f}" if x > 20 else f"{x:.1f}" for x in figures)))
        ratio = np.median(ratios)
        claims.append(Claim(f"30 times the plain model: {case}", f"{ratio:.0f}", ratio >= 30))
    header = ("least ESS", "steps a draw", "CPU s")
    header = ("case", "seed", *header, *(f"plain: {name}" for name in header), "ratio")
    write_table(folder / "speed.md", header, rows)
    return claims


PARTS = {part.__name__: part for part in (advi, families, nuts, maps, speed)}


def main(argv=None):
    parser = parser_for(__doc__, "engines")
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--cases", nargs="+", choices=[*LINES, *MAPS, *INSTRUMENTS, *LIKELIHOODS])
    parser.add_argument("--seeds", type=int, metavar="N", help="data sets of each case")
    arguments = parser.parse_args(argv)
    folder = folder_for(arguments)
    claims = [claim for part in arguments.parts for claim in PARTS[part](arguments, folder)]
    write_claims(folder / f"claims-{'-'.join(arguments.parts)}.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(not all(claim.holds for claim in main()))
