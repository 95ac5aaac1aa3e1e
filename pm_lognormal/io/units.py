"""Units as files spell them, and the way from one to another."""

import math
import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import astropy.units as u

from ..arrays import Array

_WORDS = {
    r"(decimal[ _])?deg(rees?|s)?([ _]?(north|east|n|e))?": "deg",
    r"deg(rees?)?[ _]?c(elsius)?|celsius": "deg_C",
    r"deg(rees?)?[ _]?f(ahrenheit)?|fahrenheit": "deg_F",
    r"kelvins?|deg(rees?)?[ _]?k": "K",
    r"rad(ians?)?": "rad",
    r"arc_?sec(onds?|s)?": "arcsec",
    r"arc_?min(utes?|s)?": "arcmin",
    r"met(er|re)s?": "m",
    r"kilomet(er|re)s?|km": "km",
    r"millimet(er|re)s?": "mm",
    r"ang(stroms?)?|å": "Angstrom",
    r"microns?": "um",
    r"feet|foot": "ft",
    r"miles?": "mi",
    r"inch(es)?": "inch",
    r"sec(onds?|s)?": "s",
    r"minutes?|mins": "min",
    r"hours?|hrs?": "h",
    r"[hbm]?jd ?- ?[\d.]+(, ?days?)?|days?|[hbm]?jd": "d",
    r"years?|yrs?": "yr",
    r"counts?|cts|cnts?": "ct",
    r"photons?": "ph",
    r"electrons?": "electron",
    r"pix(els?)?|spaxels?": "pix",
    r"per ?cent|pct": "%",
    r"jy|jansky": "Jy",
    **{word.lower(): word for word in ("beam", "adu", "sr", "Hz", "kHz", "GHz", "mag")},
}
_SYMBOLS = {"°C": "deg_C", "°F": "deg_F", "°": "deg", "µ": "u", "μ": "u", ",thermodynamic": "_CMB"}
_ALONE = {"C": "deg_C", "F": "deg_F", "'": "arcmin", '"': "arcsec", "°E": "deg", "°N": "deg"}
# Old files have only capitals, in which M may be mega or milli. Custom settles it.
_CAPITALS = {
    "MJY/SR": "MJy/sr",
    "MJY": "mJy",
    "(?<=/)S|S(?=-1)": "s",
    **{word.upper(): word for word in ("m", "nm", "um", "cm", "mm", "MHz", "keV", "MeV", "erg")},
}
_POWER = re.compile(r"\((.+)\) ?(?:\^|\*\*) ?[({]?(-?[12])[)}]?")
_NO_UNIT = r"|-+|none|n/?a|unknown|unitless|dimensionless"


@lru_cache(1)
def _more_units() -> list[Any]:
    found: dict[str, Any] = {}
    for scale in ("CMB", "RJ"):  # of brightness temperature, which only a frequency relates
        u.def_unit([f"K_{scale}", f"K{scale.lower()}"], prefixes=True, namespace=found)
    for name, share in (("ppm", 1e-6), ("ppb", 1e-9)):
        u.def_unit(name, u.Unit(share), namespace=found)
    return [*found.values(), u.imperial.ft, u.imperial.mi, u.imperial.inch, u.imperial.deg_F]


def is_stated(text: str) -> bool:
    return not re.fullmatch(_NO_UNIT, text.strip(), re.IGNORECASE)


@lru_cache(256)
def parse_unit(text: str) -> Any:
    """Astropy's unit, or None if the text is not one."""
    if not is_stated(text) or len(text) > 80:
        return None
    text = _ALONE.get(text.strip(), text.strip())
    if (power := _POWER.fullmatch(text)) and (base := parse_unit(power[1])) is not None:
        return base ** int(power[2])
    for pattern, word in _CAPITALS.items() if text.isupper() else ():
        text = re.sub(rf"(?<![A-Z])({pattern})(?![A-Z])", word, text)
    for symbol, word in _SYMBOLS.items():
        text = text.replace(symbol, word)
    for pattern, word in _WORDS.items():
        text = re.sub(rf"(?<![a-z_])({pattern})(?![a-z_])", word, text, flags=re.IGNORECASE)
    with u.add_enabled_units(_more_units()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of spellings that a standard discourages
        for form in ("generic", "cds"):
            try:
                unit = u.Unit(text, format=form)
            except (ValueError, TypeError, ArithmeticError):
                continue
            return getattr(unit, "function_unit", unit)  # mag(AB) is in mag
    return None


def ratio(unit: str, target: str, power: int = 1) -> float | None:
    """What turns a difference in `unit` into one in `target` to this power; None if nothing."""
    if power == 1 and unit == target:
        return 1.0
    ours, theirs = parse_unit(unit), parse_unit(target)
    if ours is None or theirs is None:
        return 1.0 if power == 1 and unit.casefold() == target.casefold() else None
    try:
        return float(_as_step(ours).to(_as_step(theirs) ** power))
    except u.UnitsError:
        return None


def _as_step(unit: Any) -> Any:
    steps = {u.deg_C: u.K, u.imperial.deg_F: u.Unit(5 / 9 * u.K)}
    return u.CompositeUnit(unit.scale, [steps.get(base, base) for base in unit.bases], unit.powers)


def common_unit(units: Sequence[str]) -> tuple[str | None, list[float]]:
    """The first, if all convert to it; and for each the factor to the first that it converts to."""
    factors = [next(filter(None, (ratio(unit, x) for x in units))) for unit in units]
    return units[0] if all(ratio(unit, units[0]) for unit in units) else None, factors


def in_counts(*units: str) -> float | None:
    """The product of these units, if it is a pure number of counts in a pixel."""
    product = math.prod((parse_unit(unit) or u.one for unit in units), start=u.one)
    parts = zip(product.bases, product.powers, strict=True)
    rest = [(base, p) for base, p in parts if base not in (u.ct, u.ph, u.electron, u.adu, u.pix)]
    left = math.prod((base**power for base, power in rest), start=u.one)
    return float(product.scale * left.to(u.one)) if left.is_equivalent(u.one) else None


def converted(values: Array, unit: str, target: str, equivalencies: Any = ()) -> Array | None:
    """None if both are units, but of different things. Text that is no unit changes nothing."""
    ours, theirs = parse_unit(unit), parse_unit(target)
    if ours is None or theirs is None or ours == theirs:
        return values
    try:
        return ours.to(theirs, values, [*u.temperature(), *equivalencies])
    except u.UnitsError:
        return None


def units_in_names(name: str, other: str) -> tuple[str, str]:
    """Of names like x_km and y_m. One ending could mean anything, but two that match do not."""
    bare = (re.sub(r"(?i)[_ ](err(or)?|sd|std|sigma|unc)$", "", text) for text in (name, other))
    ends = [re.split(r"[_ ]", text)[1:][-1:] for text in bare]
    if all(ends) and parse_unit(ends[0][0]) is not None and ratio(ends[0][0], ends[1][0]):
        return ends[0][0], ends[1][0]
    return "", ""
