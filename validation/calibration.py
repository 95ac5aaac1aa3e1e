"""Do the error bars hold? Campaigns of `calibrate`, checked against this project's targets.

    python validation/calibration.py [sbc] [points] [coverage] [dask] [--cases NAME ...] [--runs N]

Finished runs are kept and used again: delete the folder to start afresh after changing the code.
The exit status is 1 if a target is missed.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from claims import (
    Claim,
    folder_for,
    mean_and_error,
    parser_for,
    with_error,
    write_claims,
    write_table,
)
from dask_campaign import check_dask

import pm_lognormal as pml
from pm_lognormal.checks.truths import paper_case

CASES = ("gaussian", "mild", "nonlinear", "noisy")
METHODS = ("filter", "marginal", "nuts")  # ADVI has the filter's optimum
BRIEF = {"chains": 2, "tune": 300, "draws": 1000}  # ranks need no more
QUICK = {"chains": 1, "tune": 100, "draws": 150}
LEVELS = (0.68, 0.95)


@dataclass(frozen=True)
class Campaigns:
    folder: Path
    quick: bool = False
    workers: int | None = None
    cases: tuple[str, ...] = CASES
    runs: int = 100

    def run(self, name, problem, method, runs, **settings):
        nuts = QUICK if self.quick else BRIEF if "truth" in settings else {}
        options = nuts if method == "nuts" else {}
        settings |= {"folder": self.folder / "runs" / name, "workers": self.workers, **options}
        calibration = pml.calibrate(problem, method, runs=runs, **settings)
        if calibration.from_prior and not self.quick:
            calibration.plot().savefig(self.folder / f"{name}.png")
        return calibration

    def of_case(self, case, method):
        return self.run(f"{case}-{method}", case, method, 2 if self.quick else self.runs)


def claim(text, calibration, holds):
    field, p = calibration.table.loc["field"], calibration.p_values
    shares = [f"{field[level]:.3f} ± {field[f'{level} se']:.3f}" for level in ("68%", "95%")]
    measured = f"{calibration.runs.sizes['run']} runs; coverage {' and '.join(shares)}"
    return Claim(text, f"{measured}; least p of {p.size}: {p.min():.2g}", bool(holds))


def check_points(campaigns):
    """Forty scattered places on a plane, with the default prior and an inferred noise level."""
    rng = np.random.default_rng(0)
    rows = {"x": rng.random(40), "y": rng.random(40), "v": np.exp(rng.normal(size=40))}
    problem = pml.read(rows, pixels=8, stretch="none")
    exact = campaigns.run(
        "sbc-points", problem, "nuts", 20 if campaigns.quick else 200, truth="prior"
    )
    print(exact, end="\n\n")
    return [claim("NUTS passes simulation-based calibration on points", exact, exact.holds)]


def check_sbc(campaigns):
    """The check must pass what is exact, and fail what is not."""
    prior = pml.SpectrumPrior(curvature_variance=1.0)
    mild, noisy = (paper_case(name, prior=prior).problem for name in ("mild", "noisy"))
    many, few = (20, 20) if campaigns.quick else (200, 50)
    exact = campaigns.run("sbc-nuts", mild, "nuts", many, truth="prior")
    wrong = campaigns.run("sbc-half-noise", mild, "nuts", few, truth="prior", noise_factor=2)
    narrow = campaigns.run("sbc-filter", noisy, "filter", many, truth="prior")
    print(exact, wrong, narrow, sep="\n\n", end="\n\n")
    too_narrow = any("field are too narrow" in fault for fault in narrow.faults)
    return [
        claim("NUTS passes simulation-based calibration", exact, exact.holds),
        claim("It fails when given half the true noise", wrong, wrong.holds is False),
        claim("The filter's narrow intervals on the noisy case are found", narrow, too_narrow),
    ]


def check_coverage(campaigns):
    """Run i has the same data under every method, so differences are taken run by run."""
    cases = ("noisy",) if campaigns.quick else campaigns.cases
    found = {case: {m: campaigns.of_case(case, m) for m in METHODS} for case in cases}
    runs = {case: _where_nuts_converged(found[case], campaigns.quick) for case in cases}
    header = ("case", "method", "runs", "68%", "95%", "rms error", "CPU s", "not converged")
    rows = [(case, *_row(found[case][m].runs, runs[case][m])) for case in cases for m in METHODS]
    write_table(campaigns.folder / "coverage.md", header, rows)
    claims = [claim for case in cases for claim in _marginal_claims(case, runs[case])]
    if "noisy" in cases:
        claims.append(_matrix_free_claim(campaigns, found["noisy"]["filter"].scored))
    return [*claims, *_warning_claims(runs.values())]


def _where_nuts_converged(found, keep_all):
    nuts = found["nuts"].scored
    kept = nuts["run"].values[(nuts["converged"].values == 1) | keep_all]
    return {method: x.runs.sel(part="field", run=kept) for method, x in found.items()}


def _row(runs, field):
    shares = [with_error(field["coverage"].sel(level=level), 3) for level in LEVELS]
    figures = with_error(field["error"], 3), f"{field['seconds'].median():.2g}"
    unconverged = int((runs["converged"] == 0).sum())
    return runs.attrs["method"], field.sizes["run"], *shares, *figures, unconverged


def _gain(runs, reference):
    """In coverage, as (level, run), over the runs that both have."""
    return (runs["coverage"] - reference["coverage"]).values.T


def _both(gains):
    return " and ".join(with_error(gain, 3) for gain in gains)


def _marginal_claims(case, runs):
    to_nuts, to_filter = (_gain(runs["marginal"], runs[other]) for other in ("nuts", "filter"))
    if case in ("mild", "nonlinear"):
        close = np.abs(to_nuts.mean(axis=1)).max() <= 0.02
        yield Claim(f"{case}: marginal covers within 0.02 of NUTS", _both(to_nuts), close)
        ratio = float(runs["marginal"]["seconds"].median() / runs["filter"]["seconds"].median())
        yield Claim(f"{case}: in at most 10 times the filter's time", f"{ratio:.1f}", ratio <= 10)
    if case == "noisy":
        closed = 1 + to_nuts.mean(axis=1) / _gain(runs["nuts"], runs["filter"]).mean(axis=1)
        measured = "{:.0%} and {:.0%}".format(*closed)
        yield Claim(f"{case}: it closes half the gap to NUTS", measured, closed.min() >= 0.5)
    # Worse is further from the nominal level, beyond the chance of the paired runs.
    coverage = {m: runs[m]["coverage"].mean("run").values for m in ("marginal", "filter")}
    further = np.abs(coverage["marginal"] - LEVELS) - np.abs(coverage["filter"] - LEVELS)
    chance = 2 * np.array([mean_and_error(gain)[1] for gain in to_filter])
    measured = f"it adds {_both(to_filter)}"
    yield Claim(f"{case}: it covers no worse than the filter", measured, all(further <= chance))


def _matrix_free_claim(campaigns, exact):
    count = 2 if campaigns.quick else 10
    found = campaigns.run("noisy-matrix-free", "noisy", "marginal", count, solver="matrix-free")
    field, exact = found.scored.sel(part="field"), exact.sel(part="field")
    gains, worst = _gain(field, exact), float((field["error"] / exact["error"]).max())
    holds = field.sizes["run"] == count and gains.mean(axis=1).min() > 0 and worst < 2
    measured = f"it adds {_both(gains)} in {count} runs; error up to {worst:.1f} times as large"
    return Claim("noisy: matrix-free, it still betters the exact filter", measured, holds)


def _warning_claims(cases):
    ratios, fired = [], []
    for runs in cases:
        ratio = (runs["filter"]["log_sd"] / runs["nuts"]["log_sd"]).median("pixel")
        ratios.extend(ratio.values)
        fired.extend(runs["filter"]["narrow_warning"].sel(run=ratio["run"]).values)
    narrow, sound = np.array(fired)[np.less(ratios, 0.75)], np.array(fired)[np.greater(ratios, 0.9)]
    yield Claim(
        "The warning fires on at least 90% of the fits under 0.75 of NUTS's sd",
        f"{narrow.sum()} of {narrow.size}",
        narrow.size > 0 and narrow.mean() >= 0.9,
    )
    yield Claim(
        "It fires on at most 10% of those over 0.9",
        f"{sound.sum()} of {sound.size}",
        sound.size > 0 and sound.mean() <= 0.1,
    )


CHECKS = {"sbc": check_sbc, "points": check_points, "coverage": check_coverage, "dask": check_dask}


def main(words=None):
    parser = parser_for(__doc__, "calibration")
    parser.add_argument("checks", nargs="*", metavar="|".join(CHECKS))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--runs", type=int, default=100, metavar="N", help="of each case")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.checks) - set(CHECKS):
        parser.error(f"there is no check {unknown.pop()}")
    options = arguments.quick, arguments.workers, arguments.cases, arguments.runs
    campaigns = Campaigns(folder_for(arguments), *options)
    claims = [claim for name in arguments.checks or CHECKS for claim in CHECKS[name](campaigns)]
    write_claims(campaigns.folder / "targets.md", claims)
    return claims


if __name__ == "__main__":
    sys.exit(not all(claim.holds for claim in main()))
