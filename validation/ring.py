"""A simulated ring, seen through the real (u, v) points and errors of the Event Horizon Telescope.

The source is simulated: only the array's coverage and noise are real (EHT Collaboration
2019-D01-01). Both images are compared with the truth by their correlation.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pm_lognormal as pml

DATA = Path(os.environ.get("PM_LOGNORMAL_DATA", "../shared/data"))
TABLE = DATA / "visibilities" / "SR1_M87_2017_100_lo_hops_netcal_StokesI.csv"
FIELD_OF_VIEW, FLUX = 128.0, 0.6  # microarcseconds, jansky
MICROARCSECOND = np.radians(1e-6 / 3600)


def ring(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """42 microarcseconds across, brighter in the south, on a faint floor."""
    radius = np.hypot(x, y)
    return np.exp(-(((radius - 21) / 5) ** 2) / 2) * (1 - 0.5 * y / radius) + 0.01


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=24)
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    options = parser.parse_args()
    if not TABLE.exists():
        print(f"Skipped: {TABLE} is absent; set PM_LOGNORMAL_DATA.")
        return 0
    u, v, noise = np.loadtxt(TABLE, delimiter=",", usecols=(3, 4, 7), unpack=True)
    uv = np.column_stack([u, v]) * MICROARCSECOND

    def fourier(n: int) -> tuple[np.ndarray, np.ndarray]:
        axis = (np.arange(n) + 0.5) * FIELD_OF_VIEW / n - FIELD_OF_VIEW / 2
        x, y = np.meshgrid(axis, axis, indexing="ij")
        image = ring(x, y)
        return FLUX * image / image.sum(), np.exp(-2j * np.pi * uv @ [x.ravel(), y.ravel()])

    # The data come from a direct sum over finer pixels, not from the operator that fits them.
    fine, fine_matrix = fourier(2 * options.pixels)
    errors = np.random.default_rng(0).standard_normal((noise.size, 2)) @ [1, 1j]
    data = fine_matrix @ fine.ravel() + noise * errors
    truth, matrix = fourier(options.pixels)
    dirty = (data.conj() @ matrix).real.reshape(truth.shape) / data.size

    grid = pml.Grid(truth.shape, FIELD_OF_VIEW, -FIELD_OF_VIEW / 2, unit="uas")
    start = time.perf_counter()
    problem = pml.Problem(grid, data, noise, pml.Visibilities(uv))
    result = pml.fit(problem, solver=options.solver, progress=True)
    images = {"Dirty image": dirty, "Reconstruction": result["field"]["mean"].values}
    scores = {name: np.corrcoef(x.ravel(), truth.ravel())[0, 1] for name, x in images.items()}
    print(
        f"{result.solver} solver, {time.perf_counter() - start:.0f} s,",
        f"converged {result.converged}, reduced chi-square {result.reduced_chi_square:.2f}",
    )
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle("A simulated ring, seen with the EHT's real (u, v) points and errors")
    panels = {"Simulated source": truth, **images}
    for axes, (name, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        title = f"{name}: correlation {scores[name]:.3f}" if name in scores else name
        print(title)
        box = FIELD_OF_VIEW / 2 * np.array([-1, 1, -1, 1])
        axes.imshow(image.T, origin="lower", extent=box, cmap="afmhot")
        axes.set(title=title, xlabel="x (µas)", ylabel="y (µas)")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "ring.png", dpi=110)
    clearly_better = 1 - scores["Reconstruction"] < (1 - scores["Dirty image"]) / 4
    return 0 if result.converged and clearly_better else 1


if __name__ == "__main__":
    sys.exit(main())
