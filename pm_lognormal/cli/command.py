"""What all commands share: groups of options, one-line warnings and errors, exit statuses."""

import functools
import inspect
import re
import shlex
import sys
import warnings
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, NoReturn

import typer

from ..errors import InputError
from .options import Model, Predicting, Reading

BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130

# The library's messages name the keywords of `read`, `write` and `fit`, which here are flags.
_NAMES = [f.name for group in (Reading, Model, Predicting) for f in fields(group)]
_KEYWORD = re.compile(
    rf"(?<![\w'\"-])({'|'.join(_NAMES)}|overwrite|resume)="
    r"""(?:'([^']*)'|"([^"]*)"|(True|False|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)|(?=[ ,.;:)]|$))"""
)
_AS_FLAGS = {
    r'\b(method|solver)="([\w-]+)" or "([\w-]+)"': r"--\1 \2 or \3",
    r'\b(method|solver)="([\w-]+)"': r"--\1 \2",
    r"\b(max|target|curvature)_(iterations|accept|variance)\b": r"--\1-\2",
    r"(^|raise |give )(draws|probes|sampler|chains|tune)\b(?![.-]\w)": r"\1--\2",
}


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Ready a function for Typer. A parameter that is a dataclass becomes one option a field."""
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    flat = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name in own
        for parameter in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [own[name]]
        )
    ]

    @functools.wraps(function, assigned=("__name__", "__doc__"))
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        _reporting(lambda: function(**values))

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    del run.__wrapped__
    return run


def _reporting(work: Callable[[], None]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning, module="pm_lognormal")
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            work()
        except InputError as error:
            _fail(error, BAD_INPUT)
        except BrokenPipeError:
            raise  # the reader of our output has left, which Typer takes quietly
        except OSError as error:
            _fail(f"{error.filename or 'Cannot write'}: {error.strerror or error}.", BAD_INPUT)
        except MemoryError:
            _fail("The memory ran out: use fewer pixels, or fewer --draws.", BAD_INPUT)
        except KeyboardInterrupt:
            _fail("Interrupted.", INTERRUPTED)


def in_flags(message: object) -> str:
    text = keywords_in_flags(str(message))
    for argument, flag in _AS_FLAGS.items():
        text = re.sub(argument, flag, text)
    return text


def keywords_in_flags(text: str) -> str:
    return _KEYWORD.sub(_as_flag, text)


def _as_flag(keyword: re.Match[str]) -> str:
    flag, value = keyword[1].replace("_", "-"), keyword[2] or keyword[3] or keyword[4]
    if value in (None, "True", "False"):
        return f"--no-{flag}" if value == "False" else f"--{flag}"
    return f"--{flag}{'=' if flag == 'missing' else ' '}{shlex.quote(value)}"


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {in_flags(message)}", file=sys.stderr)


def _fail(message: object, status: int) -> NoReturn:
    _say("error", message)
    raise typer.Exit(status)
