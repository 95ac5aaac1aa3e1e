"""Anderson acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from ..arrays import Array


class Anderson:
    def __init__(self, memory: int) -> None:
        self._history: deque[tuple[Array, Array]] = deque(maxlen=memory + 1)

    def extrapolate(self, image: Array, residual: Array) -> Array | None:
        """The mix of recent images whose residuals cancel best; None until there are two."""
        self._history.append((image, residual))
        if len(self._history) < 2:
            return None
        images, residuals = (np.diff(np.array(x), axis=0) for x in zip(*self._history, strict=True))
        gram = residuals @ residuals.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-9
        gram[np.diag_indices_from(gram)] += 1e-300
        return image - np.linalg.solve(gram, residuals @ residual) @ images

    def restart(self) -> None:
        """Keep only the newest step."""
        while len(self._history) > 1:
            self._history.popleft()
