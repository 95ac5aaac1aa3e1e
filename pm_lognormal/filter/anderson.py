"""Anderson acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from ..arrays import TINY, Array


class Anderson:
    def __init__(self, memory: int) -> None:
        self._history: deque[tuple[Array, Array, Array]] = deque(maxlen=memory + 1)

    def extrapolate(self, point: Array, step: Array, residual: Array, share: float) -> Array | None:
        """The mix of recent points whose residuals cancel best, moved by `share` of its step."""
        self._history.append((point, step, residual))
        if len(self._history) < 2:
            return None
        points, steps, residuals = zip(*self._history, strict=True)
        changes = np.array(residuals[:-1]) - residual
        gram = changes @ changes.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-11  # the residuals become nearly parallel
        gram[np.diag_indices_from(gram)] += TINY
        weights = np.linalg.solve(gram, -changes @ residual)
        newest = point + share * step
        return newest + weights @ (np.array(points[:-1]) + share * np.array(steps[:-1]) - newest)

    def forget(self, keep: int) -> None:
        while len(self._history) > keep:
            self._history.popleft()
