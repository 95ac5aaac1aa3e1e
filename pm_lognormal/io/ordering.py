"""RING or NESTED: what the user says, what the header says, and what the pixels show."""

import healpy as hp
import numpy as np
import scipy

from ..arrays import Array
from ..errors import InputError
from . import warn

_CARDS = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}


def settle_ordering(values: Array, given: str | None, card: str, name: str, flag: str) -> str:
    """The ordering to read a map in. The pixels decide only where nobody else has spoken."""
    card = card.strip().upper()
    if card and card not in _CARDS and not given:
        raise InputError(f"{name} has ORDERING {card}, but only RING and NESTED can be read.")
    stated = given or _CARDS.get(card)
    if not hp.isnsideok(hp.npix2nside(values.size), nest=True):
        if stated == "nested":
            raise InputError(f"{name} cannot be NESTED: its nside is not a power of 2.")
        return "ring"
    evident = _evident_ordering(values)
    if stated:
        if evident and evident != stated:
            warn(
                f"{name} was read as {stated.upper()}, as {flag if given else 'its header'} "
                f"says, but its pixels look {evident.upper()}: pass {flag}{evident!r} if they are."
            )
        return stated
    if evident:
        warn(
            f"{name} does not state its ordering and was read as {evident.upper()}, "
            f"which its pixels show; {flag} overrules that."
        )
        return evident
    if np.all(values == values[0]):
        return "ring"
    raise InputError(f"{name} does not state its ordering: pass {flag}'ring' or {flag}'nested'.")


def _evident_ordering(values: Array) -> str | None:
    """The ordering in which neighbours on the sky are plainly more alike, if there is one."""
    nside = hp.npix2nside(values.size)
    seen = np.flatnonzero(np.isfinite(values))
    pixels = np.random.default_rng(0).choice(seen, min(seen.size, 20_000), replace=False)
    roughness = {}
    for ordering in ("ring", "nested"):
        neighbours = values[hp.get_all_neighbours(nside, pixels, nest=ordering == "nested")]
        pairs = np.stack(np.broadcast_arrays(values[pixels], neighbours)).reshape(2, -1)
        pairs = pairs[:, np.isfinite(pairs[1])]
        if pairs.shape[1] < 500:
            return None
        # Ranks, so that a few bright sources do not decide.
        ranks = scipy.stats.rankdata(pairs).reshape(2, -1) / pairs.size
        roughness[ordering] = np.mean((ranks[0] - ranks[1]) ** 2)
    smooth, rough = sorted(roughness, key=roughness.__getitem__)
    return smooth if roughness[smooth] < 0.6 * roughness[rough] else None
