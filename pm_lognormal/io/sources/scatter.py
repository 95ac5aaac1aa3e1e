"""The likelihood that the keywords name."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...likelihoods.likelihood import Likelihood
from ...likelihoods.log_normal import LogNormal
from ...likelihoods.negative_binomial import NegativeBinomial
from ...likelihoods.poisson import Poisson
from ...likelihoods.student_t import StudentT
from ..companion import one_number
from ..keywords import LIKELIHOODS, Reading
from .censoring import describe_sides
from .source import Source
from .uncertainty import POWERS

_COUNTS = ("poisson", "negative-binomial")
# The likelihoods to which each keyword belongs.
_OWNERS = {
    "events": _COUNTS,
    "exposure": _COUNTS,
    "background": _COUNTS,
    "dispersion": ("negative-binomial",),
    "dof": ("student-t",),
    **dict.fromkeys(("noise", "variance", "weights"), ("gaussian", "lognormal", "student-t")),
    "systematic": ("gaussian", "student-t"),
    "noise_beam": ("gaussian",),
}


def check_keywords(reading: Reading) -> None:
    name = reading.likelihood_name
    for keyword in filter(reading.gives, _OWNERS):
        if isinstance(reading.likelihood, Likelihood):
            raise InputError(f"With {keyword}=, give the likelihood by name: likelihood={name!r}.")
        if name not in _OWNERS[keyword] and (keyword, reading.noise_beam) != ("noise_beam", "none"):
            owners = " or ".join(f"likelihood={owner!r}" for owner in _OWNERS[keyword])
            raise InputError(
                f"{keyword}= does not apply to the {name} likelihood, only to {owners}."
            )


def candidates(reading: Reading) -> list[str]:
    """The likelihoods under which all the keywords mean the same."""
    given = [name for name in _OWNERS if reading.gives(name)]
    given = [name for name in given if (name, reading.noise_beam) != ("noise_beam", "none")]
    names = [name for name in LIKELIHOODS if all(name in _OWNERS[keyword] for keyword in given)]
    level = one_number(reading.uncertainty, "noise")
    return [name for name in names if name != "lognormal" or not level or level.unit]


def with_likelihood(source: Source, reading: Reading) -> Source:
    if reading.likelihood == "auto":
        return replace(source, undecided=reading)
    name, sides = reading.likelihood_name, source.conditions.censored
    if sides is not None and (text := describe_sides(sides[np.isfinite(source.data)])):
        source = source.noting("Censored", text)
    if isinstance(reading.likelihood, Likelihood):
        return source.noting("Scatter", f"{name}, as given", likelihood=reading.likelihood)
    if name in _COUNTS:
        return _counted(source, reading)
    if name == "student-t":
        heavy = StudentT(source.noise, *[] if reading.dof is None else [reading.dof])
        text = f"Student's t, with {heavy.dof:g} degrees of freedom (dof= changes them)"
        return source.noting("Scatter", text, likelihood=heavy, noise=None)
    if name == "lognormal":
        level, sd = one_number(reading.uncertainty, "noise"), None
        text = "log-normal: errors in proportion to the signal"
        if level and not level.unit:  # a bare number is that of the logarithm
            sd = level.values ** (1 / POWERS[reading.noise_keyword])
        elif source.noise is not None:
            with np.errstate(divide="ignore"):  # a value of zero is refused later
                sd = np.sqrt(np.log1p((source.noise / source.data) ** 2))
            text += "; each stated error is divided by its value"
        return source.noting("Scatter", text, likelihood=LogNormal(sd), noise=None)
    return source


def _counted(source: Source, reading: Reading) -> Source:
    given, seen = source.conditions, np.isfinite(source.data)
    likelihood: Likelihood = Poisson(given.exposure, given.background)
    text = "Poisson counts"
    if reading.likelihood_name != "poisson":
        likelihood = NegativeBinomial(given.exposure, given.background, reading.dispersion)
        text = "negative binomial counts"
    if reading.gives("exposure"):
        text += f", exposure {_span(given.exposure, seen)} {given.exposure_unit}".rstrip()
        unit = given.exposure_unit or "exposure"
        source = replace(source, unit=f"{source.unit or 'counts'} / {_grouped(unit)}")
    if reading.gives("background"):
        background = np.broadcast_to(given.background, seen.shape)[seen].sum()
        text += f", background {background:,.0f} of the {source.data[seen].sum():,.0f} counts"
    if unseen := np.count_nonzero(seen & (given.exposure == 0)):
        text += f"; {unseen:,} of no exposure are left out"
    return source.noting("Scatter", text, likelihood=likelihood)


def _grouped(unit: str) -> str:
    return unit if unit.isalnum() else f"({unit})"


def _span(values: Array | float, seen: Array) -> str:
    used = np.broadcast_to(values, seen.shape)[seen]
    low, high = f"{used.min():.4g}", f"{used.max():.4g}"
    return low if low == high else f"{low} to {high}"
