"""Time and memory of `fit` with its defaults, each fit as a whole process."""

import argparse
import statistics
import subprocess
import sys
import time
import warnings

from processes import run

import pm_lognormal as pml

CASES = ["torus", "sphere", "rough-256", "rough-1024", "sky-128", "cube-64", "points-100000"]
CASES += ["counts-1024", "beam-256", "array-256-100000", "array-256-1000000"]
RATIOS = [
    ("rough-1024", "rough-256"),
    ("counts-1024", "rough-1024"),
    ("array-256-1000000", "array-256-100000"),
]


def seconds(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def small_things() -> None:
    warnings.simplefilter("ignore", pml.FitWarning)
    for case in ("gaussian", "mild", "nonlinear", "noisy"):
        problems = [pml.simulate(case, seed=seed).problem for seed in range(15)]
        times = [seconds(lambda problem=problem: pml.fit(problem)) for problem in problems]
        print(f"{case}: median fit {statistics.median(times):.3f} s")
    command = [sys.executable, "-m", "pm_lognormal", "--help"]
    times = [seconds(lambda: subprocess.run(command, capture_output=True)) for _ in range(5)]
    print(f"--help: median {statistics.median(times):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["small", *CASES])
    found = {}
    for case in parser.parse_args().cases:
        if case == "small":
            small_things()
            continue
        found[case] = line = run("timed_fit.py", case, {})[0]
        print(
            f"{case}: {line['seconds']:.1f} s ({line['cpu']:.0f} s of CPU),",
            f"{line['memory'] / 1e9:.2f} GB, {line['transforms'] or 'its'} transforms taking",
            f"{line['transform_share']:.0%}, 95% coverage {line['coverage']:.3f},",
            f"converged {line['converged']}",
            flush=True,
        )
    for case, base in RATIOS:
        if {case, base} <= found.keys():
            slower, larger = (found[case][x] / found[base][x] for x in ("seconds", "memory"))
            print(f"{case} over {base}: {slower:.2f} times the time, {larger:.2f} times the memory")


if __name__ == "__main__":
    main()
