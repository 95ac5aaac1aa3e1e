"""The default fit's error bars under each likelihood, against NUTS on the same simulated data.

    python validation/calibration_likelihoods.py [CASE ...] [--runs N] [--quick] [-o DIR]

"Posterior" is the share of NUTS's draws inside the default's interval, less the nominal share: the
coverage to be expected, given the data. "Truth" is the coverage of the true field less NUTS's own,
which measures the same with far more scatter. Both are over the runs on which NUTS converged.

The case `sbc` is the simulation-based calibration of NUTS on counts, with ten times the runs.
NUTS's runs are kept and used again: delete the folder after changing the model or the prior.
The exit status is 1 if a target is missed.
"""

import sys
import warnings

import numpy as np
from claims import Claim, folder_for, parser_for, with_error, write_claims, write_table
from engines_cases import LIKELIHOODS, simulation_of

import pm_lognormal as pml

BRIEF = {"chains": 1, "tune": 200, "draws": 500}  # ranks need no more
LEVELS, LIMITS = np.array([0.68, 0.95]), np.array([0.03, 0.02])
HEADER = ("case", "default", "runs", "posterior, 68%", "posterior, 95%", "truth, 68%", "truth, 95%")


def sampled(problem, path):
    """NUTS's draws of s, and whether it converged."""
    if not path.exists():
        result = pml.fit(problem, "nuts")
        draws = np.vstack(result["posterior/log_field"].data).astype(np.float32)
        path.parent.mkdir(exist_ok=True)
        np.savez(path, draws=draws, converged=result.converged)
    with np.load(path) as saved:
        return saved["draws"], bool(saved["converged"])


def inside(values, quantiles):
    """The shares within the 68% and the 95% interval, given the quantiles of a result."""
    return np.array(
        [np.mean((quantiles[i] <= values) & (values <= quantiles[-1 - i])) for i in (1, 0)]
    )


def against_nuts(name, runs, folder):
    excess, methods = [], set()
    for seed in range(runs):
        truth = simulation_of(name, seed)
        draws, converged = sampled(truth.problem, folder / "runs" / f"{name}-{seed}.npz")
        if converged:
            result = pml.fit(truth.problem)
            methods.add(result.method + ("" if result.converged else " (not converged)"))
            ours = result["field/log_quantiles"]
            theirs = np.quantile(draws, ours["probability"], axis=0)
            gain = inside(truth.log_field, ours.data) - inside(truth.log_field, theirs)
            excess.append([*(inside(draws, ours.data) - LEVELS), *gain])
    counted = f"{len(excess)} of {runs}"
    if len(excess) < 2:
        return (name, "", counted), Claim(name, f"NUTS converged on {counted}", False)
    figures = [with_error(column, 3) for column in np.transpose(excess)]
    row = name, ", ".join(sorted(methods)), counted, *figures
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    holds = bool(np.all(np.abs(np.mean(excess, axis=0)[:2]) <= LIMITS))
    return row, Claim(f"{name}: covers as NUTS does", " and ".join(figures[:2]), holds)


def sbc(runs, folder):
    problem = simulation_of("poisson-1", prior=pml.SpectrumPrior(curvature_variance=1.0)).problem
    found = pml.calibrate(problem, "nuts", runs=runs, truth="prior", folder=folder / "sbc", **BRIEF)
    print(found, end="\n\n", flush=True)
    found.plot().savefig(folder / "sbc-counts.png")
    measured = f"{runs} runs; least p of {found.p_values.size}: {found.p_values.min():.2g}"
    return Claim("NUTS passes simulation-based calibration on counts", measured, bool(found.holds))


def main(words=None):
    parser = parser_for(__doc__, "calibration")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*LIKELIHOODS, "sbc"]))
    parser.add_argument("--runs", type=int, default=10, metavar="N")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.cases) - {*LIKELIHOODS, "sbc"}:
        parser.error(f"there is no case {unknown.pop()}")
    folder, runs = folder_for(arguments), 2 if arguments.quick else arguments.runs
    rows, claims = [], []
    for name in arguments.cases or (["poisson-100"] if arguments.quick else [*LIKELIHOODS, "sbc"]):
        if name == "sbc":
            claims.append(sbc(10 * runs, folder))
            continue
        with warnings.catch_warnings(action="ignore", category=pml.FitWarning):  # see the table
            row, claim = against_nuts(name, runs, folder)
        rows.append(row)
        claims.append(claim)
    write_table(folder / "likelihoods.md", HEADER, rows)
    write_claims(folder / "targets-likelihoods.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(not all(claim.holds for claim in main()))
