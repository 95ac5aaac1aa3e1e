"""All that the matrix-free solver carries from one step to the next."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array

_MOST_UNSOLVED = 3  # steps in a row


@dataclass(frozen=True, eq=False)
class State:
    """Plain arrays, ready for a checkpoint."""

    coefficients: Array
    hyper: Array
    variance: Array  # at the sites
    level: Array  # of the effective medium
    # What the probes found, relative to the medium.
    variance_ratio: Array
    resolved_ratio: Array
    second_order: Array
    resolution: Array
    pixel_sd: Array
    # The last round's move of the hyperparameters, in sd, and the share of it that was kept.
    last_move: Array
    last_share: Array
    # The covariates' coefficients, and the modes that mimic each covariate.
    of_covariates: Array
    mimics: Array
    least_noise: Array  # of its hyperparameter: see `Relaxation._least_noise`

    def saved(self) -> dict[str, Array]:
        return {_NAME_ON_DISK.get(name, name): x for name, x in vars(self).items()}

    @classmethod
    def restored(cls, saved: dict[str, Array]) -> "State":
        added = {"of_covariates": np.zeros(0), "mimics": np.zeros((0, 1))}  # in format 2
        saved = added | {"least_noise": np.array(-np.inf)} | saved
        return cls(*(saved[_NAME_ON_DISK.get(name, name)] for name in cls.__dataclass_fields__))


@dataclass(frozen=True, eq=False)
class Descent:
    """A state, with what the steps that led to it have learnt."""

    state: State
    visited: Array  # the last few hyperparameters, each with the gradient there
    sizes: Array  # of all steps, in sd; infinite for a long one whose solve failed
    chi_square: float = np.nan  # reduced

    @property
    def is_hopeless(self) -> bool:
        return int(np.isinf(self.sizes[-_MOST_UNSOLVED:]).sum()) == _MOST_UNSOLVED

    @classmethod
    def at(cls, state: State) -> "Descent":
        return cls(state, np.zeros((0, 2, state.hyper.size)), np.zeros(0))

    def saved(self) -> dict[str, Array]:
        return {**self.state.saved(), "visited": self.visited, "sizes": self.sizes}

    @classmethod
    def restored(cls, saved: dict[str, Array]) -> "Descent":
        return cls(State.restored(saved), saved["visited"], saved["sizes"])


_NAME_ON_DISK = {"second_order": "leak"}  # in checkpoints of format 1
