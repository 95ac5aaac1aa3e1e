"""One fit, as a process of its own: timed_fit.py DATA.npz OPTIONS_JSON. It prints JSON."""

import json
import resource
import sys
import time
from functools import wraps

import numpy as np

import pm_lognormal as pml


def time_transforms(space: type, spent: list[float]) -> None:
    """Add each transform's thread time to `spent`. ducc0's helper threads are not counted."""

    def timed(method):
        @wraps(method)
        def run(*arguments):
            start = time.thread_time()
            result = method(*arguments)
            spent.append(time.thread_time() - start)
            return result

        return run

    space.synthesize = timed(space.synthesize)
    if space is pml.Sphere:  # a grid's adjoint calls its synthesis
        space.adjoint = timed(space.adjoint)


def main(path: str, options: dict) -> None:
    with np.load(path) as file:
        case = dict(file)
    data, truth, spent = case["data"], case["truth"], []
    if truth.ndim == 1:
        space = pml.Sphere(round((truth.size / 12) ** 0.5))
    else:
        space = pml.Grid(truth.shape, periodic="xy" not in case)
    time_transforms(type(space), spent)
    kinds = {"xy": pml.Points, "fwhm": pml.Beam, "uv": pml.Visibilities}
    response = next((kind(case[name]) for name, kind in kinds.items() if name in case), None)
    likelihood = pml.Poisson(case["exposure"]) if "exposure" in case else None
    problem = pml.Problem(space, data, case.get("noise"), response, likelihood=likelihood)
    result = pml.fit(problem, **options)
    clock, cpu, field = time.time(), time.process_time(), result["field"]
    error = field.log_mean.values - truth
    inside = np.abs(error) < 1.96 * field.log_sd.values
    line = {
        "clock": clock,
        "cpu": cpu,
        "error": float(np.sqrt(np.mean(error**2))),
        "coverage": float(
            (inside[np.isfinite(data)] if data.shape == truth.shape else inside).mean()
        ),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        "converged": int(result.converged),
        "transforms": int(result.attrs.get("transforms", 0)),
        "transform_share": sum(spent) / cpu,
    }
    print(json.dumps(line))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
