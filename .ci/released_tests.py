"""Run a release's tests against this code, less those that use private names.

python .ci/released_tests.py COMMIT [pytest's arguments]
"""

import ast
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The way in to the command line, the public error by its other name, and a one-line helper.
ALLOWED = {"cli.app", "errors.InputError", "arrays.rms"}
# These run the release's own scripts, which use its private names, or read its source.
LEFT_OUT = ("test_validation.py", "test_engines_validation.py", "test_architecture.py")
# Where the filter is in doubt the default is now `marginal`, so a check of the filter names it.
REWORDED = {
    'fit(problem, solver="exact", draws=4)': 'fit(problem, "filter", solver="exact", draws=4)',
    "reference = pml.fit(problem, solver": 'reference = pml.fit(problem, "filter", solver',
    "pml.fit(line())": 'pml.fit(line(), "filter")',
    "seed=seed).problem, draws=4)": 'seed=seed).problem, "filter", draws=4)',
    "simulation.space, simulation.data))": 'simulation.space, simulation.data), "filter")',
    'calibrate("noisy", runs': 'calibrate("noisy", "filter", runs',
    '"--noise s")': '"--noise s --method filter")',
    '"filter agrees" in run("compare': '"agrees with" in run("compare',
    # Private helpers, which would take public tests with them.
    'monkeypatch.setattr(writing, "plot", lambda *_: Figure(figsize=(0.1, 0.1)))': "pass",
    'monkeypatch.setattr(writing, "plot", lambda *_: Figure(figsize=(1, 1)))': "pass",
    "ROOT, fixture_problem, interrupt": "ROOT, fixture_problem",
    # PyMC 5 warns of BLAS in whichever test first compiles C.
    'filterwarnings("error")': 'filterwarnings("error", "ignore:PyTensor could not link")',
}
OUTDATED = {
    # These hold the release's manual against today's code.
    "test_every_public_name_loads_and_is_documented",
    "test_links_lead_to_files",
    # This wants a warning of a limit that `marginal` no longer has.
    "test_a_beam_says_that_skew_is_left",
    # These replace `fit`, to watch how `validate` calls it.
    "test_validate_goes_on_without_advi_and_reports_an_unconverged_sampler",
    "test_validate_judges_the_marginal_for_counts_behind_a_beam",
}
# The release's fixture only saved time, by patching a private name.
NO_PICTURE = ast.parse("@pytest.fixture\ndef no_picture(): pass").body[0]


def private_imports(tree, public):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pm_lognormal"):
            for alias in node.names:
                name = f"{node.module}.{alias.name}".removeprefix("pm_lognormal.")
                if name not in ALLOWED | public:
                    yield node, alias


def defined(statement):
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {node.id for node in names if isinstance(node.ctx, ast.Store)}


def uses(statement, private, public):
    for node in ast.walk(statement):
        if isinstance(node, ast.Name) and node.id in private:
            return True
        if isinstance(node, ast.arg) and node.arg in private:  # a fixture
            return True
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]:
            return True
        if isinstance(node, ast.Constant) and "from pm_lognormal." in str(node.value):  # a script
            return True
    return any(private_imports(statement, public))


def public_part(source, public):
    """The source without what uses private names, even through others, and the tests dropped."""
    body, private, dropped = [], set(), 0
    for old, new in REWORDED.items():
        source = source.replace(old, new)
    statements = [x for x in ast.parse(source).body if not defined(x) & OUTDATED]
    statements = [NO_PICTURE if defined(x) == {"no_picture"} else x for x in statements]
    for statement in statements:
        if isinstance(statement, ast.ImportFrom):
            for _, alias in list(private_imports(statement, public)):
                private.add(alias.asname or alias.name)
                statement.names.remove(alias)
            body += [statement] * bool(statement.names)
        else:
            body.append(statement)
    while tainted := [statement for statement in body if uses(statement, private, public)]:
        private |= {name for statement in tainted for name in defined(statement)}
        dropped += sum(getattr(statement, "name", "").startswith("test_") for statement in tainted)
        body = [statement for statement in body if statement not in tainted]
    return ast.unparse(ast.Module(body, [])), dropped


def main(release, *arguments):
    sys.path.insert(0, str(ROOT))
    import pm_lognormal

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(f"This needs a clone whose history has {release}.")
        unpack = ["tar", "-x", "--exclude=pm_lognormal", "-C", folder]
        subprocess.run(unpack, input=archive.stdout, check=True)
        dropped = 0
        for path in Path(folder, "tests").glob("test_*.py"):
            source, count = public_part(path.read_text("utf-8"), set(pm_lognormal.__all__))
            path.write_text("" if path.name in LEFT_OUT else source, "utf-8")
            dropped += count
        print(f"{dropped} test functions use private names, and are left out.", flush=True)
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-m", "pytest", *arguments]
        return subprocess.run(command, cwd=folder, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
