"""The insides of PyMC and its libraries are used in one package, under bounded versions."""

import ast
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
LIBRARIES = ("pymc", "pytensor", "nutpie", "numba")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


def test_only_the_backend_imports_insides_and_nothing_imports_mock():
    for path in (ROOT / "pm_lognormal").rglob("*.py"):
        names = set(imports(path))
        assert not any(name.startswith(("unittest", "mock")) for name in names), path
        if path.parent.name != "backend":
            used = {name for name in names if name.split(".")[0] in LIBRARIES}
            assert used <= {"pymc", "pytensor.tensor"}, path


def test_their_versions_have_upper_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    bounded = {line.split(">=")[0] for line in project["dependencies"] if ",<" in line}
    assert bounded >= {"pymc", "pytensor", "nutpie"}
