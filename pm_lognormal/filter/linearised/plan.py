"""Which solver suits a problem, and how many probes and draws it gets."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...problem import Problem
from ...resources import cores, require_memory
from ...responses.visibilities import Visibilities
from ...settings import FilterSettings
from ...spaces.grid import Grid
from .information import FISHER_PROBES

# Operations in one step, roughly: rank^2 times pixels.
_EXACT_WORK, _COMPRESSED_WORK, _MOST_WORK = 2e9, 3e11, 3e12
_FACTOR_WORK = 1e9  # pixels that a step transforms, where the data's covariance is formed whole
_MOST_RANK = 2000
_MOST_RANK_OF_IMAGES = 400  # past it conjugate gradients are quicker, since they suit a beam well
_MODES_PER_CELL = 3  # a real and an imaginary part, and what the field's edges spread to neighbours
_PROBES = {2**9: 2048, 2**11: 512, 2**13: 256, 2**17: 128, math.inf: 64}  # by the most pixels


@dataclass(frozen=True)
class Plan:
    """solver: "exact"; "low-rank", with a factor of the data's covariance but probes of its
    moments; or "matrix-free"."""

    solver: str
    compress: bool  # the data, to the rank of M
    step_probes: int  # in each step of the iteration
    probes: int  # behind the final variance
    pairs: int  # of draws


def make_plan(problem: Problem, settings: FilterSettings, draws: int, asked: bool) -> Plan:
    """`draws` is a number that the user has `asked` for, or else the most that can be kept."""
    size = max(problem.space.n_modes, math.prod(problem.space.domain_shape))
    rank, n_data = _rank(problem), problem.measurement.data.size
    solver, work = settings.solver, rank**2 * size
    if solver == "auto":
        is_image = problem.data.shape == problem.space.shape
        low = rank <= (_MOST_RANK_OF_IMAGES if is_image else _MOST_RANK)
        low &= work <= _COMPRESSED_WORK if rank < n_data else rank * size <= _FACTOR_WORK
        solver = "matrix-free" if not low else "exact" if work <= _EXACT_WORK else "low-rank"
    elif solver == "exact" and work > _MOST_WORK:
        raise InputError(
            f"{rank:,} independent data and {size:,} modes are too many for the exact solver: "
            'use solver="matrix-free".'
        )
    # The larger the map, the more pixels and modes share each pooled figure.
    probes = max(8, settings.probes or next(n for most, n in _PROBES.items() if size <= most))
    most = probes if solver == "matrix-free" else min(probes, FISHER_PROBES)
    step_probes = int(np.clip(2**17 // size, 8, most))
    pairs = min(int(np.clip(2**18 // size, 16, 500)), max(4, (settings.probes or 1000) // 2))
    pairs = max(pairs, math.ceil(draws / 2)) if asked else min(pairs, max(4, draws // 2))

    compress = solver != "matrix-free" and rank < n_data
    rows = 5 * step_probes + 7 * pairs + 60 * cores() + 40.0  # of `size` doubles, at the peak
    rows += (
        5 * rank * (solver == "exact") + 3 * rank * compress * problem.measurement.n_sites / size
    )
    needed = 8 * (rows * size + (step_probes + 8 * cores()) * n_data)
    advice = 'use solver="matrix-free"' if solver != "matrix-free" else "use fewer pixels"
    require_memory(needed, "This fit", advice)
    return Plan(solver, compress, step_probes, probes, pairs)


def _rank(problem: Problem) -> int:
    """About how many independent numbers the data hold."""
    measurement, space = problem.measurement, problem.space
    if not measurement.has_gaussian_noise:  # each datum's weight changes from step to step
        return measurement.data.size
    rank = min(measurement.data.size, measurement.n_sites)
    last = problem.response.stages[-1] if problem.response else None
    if isinstance(last, Visibilities) and isinstance(space, Grid):
        # Baselines are alike if they differ by less than a fringe across the field.
        fringes = last.uv.reshape(-1, space.ndim)[measurement.index] * space.extent
        cells = np.rint(fringes * np.where(fringes[:, :1] < 0, -1, 1)).astype(int)
        width = 2 * np.abs(cells).max() + 1
        rank = min(rank, _MODES_PER_CELL * np.unique(cells @ width ** np.arange(space.ndim)).size)
    return rank
