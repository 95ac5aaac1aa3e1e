"""The benchmark fields, and a way to time a fit from the start of its process."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import instrument_cases
import numpy as np

import pm_lognormal as pml
from pm_lognormal.priors.shapes import BrokenPowerLaw

HERE = Path(__file__).parent


def simulation(name: str):
    """rough-N is N by N, sky-N a masked nside N, cube-N is N cubed, points-N has N points.

    beam-N is N by N behind a beam, array-N-M has M visibilities, and gridded-N-M has them on the
    Fourier grid. counts-N has about 3 photons a pixel.
    The seed is 1, or follows the name, as in sky-64:2.
    """
    name, _, number = name.partition(":")
    (kind, _, size), seed = name.partition("-"), int(number or 1)
    if kind in ("beam", "array", "gridded"):
        side, _, count = size.partition("-")
        return instrument_cases.simulation(kind, int(side), seed=seed, count=int(count or 0))
    if kind == "counts":
        return pml.simulate("rough", size=int(size), likelihood=pml.Poisson(2.0), seed=seed)
    if kind == "sky":
        return pml.simulate("sphere", size=int(size), noise=0.3, seed=seed)
    if kind == "cube":
        return pml.simulate(
            pml.Grid((int(size),) * 3), BrokenPowerLaw(0.002, 4, 4), noise=0.3, seed=seed
        )
    if kind == "points":
        grid = pml.Grid((round(int(size) ** 0.5),) * 2, periodic=False)
        points = pml.Points(np.random.default_rng(1).random((int(size), 2)))
        return pml.simulate(grid, BrokenPowerLaw(0.01, 4, 3), noise=0.3, response=points, seed=seed)
    return pml.simulate(kind, size=int(size) if size else None, seed=seed)


def run(script: str, case: str, options: dict, python: str = sys.executable) -> list[dict]:
    """The lines that `script` prints, with `seconds` since it was started."""
    made = simulation(case)
    arrays, likelihood = (
        {"data": made.data, "truth": made.log_field},
        made.problem.measurement.likelihood,
    )
    if isinstance(likelihood, pml.Poisson):
        arrays["exposure"] = likelihood.exposure[0]
    else:
        arrays["noise"] = made.noise
    response = made.problem.response
    arrays |= {
        name: getattr(response, name) for name in ("xy", "fwhm", "uv") if hasattr(response, name)
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "case.npz"), **arrays)
        start = time.time()
        command = [python, HERE / script, path, json.dumps(options)]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    return [{**line, "seconds": line.get("clock", start) - start} for line in lines]
