"""A program written against the last release keeps working."""

import json
from pathlib import Path

import pytest
from interface import interface

RELEASED = json.loads((Path(__file__).parent / "fixtures/interface.json").read_text("utf-8"))
NOW = interface()
# "auto" is the filter wherever the filter's error bars can hold.
NEW_DEFAULTS = dict.fromkeys(
    ("fit method", "calibrate method", "fit --method", "calibrate --method"), "'auto'"
)
# As released, a whole image gets no stretch by default, though "auto" can learn one for it.
NEW_DEFAULTS |= {f"{command} --stretch": "'gaps'" for command in ("fit", "validate", "calibrate")}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_arguments_keep_their_names_order_and_defaults(name):
    old, new = RELEASED["signatures"][name], NOW["signatures"][name]
    by_name = {argument[0]: argument for argument in new}
    for place, (argument, kind, default) in enumerate(old):
        _, new_kind, new_default = by_name.pop(argument)
        if kind == "KEYWORD_ONLY":
            assert new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            assert new_kind == kind and (kind == "VAR_KEYWORD" or new[place][0] == argument)
        assert default is None or new_default == NEW_DEFAULTS.get(f"{name} {argument}", default)
    needed = [x for x, kind, default in by_name.values() if default is None and "VAR" not in kind]
    assert needed == []


def test_classes_keep_their_members_and_errors_their_bases():
    for part in ("members", "errors"):
        lost = {name: set(old) - set(NOW[part][name]) for name, old in RELEASED[part].items()}
        assert {name: x for name, x in lost.items() if x} == {}


def test_flags_keep_their_spelling_defaults_and_choices():
    for name, old in RELEASED["flags"].items():
        new = NOW["flags"][name]
        assert new.get("switch") == old.get("switch"), name
        assert new.get("default") == NEW_DEFAULTS.get(name, old.get("default")), name
        assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), name
        assert old["choices"] or not new["choices"], name
    commands = {name.partition(" ")[0] for name in RELEASED["flags"]}
    for name, new in NOW["flags"].items():
        if new["required"] and name.partition(" ")[0] in commands:
            assert RELEASED["flags"].get(name, {}).get("required"), name
