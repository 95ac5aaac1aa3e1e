"""How often the filter converges, how near its two solvers come, and what each of them costs."""

import argparse
import sys
import time

import numpy as np
from processes import simulation

import pm_lognormal as pml
from pm_lognormal.arrays import rms
from pm_lognormal.filter.choice import seconds
from pm_lognormal.filter.engine import solve
from pm_lognormal.filter.matrix_free.trend import SD_ERRORS
from pm_lognormal.priors.shapes import BrokenPowerLaw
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
# Each is a space, and the number of scattered points in it, if any.
COSTS = {f"image-{n}": (pml.Grid((n, n), periodic=False), 0) for n in (8, 12, 16, 24)}
COSTS |= {f"line-{n}": (pml.Grid(n, periodic=False), 0) for n in (100, 200, 400)}
COSTS |= {f"points-{n}": (pml.Grid((48, 48), periodic=False), n) for n in (60, 200)}
COSTS |= {"torus-20": (pml.Grid((20, 20)), 0), "sky-4": (pml.Sphere(4), 0)}


def costs(name: str) -> bool:
    """Whether the model that picks the solver has their ratio right to a factor of three."""
    space, count = COSTS[name]
    response = pml.Points(np.random.default_rng(1).random((count, 2))) if count else None
    spectrum = BrokenPowerLaw(0.01, 4, 3) if space.ndim == 2 else BrokenPowerLaw(0.06, 4, 2)
    made = pml.simulate(space, spectrum, noise=0.3, response=response, seed=1)
    problem, measured = pml.Problem(space, made.data, None, response), []
    for solver, modelled in zip(("exact", "matrix-free"), seconds(problem), strict=True):
        start = time.process_time()
        solve(problem, FilterSettings(solver))
        measured.append((time.process_time() - start) / modelled)
        print(f"{name}, {solver}: {measured[-1] * modelled:.2f} s, modelled as {modelled:.2f} s")
    return 1 / 3 < measured[0] / measured[1] < 3


def sharpness(case: str) -> bool:
    """The default error bars against those of 512 other probes, which need no trend."""
    problem = simulation(case).problem
    found, sharp = solve(problem), solve(problem, FilterSettings(probes=512, seed=1))
    error = problem.space.crop(np.log(found.variance / sharp.variance)) / 2
    gaps = np.isnan(problem.data) if problem.response is None else np.zeros(error.shape, bool)
    errors = [rms(error[where]) if where.any() else 0 for where in (~gaps, gaps)]
    text = "{:.1%} among the data and {:.1%} in gaps".format(*errors)
    print(f"{case}: {found.diagnostics['probes']} probes; the sd is off by {text}", flush=True)
    return bool(np.all(errors < 1.5 * SD_ERRORS))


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
    parser.add_argument("check", choices=["convergence", "agreement", "costs", "sharpness"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    if options.check == "convergence":
        passed = [converges(case, options.seeds) for case in options.cases or CONVERGENCE]
    else:
        check, cases = {
            "agreement": (agrees, AGREEMENT),
            "costs": (costs, COSTS),
            "sharpness": (sharpness, ["rough-128", "sky-32", "points-4000"]),
        }[options.check]
        passed = [check(name) for name in options.cases or cases]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
