"""The default fit's error bars under each likelihood, against NUTS on the same simulated data.

    python validation/calibration_likelihoods.py [CASE ...] [--runs N] [--quick] [-o DIR]

The case `sbc` is the simulation-based calibration of NUTS on counts, with ten times the runs.
Finished runs are kept and used again: delete the folder to start afresh after changing the code.
The exit status is 1 if a target is missed.
"""

import sys

import numpy as np
from claims import Claim, folder_for, parser_for, with_error, write_claims, write_table
from engines_cases import LIKELIHOODS, SPECTRUM, likelihood_case

import pm_lognormal as pml

NUTS = {"tune": 300, "draws": 1000, "target_accept": 0.95}
BRIEF = {"chains": 1, "tune": 200, "draws": 500}  # ranks need no more
LIMITS = 0.03, 0.02  # at 68% and 95%
HEADER = ("case", "default", "runs", "68%", "95%", "68% less NUTS's", "95% less NUTS's")
HEADER += ("sd over NUTS's", "default: not converged")


def against_nuts(name, runs, folder, nuts_options, **settings):
    """Over the runs on which NUTS converged."""
    problem, settings = likelihood_case(name), {"runs": runs, "truth": SPECTRUM, **settings}
    nuts = pml.calibrate(problem, "nuts", folder=folder / name, **nuts_options, **settings).runs
    default = pml.calibrate(problem, **settings).runs
    good = (nuts["converged"] == 1).values
    if good.sum() < 2:
        return (name, "", f"{good.sum()} of {runs}"), Claim(name, "NUTS did not converge", False)
    ours, theirs = (x.isel(run=good).sel(part="field") for x in (default, nuts))
    gains = (ours["coverage"] - theirs["coverage"]).values.T
    figures = [with_error(x, 3) for x in (*ours["coverage"].values.T, *gains)]
    ratio = float((ours["log_sd"] / theirs["log_sd"]).median())
    failed = int((default["converged"] == 0).sum())
    row = name, default.attrs["method"], f"{good.sum()} of {runs}", *figures, f"{ratio:.2f}", failed
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    holds = bool(np.all(np.abs(gains.mean(axis=1)) <= LIMITS))
    return row, Claim(f"{name}: covers as NUTS does", " and ".join(figures[2:]), holds)


def sbc(runs, folder, **settings):
    problem = likelihood_case("poisson-1", prior=pml.SpectrumPrior(curvature_variance=1.0))
    settings |= {"runs": runs, "truth": "prior", "folder": folder / "sbc", **BRIEF}
    calibration = pml.calibrate(problem, "nuts", **settings)
    print(calibration, end="\n\n")
    calibration.plot().savefig(folder.parent / "sbc-counts.png")
    measured = (
        f"{runs} runs; least p of {calibration.p_values.size}: {calibration.p_values.min():.2g}"
    )
    return Claim("NUTS passes simulation-based calibration on counts", measured, calibration.holds)


def main(words=None):
    parser = parser_for(__doc__, "calibration")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*LIKELIHOODS, "sbc"]))
    parser.add_argument("--runs", type=int, default=20, metavar="N")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args(words)
    if unknown := set(arguments.cases) - {*LIKELIHOODS, "sbc"}:
        parser.error(f"there is no case {unknown.pop()}")
    folder, runs = folder_for(arguments), 2 if arguments.quick else arguments.runs
    cases = arguments.cases or (["poisson-100"] if arguments.quick else [*LIKELIHOODS, "sbc"])
    rows, claims, settings = [], [], {"folder": folder / "runs", "workers": arguments.workers}
    for name in cases:
        if name == "sbc":
            claims.append(sbc(10 * runs, **settings))
            continue
        row, claim = against_nuts(name, runs, nuts_options=NUTS, **settings)
        rows.append(row)
        claims.append(claim)
    write_table(folder / "likelihoods.md", HEADER, rows)
    write_claims(folder / "targets-likelihoods.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(not all(claim.holds for claim in main()))
