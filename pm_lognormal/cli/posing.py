"""`pm_lognormal.read` in its two steps, so that faults show before a search for the stretch."""

from dataclasses import asdict, replace
from pathlib import Path

from ..io import keywords
from ..io.sources import read_source
from ..io.sources.source import Source
from ..problem import Problem
from ..progress import reporter
from .command import in_flags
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


def pose(source: Source, model: Model, out: Output) -> Problem:
    """Say what was read and what is assumed of it. The folder must exist."""
    describe(said := source.provenance.summary)
    with reporter(not out.quiet) as report:
        memo = out.output / _STRETCH_MEMO
        problem = source.problem(
            keywords.Model(**asdict(model)), memo, lambda text: report(in_flags(text))
        )
    describe(problem.provenance.summary[len(said) :])
    return problem
