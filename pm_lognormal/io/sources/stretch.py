"""What the keyword `stretch` comes to."""

from ...errors import InputError
from ...spaces.stretch import AUTO, Stretch


def parse_stretch(text: str, ndim: int) -> Stretch | str | None:
    if text in (AUTO, "none"):
        return AUTO if text == AUTO else None
    try:
        values = tuple(map(float, text.split(",")))
    except ValueError:
        values = ()
    if len(values) != ndim:
        form = "RATIO,ANGLE" if ndim == 2 else "three relative lengths"
        raise InputError(f"stretch= is auto, none or {form}, not {text!r}.")
    return values
