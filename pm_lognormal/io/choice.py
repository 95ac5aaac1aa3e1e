"""likelihood="auto": fit each likelihood and link that suits the data, and keep the best."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import TINY, Array
from ..errors import InputError
from ..filter.runaway import runaway
from ..fitting import Fitted, estimated
from ..held_out.cavities import log_density, predictive, sides
from ..likelihoods.smoothed_noise import SmoothedNoise
from ..problem import Problem
from ..progress import Report
from ..settings import FilterSettings
from .keywords import Model
from .sources.scatter import candidates, with_likelihood
from .sources.source import Source

# In the log score, summed and per datum: a simpler model that trails by less is as good.
_TIE, _TIE_PER_DATUM = 2.0, 0.01
_COARSE = np.log(0.05)  # a log density at which it no longer gives the chance of a whole number
_DRAWS = 4  # the scores need none


@dataclass(frozen=True, eq=False)
class _Entry:
    source: Source
    model: Model
    fitted: Fitted

    @property
    def name(self) -> str:
        measurement = self.fitted.problem.measurement
        return f"{measurement.likelihood.describe()['name']}, {measurement.link.name} link"

    @property
    def flaw(self) -> str:
        problem, estimate, *_ = self.fitted
        if not estimate.converged or runaway(problem, estimate):
            return "NOT converged"
        return "score unreliable" if estimate.cavities and estimate.cavities.doubt else ""


def posed(source: Source, model: Model, report: Report) -> Problem:
    """`source.problem`, once any choice that was left open has been made."""
    if source.undecided is None:
        return source.problem(model)
    entries = list(_entries(source, model, report))
    scores = _log_scores([entry.fitted for entry in entries])
    totals = np.nan_to_num(scores.sum(axis=1), nan=-np.inf)
    sound = [i for i, entry in enumerate(entries) if not entry.flaw] or list(range(len(entries)))
    least = totals[sound].max() - max(_TIE, _TIE_PER_DATUM * scores.shape[1])
    tied = [i for i in sound if totals[i] >= least]
    quiet = [i for i in tied if not entries[i].fitted.estimate.warnings]
    best = quiet[0] if quiet else max(tied, key=lambda i: totals[i])
    chosen, lines = entries[best], []
    for i in np.argsort(-totals, kind="stable"):
        apart = scores[i] - scores[best]
        note = f"{apart.mean():+.3f} +/- {apart.std() / np.sqrt(apart.size):.3f}"
        if i == best:
            note = "chosen" + ", as simpler and as good" * bool(totals[i] < totals[sound].max())
        text = f"{entries[i].name:<34}{scores[i].mean():>9.4f}  {note}  {entries[i].flaw}"
        lines.append(("Ranking", text.rstrip()))
    said = len(source.provenance.summary)
    problem = chosen.source.problem(chosen.model)
    summary = [line for line in problem.provenance.summary if line[0] != "Try"]
    summary[said:said] = [("Ranking", "by held-out log score per datum, best first"), *lines]
    return problem.with_provenance(replace(problem.provenance, summary=summary))


def _entries(source: Source, model: Model, report: Report) -> Iterator[_Entry]:
    """The simplest first. One that the data rule out, as negative values do counts, is left out."""
    reading, refusals, tried = source.undecided, [], 0
    assert reading is not None
    names = ["gaussian"] if isinstance(source.noise, SmoothedNoise) else candidates(reading)
    for name in names:
        for link in dict.fromkeys([model.link, "identity"]):
            report(f"trying {name} with the {link} link")
            own = replace(model, link=link)
            try:
                with warnings.catch_warnings(action="ignore"):  # those of the winner will follow
                    rival = replace(source, undecided=None)
                    rival = with_likelihood(rival, replace(reading, likelihood=name))
                    # A stretch helps all alike, so only the winner learns one.
                    plain = replace(own, stretch="none") if own.stretch == "auto" else own
                    posed = rival.problem(plain)
                    fitted = estimated(posed, "auto", FilterSettings(), _DRAWS, goes_on=False)
            except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
                refusals.append(error)
                continue
            tried += 1
            yield _Entry(rival, own, fitted)
    if not tried:
        raise refusals[0]


def _log_scores(fits: list[Fitted]) -> Array:
    """A row for each fit. A density and a probability cannot be compared, so where one fit gives
    the chance of a whole number, or of a value at the floor, all do."""
    measurements = [fit.problem.measurement for fit in fits]
    data = np.min([measurement.data for measurement in measurements], axis=0)
    whole = bool(np.all(data == np.rint(data)))
    floors = [getattr(measurement.likelihood, "floor", None) for measurement in measurements]
    floor = max((x for x in floors if x is not None), default=-np.inf)
    rows = []
    for fit, measurement, own_floor in zip(fits, measurements, floors, strict=True):
        assert fit.estimate.cavities is not None
        new = predictive(measurement, fit.estimate.cavities)
        scores = log_density(measurement, fit.estimate.cavities)
        half = 0.5 * (whole and not new.likelihood.is_discrete)
        measured = (sides(measurement) == 0) | (own_floor is not None)
        if half and (at := np.flatnonzero(measured & (scores > _COARSE))).size:
            chance = new[at].tail(data[at] + half) - new[at].tail(data[at] - half)
            scores[at] = np.log(chance.clip(TINY))
        if (at := np.flatnonzero(measured & (data <= floor))).size:
            edge = np.floor(floor) + half if whole else floor
            scores[at] = np.log(new[at].tail(np.full(at.size, edge)) + TINY)
        rows.append(scores)
    return np.array(rows)
