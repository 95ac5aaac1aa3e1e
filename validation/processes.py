"""The benchmark fields, and a way to time a fit from the start of its process."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import pm_lognormal as pml
from pm_lognormal.priors.shapes import BrokenPowerLaw

HERE = Path(__file__).parent


def simulation(name: str):
    """rough-N is N by N, sky-N a masked nside N, cube-N is N cubed, points-N has N points.

    The seed is 1, or follows the name, as in sky-64:2.
    """
    name, _, number = name.partition(":")
    (kind, _, size), seed = name.partition("-"), int(number or 1)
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
    arrays = {"data": made.data, "truth": made.log_field, "noise": made.noise}
    if made.problem.response:
        arrays["points"] = made.problem.response.xy
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "case.npz"), **arrays)
        start = time.time()
        command = [python, HERE / script, path, json.dumps(options)]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    return [{**line, "seconds": line.get("clock", start) - start} for line in lines]
