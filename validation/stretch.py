"""Is a simulated stretch found within its error bar, and does an isotropic field get none?

python validation/stretch.py [CASE ...] [--runs 100]
"""

import argparse
import sys
import time
from dataclasses import replace

import numpy as np
from scipy import stats

import pm_lognormal as pml
from pm_lognormal.filter.stretch import learn_stretch
from pm_lognormal.priors.shapes import BrokenPowerLaw
from pm_lognormal.spaces.stretch import to_parameters

ROUGH, SMOOTH = BrokenPowerLaw(0.01, 4, 3), BrokenPowerLaw(0.02, 4, 5)
PLANE, TILTED = pml.Grid((32, 32), periodic=False), (2.0, 30.0)
GAUSSIAN = {"link": "identity", "noise": 0.1}
GAPS = np.kron(np.random.default_rng(0).random((8, 8)) > 0.35, np.ones((5, 5), bool))
POINTS = pml.Points(np.random.default_rng(0).random((1500, 2)))
BEAM = pml.Beam((0.1, 0.05), angle=100)
# name: grid, its stretch, spectrum, arguments of `simulate`
CASES = {
    "pixels": (PLANE, TILTED, ROUGH, GAUSSIAN),
    "small": (pml.Grid((12, 12)), (3.0, 30.0), ROUGH, GAUSSIAN),
    "smooth": (PLANE, TILTED, SMOOTH, {**GAUSSIAN, "noise": 0.01}),
    "noisy": (pml.Grid((48, 48)), TILTED, ROUGH, {**GAUSSIAN, "noise": 1.0}),
    "gaps": (pml.Grid((40, 40), periodic=False), TILTED, ROUGH, {**GAUSSIAN, "mask": GAPS}),
    "oblong": (pml.Grid((64, 16), periodic=False), TILTED, ROUGH, GAUSSIAN),
    "log-normal": (PLANE, TILTED, BrokenPowerLaw(0.02, 4, 3), {"noise": 0.2}),
    "counts": (PLANE, TILTED, ROUGH, {"likelihood": pml.Poisson(exposure=3.0)}),
    "outliers": (PLANE, TILTED, ROUGH, {"link": "identity", "likelihood": pml.StudentT(0.1, 2)}),
    "beam": (PLANE, TILTED, ROUGH, {**GAUSSIAN, "noise": 0.02, "response": BEAM}),
    "beam-exp": (PLANE, TILTED, ROUGH, {"noise": 0.05, "response": BEAM}),
    "points": (PLANE, TILTED, ROUGH, {**GAUSSIAN, "response": POINTS}),
    "cube": (pml.Grid((10, 10, 10)), (2.0, 1.0, 0.5), BrokenPowerLaw(0.01, 2, 4), GAUSSIAN),
    "large": (pml.Grid((128, 128), periodic=False), TILTED, ROUGH, {**GAUSSIAN, "noise": 0.3}),
}


def learned(name: str, stretched: bool, seed: int):
    grid, stretch, spectrum, options = CASES[name]
    truth = pml.simulate(
        replace(grid, stretch=stretch if stretched else None), spectrum, seed=seed, **options
    )
    return learn_stretch(truth.problem.with_stretch("auto"))


def holds(name: str, runs: int) -> bool:
    """Unless a share falls significantly short of 95%."""
    truth, start = to_parameters(CASES[name][1]), time.process_time()
    plain = sum(not learned(name, False, seed).kept for seed in range(runs))
    found = [learned(name, True, seed) for seed in range(runs, 2 * runs)]
    errors = np.array([x.parameters - truth for x in found])
    squares = [e @ np.linalg.solve(x.covariance, e) for e, x in zip(errors, found, strict=True)]
    inside = int(np.sum(np.array(squares) < stats.chi2.ppf(0.95, 2)))
    print(
        f"{name}: of {runs} isotropic fields {plain} got none. Of {runs} stretched ones "
        f"{sum(x.kept for x in found)} got one ({sum(bool(x.by_scale) for x in found)} changing "
        f"with scale), and {inside} lay in the 95% region. Mean chi-square {np.mean(squares):.2f} "
        f"of 2; bias {errors.mean(axis=0).round(3)}, scatter {errors.std(axis=0).round(3)}. "
        f"{(time.process_time() - start) / 2 / runs:.2f} CPU seconds each.",
        flush=True,
    )
    return bool(stats.binom.cdf(min(plain, inside), runs, 0.95) > 0.01)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    passed = [holds(name, options.runs) for name in options.cases or CASES]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
