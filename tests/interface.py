"""The public interface as plain data. Run at a release, it prints fixtures/interface.json."""

import inspect
import json
import typing

import typer

import pm_lognormal as pml
from pm_lognormal.cli import app


def arguments(function):
    """In order, as [name, kind, default]."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def classes():
    """The public ones, and those of the objects that public functions return."""
    found = {name: x for name in pml.__all__ if inspect.isclass(x := getattr(pml, name))}
    for function in (pml.simulate, pml.compare, pml.calibrate):
        returned = inspect.signature(function).return_annotation
        found[returned.__name__] = returned
    return found


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("pm_lognormal")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if name[0] != "_" or name in ("__call__", "__matmul__"))


def signatures():
    public = {name: getattr(pml, name) for name in pml.__all__}
    found = {
        name: arguments(x)
        for name, x in public.items()
        if not (inspect.isclass(x) and issubclass(x, Exception))
    }
    for owner, cls in classes().items():
        methods = (name for name in members(cls) if callable(getattr(cls, name, None)))
        found |= {f"{owner}.{name}": arguments(getattr(cls, name)) for name in methods}
    return found


def choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [choice for part in typing.get_args(hint) for choice in choices(part)]


def flags():
    """By command and spelling; a positional argument is spelt by its place."""
    program, found = typer.main.get_command(app), {}
    functions = {entry.callback.__name__: entry.callback for entry in app.registered_commands}
    for name, command in {"": program, **program.commands}.items():
        hints = getattr(functions.get(name), "__annotations__", {})
        for place, p in enumerate(p for p in command.params if p.param_type_name == "argument"):
            found[f"{name} {place}"] = {"required": p.required, "choices": []}
        for p in (p for p in command.params if p.param_type_name == "option"):
            about = {"required": p.required, "switch": p.is_flag, "default": repr(p.default)}
            about["choices"] = choices(hints.get(p.name))
            found |= {f"{name} {spelling}": about for spelling in (*p.opts, *p.secondary_opts)}
    return found


def interface():
    bases = {name: [base.__name__ for base in cls.__mro__] for name, cls in classes().items()}
    return {
        "signatures": signatures(),
        "members": {name: members(cls) for name, cls in classes().items()},
        "errors": {name: x for name, x in bases.items() if "Exception" in x},
        "flags": flags(),
    }


if __name__ == "__main__":  # one entry a line
    parts = (
        f'"{part}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in entries.items()) + "\n}"
        for part, entries in interface().items()
    )
    print("{" + ",\n".join(parts) + "}")
