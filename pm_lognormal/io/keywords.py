"""The keywords of `read`. Each takes its flag's text, or the natural Python value."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import whole_number
from ..errors import InputError
from ..likelihoods.likelihood import Likelihood
from ..responses.beam import Beam
from .table import Dialect
from .where import conditions

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|"}
_ORDERINGS = {"ring": "ring", "nested": "nested"}
LIKELIHOODS = (
    "gaussian",
    "lognormal",
    "poisson",
    "student-t",
    "negative-binomial",
)  # simplest first
_CHOICES: dict[str, dict[str, Any]] = {
    "delimiter": _DELIMITERS | {mark: mark for mark in _DELIMITERS.values()},
    "decimal": {"point": ".", "comma": ",", ".": ".", ",": ","},
    "ordering": _ORDERINGS,
    "mask_ordering": _ORDERINGS,
    "noise_ordering": _ORDERINGS,
    "phase_unit": {"deg": "deg", "rad": "rad"},
    "likelihood": {name: name for name in (*LIKELIHOODS, "auto")},
    "sign": {"plus": 1, "minus": -1, "1": 1, "-1": -1},
}
_TEXTS = ("value", "coords", "pixels", "sheet", "hdu", "field_of_view", "distance", "max_distance")


# The keywords that may give one number for each datum, as an array, a file or a part of the data.
_UNCERTAINTIES = ("noise", "variance", "weights")
_PER_DATUM = (*_UNCERTAINTIES, "mask", "flags", "exposure", "background", "censored")
_AS_IS = (*_PER_DATUM, "covariates", "coords", "predict")


@dataclass(frozen=True, eq=False)
class Covariate:
    given: Any
    name: str = ""  # by default, that of its column or its file


@dataclass(frozen=True, eq=False)
class Reading:
    """How to read the data, and where they were measured. All but arrays are kept as text."""

    value: Any = None
    coords: Any = None
    noise: Any = None
    variance: Any = None
    weights: Any = None
    mask: Any = None
    flags: Any = None
    as_is: Any = None
    where: Any = None  # kept as `Condition`s
    missing: Any = None
    systematic: float | None = None
    beam: Any = None
    psf: Any = None
    noise_beam: Any = None

    likelihood: Any = None
    exposure: Any = None
    background: Any = None
    dispersion: float | None = None
    dof: float | None = None
    events: bool = False
    censored: Any = None
    covariates: Any = None  # kept as `Covariate`s
    trend: bool = False

    pixels: Any = None
    lonlat: bool | None = None
    nside: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    encoding: str | None = None
    sheet: Any = None

    hdu: Any = None
    periodic: bool = False
    ordering: str | None = None
    mask_ordering: str | None = None
    noise_ordering: str | None = None

    field_of_view: Any = None
    phase_unit: str | None = None
    sign: Any = None

    distance: Any = None
    max_distance: Any = None

    def __post_init__(self) -> None:
        own = vars(self)
        own.update({name: None for name, x in own.items() if isinstance(x, str) and not x})
        for name, x in own.items():
            if x is not None:
                own[name] = _normalised(name, x)
        if sum(map(self.gives, _UNCERTAINTIES)) > 1:
            raise InputError("Give only one of noise=, variance= and weights=.")

    @property
    def noise_keyword(self) -> str:
        """Which of noise, variance and weights is given."""
        return next(filter(self.gives, _UNCERTAINTIES), "noise")

    @property
    def uncertainty(self) -> Any:
        return getattr(self, self.noise_keyword)

    def takes_as_is(self, keyword: str) -> bool:
        return keyword in (self.as_is or ())

    def gives(self, name: str) -> bool:
        return getattr(self, name) is not None and getattr(self, name) is not False

    @property
    def is_of_counts(self) -> bool:
        if isinstance(self.likelihood, Likelihood):
            return self.likelihood.is_discrete
        return self.likelihood_name in ("poisson", "negative-binomial")

    @property
    def likelihood_name(self) -> str:
        """If none is named, the one that the other keywords belong to."""
        if self.likelihood not in (None, "auto"):
            return str(getattr(self.likelihood, "name", self.likelihood))
        if self.gives("dispersion"):
            return "negative-binomial"
        if any(map(self.gives, ("events", "exposure", "background"))):
            return "poisson"
        return "student-t" if self.gives("dof") else "gaussian"

    @property
    def per_datum(self) -> list[Any]:
        covariates = [covariate.given for covariate in self.covariates or ()]
        return [*(getattr(self, role) for role in _PER_DATUM), *covariates]

    def with_arrays(self, change: Callable[[str, Any], Any]) -> "Reading":
        """With `change(role, given)` applied to all that may hold a number for each datum."""
        changed = {role: change(role, getattr(self, role)) for role in _PER_DATUM}
        covariates = [replace(c, given=change("covariate", c.given)) for c in self.covariates or ()]
        return replace(self, **changed, covariates=covariates or None)

    def dialect(self, *, of_data: bool = True) -> Dialect:
        """For tables. The sheet and the delimiter are those of the data's file alone."""
        return Dialect(
            missing=self.missing or (),
            delimiter=self.delimiter if of_data else None,
            decimal=self.decimal,
            date_format=self.date_format,
            encoding=self.encoding,
            sheet=(self.sheet or self.hdu) if of_data else None,
        )

    def for_places(self) -> dict[str, Any]:
        """The keywords that also bear on a table of places at which to predict."""
        names = ("coords", "missing", "decimal", "date_format", "encoding", "trend", "as_is")
        return {name: getattr(self, name) for name in names if self.gives(name)}


@dataclass(frozen=True)
class Model:
    """What is assumed of the field."""

    link: str = "exp"
    curvature_variance: float | None = None
    bands: Any = None
    stretch: Any = "gaps"
    remainder: bool = True

    def __post_init__(self) -> None:
        vars(self)["stretch"] = "none" if self.stretch is None else as_text(self.stretch)


KEYWORDS = {field.name: field for group in (Reading, Model) for field in fields(group)}


def as_text(value: Any) -> str:
    """As it would be typed after a flag."""
    if isinstance(value, os.PathLike):
        return str(os.fspath(value))
    if isinstance(value, str) or not np.iterable(value):
        return str(value)
    return ",".join(map(as_text, value))


def _normalised(name: str, value: Any) -> Any:
    if name == "covariates":
        return _covariates(value)
    if name == "as_is":
        named = [word.strip() for word in as_text(value).split(",") if word]
        for word in (word for word in named if word not in _AS_IS):
            raise InputError(f"as_is= takes some of {', '.join(_AS_IS)}, not {word!r}.")
        return named or None
    if name == "where":
        return conditions(value) or None
    if name in _CHOICES and not isinstance(value, Likelihood):
        choices = _CHOICES[name]
        if str(value).lower() not in choices:
            words = ", ".join(word for word in choices if word[0].isalpha())
            raise InputError(f"{name}= takes one of {words}, not {value!r}.")
        return choices[str(value).lower()]
    if name == "nside":
        return whole_number(_number(value, int), "nside=")
    if name == "systematic":
        if not (isinstance(share := _number(value, float), Real) and 0 <= float(share) <= 1):
            raise InputError(f"systematic= is a share from 0 to 1, such as 0.02, not {value!r}.")
        return float(share)
    if name in ("dispersion", "dof"):
        return _number(value, float)
    if name == "missing":
        several = np.iterable(value) and not isinstance(value, str)
        return [str(marker) for marker in (value if several else [value])]
    if name in _TEXTS or isinstance(value, os.PathLike):
        return as_text(value)
    if name in ("beam", "noise_beam") and not isinstance(value, Beam):
        return as_text(value)
    if name in (*_UNCERTAINTIES, "exposure", "background") and isinstance(value, Real):
        return repr(float(value))  # with a point, so that it is not a column's number
    if name == "noise" and isinstance(value, tuple | list):
        return as_text(value) if all(isinstance(x, str) for x in value) else value
    return value


def _covariates(value: Any) -> list[Covariate]:
    """From a list of columns and maps, a dictionary that names them, or one of them."""
    if isinstance(value, Covariate):
        return [value]
    if isinstance(value, Mapping):
        return [
            Covariate(as_text(x) if isinstance(x, os.PathLike) else x, str(name))
            for name, x in value.items()
        ]
    if isinstance(value, list | tuple):
        return [covariate for entry in value for covariate in _covariates(entry)]
    if isinstance(value, str | os.PathLike | int):
        text = as_text(value)  # the commas of FILE[A,B] do not part it
        parts = [text] if os.path.isfile(text) else re.split(r",(?![^\[(]*[\])])", text)
        return [Covariate(part.strip()) for part in parts]
    return [Covariate(value)]


def _number(value: Any, kind: type) -> Any:
    try:
        return kind(value) if isinstance(value, str) else value
    except ValueError:
        return value
