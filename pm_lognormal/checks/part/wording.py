"""Where a part lies, in the user's own coordinates."""

from collections.abc import Iterable

import numpy as np

from ...arrays import Array
from ...io import dates
from ...spaces.frames import Frame


def times(shape: Iterable[int]) -> str:
    return " x ".join(f"{n:,}" for n in shape)


def ranges(frame: Frame, positions: Array) -> str:
    """Those that these positions in a space span. Some may be off the sky."""
    own, spans = frame.from_space(positions), []
    own = own[np.isfinite(own).all(axis=1)]
    if not own.size:
        return "off the sky"
    for axis, (name, unit) in enumerate(zip(frame.names, frame.units, strict=True)):
        values = own[:, axis]
        if axis == frame.east and np.ptp(values) > np.ptp((values + 180) % 360) + 1:
            values = (values + 180) % 360 - 180
        ends = np.array([values.min(), values.max()])
        if frame.dates[axis]:
            spans.append("{} {} to {}".format(name, *dates.to_text(ends)))
        else:
            spans.append("{} {} to {} {}".format(name, *_distinct(ends), unit).rstrip())
    return ", ".join(spans)


def _distinct(ends: Array) -> list[str]:
    """With the digits that give their difference to three."""
    size, gap = np.abs(ends).max(), np.ptp(ends)
    digits = 3 + int(np.log10(size / gap) + 1) if gap else 6
    return [f"{float(f'{x:.{digits}g}'):.12g}" for x in ends]
