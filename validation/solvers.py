"""How often the filter converges, and how near the matrix-free solver comes to the exact one."""

import argparse
import sys

import numpy as np

import pm_lognormal as pml
from pm_lognormal.arrays import rms
from pm_lognormal.filter.engine import solve
from pm_lognormal.settings import FilterSettings

CONVERGENCE = ["gaussian", "mild", "nonlinear", "noisy", "torus", "sphere"]
UV = np.random.default_rng(0).normal(scale=3.0, size=(120, 2)).clip(-9, 9)
# With the exp link the last two show the error of approximating exp(D_xy), and have no target.
AGREEMENT = {
    "torus": ("torus", {}),
    "sphere": ("sphere", {}),
    "rough": ("rough", {"size": 64}),
    "beam": ("rough", {"size": 20, "response": pml.Beam(0.12), "noise": 0.1}),
    "visibilities": ("rough", {"size": 20, "response": pml.Visibilities(UV), "noise": 0.02}),
}


def converges(case: str, seeds: int) -> bool:
    count = sum(solve(pml.simulate(case, seed=seed).problem).converged for seed in range(seeds))
    print(f"{case}: {count} of {seeds} seeds converge", flush=True)
    return count >= 0.99 * seeds


def agrees(name: str) -> bool:
    case, options = AGREEMENT[name]
    problem = pml.simulate(case, seed=1, **options).problem
    exact, free = (
        solve(problem, FilterSettings("exact")),
        solve(problem, FilterSettings("matrix-free")),
    )
    shift = (free.mean - exact.mean) / np.sqrt(exact.variance)
    ratio = np.sqrt(free.variance / exact.variance) - 1
    power = np.max(np.abs(free.hyper - exact.hyper)[:-1] / np.sqrt(np.diag(exact.hyper_cov))[:-1])
    regions = {"all": slice(None)}
    if np.isnan(problem.data).any():
        regions["gaps"] = np.isnan(problem.data).ravel()
    errors = {region: (rms(shift[where]), rms(ratio[where])) for region, where in regions.items()}
    parts = [f"{region}: mean {m:.3f} sd, sd {s:.1%}" for region, (m, s) in errors.items()]
    print(f"{name}: {'; '.join(parts)}; log P at most {power:.2f} sd", flush=True)
    close = power < 0.5 and all(m < 0.1 and s < 0.05 for m, s in errors.values())
    return exact.converged and free.converged and (close or problem.response is not None)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["convergence", "agreement"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    if options.check == "convergence":
        passed = [converges(case, options.seeds) for case in options.cases or CONVERGENCE]
    else:
        passed = [agrees(name) for name in options.cases or AGREEMENT]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
