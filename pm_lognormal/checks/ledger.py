"""A campaign's finished runs on disk, one small file each, so that it can go on."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_path
from ..errors import InputError
from ..filter.checkpoint import Checkpoint
from ..problem import Problem

IDENTITY = "campaign.npz"

Record = dict[str, Any]  # plain arrays, with the number of its task as "run"


class Ledger:
    """Refuses a folder that holds another campaign. Without a folder it keeps nothing."""

    def __init__(
        self, folder: str | Path | None, problem: Problem, settings: dict[str, Any]
    ) -> None:
        self.folder = None if folder is None else Path(folder)
        if self.folder is None:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write to the folder {folder} ({error.strerror}).") from error
        self._identity = Checkpoint(self.folder / IDENTITY, True, problem, settings)
        # Until a run has finished there is nothing to protect, so a mistyped option can be mended.
        if not any(self.folder.glob("run-*.npz")):
            self._identity.offer({})
            return
        try:
            ours = self._identity.load() is not None
        except InputError:
            ours = False
        if not ours:
            raise InputError(
                f"{folder} holds runs of other data or settings: choose another folder."
            )

    def read(self, number: int) -> Record | None:
        """None if the run is still to do. A damaged one is simply done again."""
        if self.folder is None:
            return None
        try:
            with open(self.folder / _name(number), "rb") as file:
                return {name: x[()] for name, x in np.load(file, allow_pickle=False).items()}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def write(self, record: Record) -> None:
        if self.folder is not None:
            self._identity.flush()
            with atomic_path(self.folder / _name(record["run"])) as temporary:
                np.savez(temporary, **record)


def _name(number: int) -> str:
    return f"run-{number:05d}.npz"
