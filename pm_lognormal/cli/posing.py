"""`pm_lognormal.read` in its two steps, so that faults show before the folder is claimed."""

import zipfile
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from ..io import keywords
from ..io.choice import posed
from ..io.sources import read_source
from ..io.sources.source import Source
from ..problem import Problem
from ..progress import reporter
from .options import Model, Output, Reading
from .report import describe

_STRETCH_MEMO = ".stretch.npz"


def load(data: Path, reading: Reading, model: Model) -> Source:
    source = read_source(data, keywords.Reading(**asdict(reading)))
    source.check(keywords.Model(**asdict(model)))
    if source.provenance.input_grid is not None:
        return source
    # Programs read the command's result.nc by x, y and z, so the input's names come beside those.
    return replace(source, provenance=replace(source.provenance, own_axes=False))


def pose(source: Source, model: Model, out: Output, resumes: bool = False) -> Problem:
    """Say what was read and what is assumed of it."""
    settings = keywords.Model(**asdict(model))
    if (
        resumes
        and model.stretch in ("gaps", "auto")
        and (searched := _searched_stretch(out.output))
    ):
        settings = replace(settings, stretch=searched)
    with reporter(not out.quiet) as report:
        problem = posed(source, settings, report)
    describe(problem.provenance.summary)
    return problem


def _searched_stretch(folder: Path) -> str | None:
    """Beside a checkpoint of format 1 lies the stretch that its problem was given."""
    try:
        with np.load(folder / _STRETCH_MEMO, allow_pickle=False) as memo:
            return ",".join(map(str, memo["stretch"].tolist())) or "none"
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
