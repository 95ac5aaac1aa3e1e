"""UVFITS files: Stokes I of every cross-correlation, in every IF and channel.

The format is that of AIPS Memo 117: u and v in seconds, weights of 1 / variance, flags as weights
that are not positive, and V = ∫ I exp(+2πi(ul + vm)) with l to the east.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..arrays import Array
from ..errors import InputError
from . import limits
from .fits import open_fits

EXPORT = 'export the calibrated target with CASA\'s exportuvfits("target.ms", "target.uvfits")'
# The codes of the STOKES axis whose mean is I, the best first.
_HANDS = ({1: "I"}, {-1: "RR", -2: "LL"}, {-5: "XX", -6: "YY"})
_KEPT_CARDS = ("OBJECT", "TELESCOP", "INSTRUME", "OBSERVER", "DATE-OBS")


@dataclass(frozen=True)
class Observation:
    """One row for each usable visibility."""

    uvw: Array  # in wavelengths
    values: Array
    sd: Array  # of the real part, and of the imaginary part
    unit: str  # as the header states it
    cards: dict[str, Any]  # the phase centre, and what else is true of an image of these data
    account: str  # of what was read, and what was left out


def is_uvfits(path: Path) -> bool:
    with open_fits(path) as hdus:
        return isinstance(hdus[0], fits.GroupsHDU)


def read_uvfits(path: Path) -> Observation:
    with open_fits(path) as hdus:
        header = hdus[0].header
        limits.check_size(path, hdus[0].size, limits.MAX_BINARY_BYTES, "bytes")
        if not header["GCOUNT"]:
            raise InputError(f"{path.name} holds no visibilities.")
        groups, axes = hdus[0].data, _axes(header, path)
        cube = _cube(np.asarray(groups.data), axes, path)
        seconds = np.column_stack([_parameter(groups, name) for name in ("UU", "VV", "WW")])
        frequency = _frequencies(hdus, axes["FREQ"], cube.shape[:3], path)
        crossed = ~_autocorrelations(groups)
        if np.unique(_parameter(groups, "SOURCE")).size > 1:
            raise InputError(f"{path.name} holds several sources: split off the one to image.")
    hands = _hands(_axis_values(header, axes["STOKES"]), path)
    values, sd, count = _stokes_i(cube[:, :, :, list(hands)])

    placed = np.isfinite(seconds).all(axis=1)[:, None, None]
    crossed = np.broadcast_to(crossed[:, None, None], count.shape)
    keep = crossed & placed & (count > 0)
    lost = {"autocorrelations": np.sum(~crossed), "flagged": np.sum(crossed & ~keep)}
    reasons = ", ".join(f"{n:,} {reason}" for reason, n in lost.items() if n)
    if not keep.any():
        raise InputError(f"None of the {keep.size:,} visibilities can be used: {reasons}.")
    used = f"{keep.sum():,} of {keep.size:,}" if reasons else f"all {keep.size:,}"
    account = f"Stokes I from {' and '.join(hands.values())} {_band(frequency[keep])}: "
    account += f"{used} visibilities" + (f" ({reasons})" if reasons else "")
    if single := np.sum(count[keep] < len(hands)):
        account += f", {single:,} of them from one hand alone"
    uvw = seconds[np.nonzero(keep)[0]] * frequency[keep][:, None]
    unit = str(header.get("BUNIT", "")).strip()
    return Observation(uvw, values[keep], sd[keep], unit, _cards(header, axes), account)


def _axes(header: fits.Header, path: Path) -> dict[str, int]:
    """The FITS number of each axis, by its type."""
    numbers = range(2, header["NAXIS"] + 1)
    axes = {str(header.get(f"CTYPE{n}", "")).split("-")[0].strip().upper(): n for n in numbers}
    if "BAND" in axes:
        axes["IF"] = axes.pop("BAND")
    names = {str(name)[:2].upper() for name in header["PTYPE*"].values()}
    if missing := ({"COMPLEX", "STOKES", "FREQ"} - axes.keys()) | ({"UU", "VV"} - names):
        raise InputError(f"{path.name} is not UVFITS: it has no {' or '.join(sorted(missing))}.")
    return axes


def _axis_values(header: fits.Header, n: int) -> Array:
    pixels = np.arange(1, header[f"NAXIS{n}"] + 1) - header.get(f"CRPIX{n}", 1)
    return header[f"CRVAL{n}"] + header.get(f"CDELT{n}", 1) * pixels


def _cube(stored: Array, axes: dict[str, int], path: Path) -> Array:
    """Over row, IF, channel, polarisation, and real part, imaginary part and weight."""
    order = [
        stored.ndim + 1 - axes[name] for name in ("IF", "FREQ", "STOKES", "COMPLEX") if name in axes
    ]
    cube = np.moveaxis(stored, order, range(-len(order), 0))
    if np.prod(cube.shape[1 : -len(order)]) > 1:
        raise InputError(f"{path.name} has several phase centres: split off the one to image.")
    if cube.shape[-1] != 3:
        raise InputError(f"{path.name} has no weights: export it with them.")
    return cube.reshape(len(cube), -1, *cube.shape[-3:])


def _parameter(groups: Any, prefix: str) -> Array:
    """A random parameter, or zeros. Several of one name are parts of a sum."""
    found = [i for i, name in enumerate(groups.parnames) if name.upper().startswith(prefix)]
    return sum((groups.par(i).astype(float) for i in found), np.zeros(len(groups)))


def _autocorrelations(groups: Any) -> Array:
    first, second = _parameter(groups, "ANTENNA1"), _parameter(groups, "ANTENNA2")
    if not first.any():
        code = _parameter(groups, "BASELINE").astype(int)  # the fraction numbers the subarray
        # Arrays of more than 255 antennas have a wider code.
        first, second = np.where(code > 65536, np.divmod(code - 65536, 2048), np.divmod(code, 256))
    return (first == second) & (first > 0)


def _frequencies(hdus: fits.HDUList, axis: int, shape: tuple[int, ...], path: Path) -> Array:
    """In Hz, over row, IF and channel."""
    header, bands = hdus[0].header, shape[1]
    if "AIPS FQ" not in hdus:
        if bands > 1:
            raise InputError(f"{path.name} has {bands} IFs, but no FQ table of their frequencies.")
        return np.broadcast_to(_axis_values(header, axis), shape)
    table = hdus["AIPS FQ"].data
    setup = (_parameter(hdus[0].data, "FREQSEL")[:, None] == table["FRQSEL"]).argmax(axis=1)
    offset, width = (
        np.asarray(table[name], float).reshape(len(table), bands, 1)[setup]
        for name in ("IF FREQ", "CH WIDTH")
    )
    channels = np.arange(1, shape[2] + 1) - header.get(f"CRPIX{axis}", 1)
    return header[f"CRVAL{axis}"] + offset + width * channels


def _hands(codes: Array, path: Path) -> dict[int, str]:
    """The names of the polarisations that give Stokes I, by their place on the axis."""
    for names in _HANDS:
        if found := {i: names[round(c)] for i, c in enumerate(codes) if round(c) in names}:
            return found
    raise InputError(f"{path.name} has neither Stokes I nor a parallel hand (RR, LL, XX or YY).")


def _stokes_i(hands: Array) -> tuple[Array, Array, Array]:
    """The mean of the unflagged hands, its sd, and their number.

    The mean is unweighted, since only then does the source's polarisation cancel.
    """
    good = np.isfinite(hands).all(axis=-1) & (hands[..., 2] > 0)
    real, imaginary, weight = np.moveaxis(
        np.where(good[..., None], hands.astype(float), [0, 0, np.inf]), -1, 0
    )
    count = good.sum(axis=-1)
    share = 1 / np.maximum(count, 1)
    return share * (real + 1j * imaginary).sum(-1), share * np.sqrt((1 / weight).sum(-1)), count


def _band(hertz: Array) -> str:
    count, low, high = np.unique(hertz).size, hertz.min() / 1e9, hertz.max() / 1e9
    return (
        f"at {low:.5g} GHz" if count == 1 else f"in {count} channels, {low:.5g} to {high:.5g} GHz"
    )


def _cards(header: fits.Header, axes: dict[str, int]) -> dict[str, Any]:
    cards = {name: header[name] for name in _KEPT_CARDS if header.get(name)}
    for number, name in enumerate(("RA", "DEC"), start=1):
        centre = header.get(f"CRVAL{axes.get(name)}", header.get(f"OBS{name}"))
        if centre is not None:
            cards[f"CRVAL{number}"] = float(centre)
    equinox = 1950.0 if "1950" in str(header.get("EQUINOX", header.get("EPOCH"))) else 2000.0
    system = str(header.get("RADESYS", "FK4" if equinox == 1950 else "FK5")).upper()
    return cards | {"RADESYS": system} | ({} if system == "ICRS" else {"EQUINOX": equinox})
