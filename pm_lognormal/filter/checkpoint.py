"""A solver's state on disk, as plain arrays, tied to the problem and settings it belongs to."""

import hashlib
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..atomic import atomic_path
from ..errors import InputError
from ..problem import Problem

# 2 adds the states of the linearised engine and of points, 3 the matrix-free one within a round.
FORMAT_VERSION = 3
INTERVAL = 5.0  # seconds between saves
_WORK_PER_WRITE = 20  # on a slow disk they come further apart


class Checkpoint:
    """Keeps the newest state that a solver offers, and writes it now and then. No path: no-op."""

    def __init__(
        self, path: str | Path | None, resume: bool, problem: Problem, settings: dict[str, Any]
    ) -> None:
        if resume and path is None:
            raise InputError("To resume, name the checkpoint file.")
        self.path, self.resume = None if path is None else Path(path), resume
        self._unsaved: dict[str, Array] | None = None
        self._due = time.monotonic() + INTERVAL
        if self.path is not None:
            if not self.path.parent.is_dir():
                raise InputError(f"The checkpoint's folder, {self.path.parent}, does not exist.")
            self._identity = _identity(problem, settings)

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self.flush()

    def load(self) -> dict[str, Array] | None:
        """The saved state, or None if the fit starts afresh or ended before its first save."""
        if not (self.resume and self.path and self.path.exists()):
            return None
        try:
            with np.load(self.path, allow_pickle=False) as file:
                saved = dict(file)
            version, digest = int(saved.pop("format_version")), str(saved.pop("digest"))
            sketch = saved.pop("sketch")
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(f"{self.path} is not a whole pm-lognormal checkpoint.") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path} has checkpoint format {version}: upgrade pm-lognormal.")
        ours = self._identity["sketch"]
        alike = digest == self._identity["digest"] and sketch.shape == ours.shape
        if not alike or not np.allclose(sketch, ours, 1e-9, 0):
            raise InputError(f"{self.path} is a checkpoint of other data or settings.")
        return saved

    def offer(self, state: dict[str, Array]) -> None:
        self._unsaved = state
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self.path is None or self._unsaved is None:
            return
        arrays: dict[str, Any] = {**self._identity, **self._unsaved}
        start = time.monotonic()
        with atomic_path(self.path) as temporary, open(temporary, "wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)
        now = time.monotonic()
        self._unsaved, self._due = None, now + max(INTERVAL, _WORK_PER_WRITE * (now - start))


def is_of_filter(path: str | Path | None) -> bool:
    """Whether there is a checkpoint at `path`, and it holds a state of the filter."""
    names = _names(path)
    return "hyper" in names and "log_level" not in names


def solver_of(path: str | Path | None) -> str | None:
    """Which of the filter's solvers wrote the checkpoint at `path`, if there is one."""
    if not is_of_filter(path):
        return None
    return "matrix-free" if "pace" in _names(path) else "exact"


def _names(path: str | Path | None) -> list[str]:
    try:
        with np.load(path or "", allow_pickle=False) as file:
            return list(file)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
        return []


def is_of_first_format(path: str | Path | None) -> bool:
    """Whether there is a checkpoint at `path`, from a time when no fit learned a stretch."""
    try:
        with np.load(path or "", allow_pickle=False) as file:
            return int(file["format_version"]) == 1
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        return False


def _identity(problem: Problem, settings: dict[str, Any]) -> dict[str, Any]:
    """A digest of what is exact, and a few numbers for what another machine may round otherwise.

    Responses and priors may be functions, so they are known by what they do to a test pattern.
    """
    measurement, field = problem.measurement, problem.field_prior
    text = json.dumps(
        [problem.space.describe(), problem.link, measurement.noise.inferred, settings]
    )
    digest = hashlib.sha256(text.encode())
    for array in (measurement.data, measurement.index, field.bands.modes):
        digest.update(array.astype("<f8").tobytes())

    def pattern(size: int) -> Array:
        return 1.5 + np.sin(np.arange(size) ** 1.5)

    def sketch(values: Array) -> float:
        return float(np.abs(values) @ pattern(values.size))

    response = measurement.whitened @ measurement.sites
    numbers = [problem.offset, sketch(response.forward(pattern(response.shape[1])))]
    numbers.append(sketch(field.amplitude(field.log_power)))
    if prior := field.spectrum:
        numbers += [sketch(x.ravel()) for x in (prior.alpha, prior.q, prior.precision)]
    else:
        numbers += [0.0] * 3
    if not measurement.has_gaussian_noise:  # which is known by what it makes of a signal
        signal = measurement.link(np.array(problem.offset)) + measurement.noise.sd
        numbers.append(sketch(measurement.likelihood.log_density(measurement.data, signal)))
    numbers += [sketch(row) for row in problem.covariates.at_sites]
    return {"digest": digest.hexdigest(), "sketch": np.array(numbers)}
