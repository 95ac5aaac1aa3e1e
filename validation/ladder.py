"""Time against size, with the defaults: is there a cliff?

    python validation/ladder.py [images] [points] [--most SIZE] [--cpu]

No problem may take over 1.5 times as long as a larger one, and past the change of solver ten times
the size may cost 15 times the time. The exit status is 1 otherwise. Start-up is not counted.
"""

import argparse
import itertools
import math
import sys
import time
import warnings

import numpy as np
import pandas as pd

import pm_lognormal as pml

MOST_RATIO, PER_DECADE = 1.5, 15
SIDES = [8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024]
COUNTS = [30, 100, 300, 400, 500, 1000, 2000, 3000, 5000, 10_000, 30_000, 100_000, 300_000]


def image(pixels):
    """A corner of the rough field, so not periodic, and without its noise level."""
    side = math.isqrt(pixels)
    made = pml.simulate("rough", size=side + side // 4, seed=1)
    return lambda: pml.Problem(pml.Grid((side, side), periodic=False), made.data[:side, :side])


def points(count):
    rng, field = np.random.default_rng(1), pml.simulate("rough", size=512, seed=1).log_field
    xy = rng.random((count, 2))
    values = np.exp(field[tuple((400 * xy).astype(int).T)]) + rng.normal(0, 0.3, count)
    return lambda: pml.read(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": values}))


def timed(pose, clock):
    """The best of a few runs, if they are short."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        start = clock()
        result = pml.fit(pose())
        times.append(clock() - start)
    return min(times), result


def climb(make, sizes, clock):
    seconds, past = {}, []
    timed(make(sizes[0]), clock)  # the imports
    for size in sizes:
        seconds[size], result = timed(make(size), clock)
        past += [size] * (result.solver == "matrix-free")
        work = (
            f"{result.solver}, {result.iterations} steps, {result.attrs.get('probes', 'no')} probes"
        )
        failed = "" if result.converged else ", NOT CONVERGED"
        print(f"{make.__name__} of {size:,}: {seconds[size]:.2f} s; {work}{failed}", flush=True)
    cliff, *where = max(
        (seconds[a] / seconds[b], a, b) for a, b in itertools.combinations(sizes, 2)
    )
    print("The worst cliff is {:.2f}, from {:,} to {:,}.".format(cliff, *where))
    growths = [
        ((seconds[b] / seconds[a]) ** (1 / math.log10(b / a)), a, b)
        for a, b in itertools.combinations(past, 2)
        if b >= 10 * a
    ]
    growth, *where = max(growths, default=(0, 0, 0))
    print(
        "Ten times the size costs at most {:.1f} times, from {:,} to {:,}.".format(growth, *where)
    )
    return cliff <= MOST_RATIO and growth <= PER_DECADE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["images", "points"])
    parser.add_argument("--most", type=int, default=2**20, help="pixels or points")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    ladders = {"images": (image, [side**2 for side in SIDES]), "points": (points, COUNTS)}
    clock = time.process_time if options.cpu else time.perf_counter
    passed = [
        climb(make, [size for size in sizes if size <= options.most], clock)
        for make, sizes in map(ladders.get, options.kinds)
    ]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
