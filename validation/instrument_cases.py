"""Simulated fields behind a beam, an interferometer and lines of sight, at any size."""

import numpy as np

import pm_lognormal as pml


def baselines(reach: float, times: int) -> np.ndarray:
    """27 antennas on the arms of a Y, seen at `times` hour angles within three hours of transit."""
    radius = (np.arange(1, 10) / 9) ** 1.716
    antennas = np.outer(np.exp(1j * np.radians([5, 125, 245])), radius).ravel()
    first, second = np.triu_indices(27, 1)
    turns = np.exp(1j * np.radians(np.linspace(-45, 45, times)))
    tracks = np.outer(turns, antennas[first] - antennas[second]).ravel()
    uv = np.column_stack([tracks.real, 0.85 * tracks.imag])
    return uv * reach / np.abs(uv).max()


def simulation(kind: str, size: int, noisier: float = 1.0, seed: int = 0, count: int = 0):
    """`count` is the number of sight lines, or about that of visibilities.

    "line" has the paper's non-linear field, "mild" its mild one, "sky" its sphere, and the others
    the "rough" field. "gridded" is the array with its baselines rounded to the Fourier grid.
    """
    if kind in ("line", "mild"):
        case, response, noise = {"line": "nonlinear"}.get(kind, kind), pml.Beam(8 / size), 0.05
    elif kind == "sky":
        case, response, noise = "sphere", pml.Beam(4 * 58.6 / size), 0.3  # four pixels, in degrees
    elif kind == "beam":
        case, response, noise = "rough", pml.Beam(min(4, size / 6) / size), 0.05
    elif kind in ("array", "gridded"):
        uv = baselines(size / 4, max(1, round(count / 351)))
        uv = uv[:: max(1, 351 // count)] if count else uv
        uv = np.rint(uv) if kind == "gridded" else uv
        # The dirty image then has a noise of 0.4 in a pixel.
        case, response, noise = "rough", pml.Visibilities(uv), 0.4 * len(uv) ** 0.5 / size**2
    else:
        ends = np.random.default_rng(5).random((2, count or 512, 2))
        case, response, noise = "rough", pml.LinesOfSight(*ends), 0.005
    return pml.simulate(case, size=size, response=response, noise=noise * noisier, seed=seed)
