"""Imports run one way, and what is private stays in its package. Lazy imports count too."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pm_lognormal"
# Each may import only from earlier rows. So the filter and the PyMC engines, which share a row,
# stay each other's check.
ORDER = [
    "errors cgroups",
    "arrays",
    "atomic hdf5 resources progress settings hyperparameters estimate labelled",
    "spaces",
    "priors responses provenance",
    "likelihoods",
    "measurement backend",
    "problem held_out",
    "kriging",
    "simulation model result",
    "filter sampling plots",
    "guided",
    "fitting",
    "io",
    "checks",
    "cli",
    "__main__",
]
ROW = {name: row for row, names in enumerate(ORDER) for name in names.split()}


def trees(package):
    """By module, as a tuple of names below the package, which ends in __init__ for a folder."""
    return {
        path.relative_to(package).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
        for path in package.rglob("*.py")
    }


def imports(module, modules):
    """Each of our modules that it imports, with the name that it takes from there."""
    for node in ast.walk(modules[module]):
        if isinstance(node, ast.Import):
            found = [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ("pm_lognormal", *module)[: -node.level] if node.level else ()
            source = ".".join(filter(None, (*base, node.module)))
            found = [(source, alias.name) for alias in node.names]
        else:
            continue
        for source, name in found:
            top, *path = source.split(".")
            options = ((*path, name), (*path, name, "__init__"), (*path,), (*path, "__init__"))
            if top == "pm_lognormal":
                yield next(option for option in options if option in modules), name


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def against_the_order(modules):
    # Only the command line may use the public names, as any other program does.
    return [
        (module, target)
        for module in modules
        for target, name in imports(module, modules)
        if module[0] not in ("__init__", target[0])
        and not (target == ("__init__",) and (name == "__version__" or module[0] == "cli"))
        and not ROW.get(target[0], len(ORDER)) < ROW[module[0]]
    ]


def circle(modules):
    graph = {
        module: {target for target, _ in imports(module, modules)} - {("__init__",), module}
        for module in modules
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def private_reads(modules):
    """Of names that another of our packages defines, and the reader's does not."""
    defined = {module[0]: set() for module in modules}
    for module, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[module[0]].add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                defined[module[0]].add(getattr(node, "id", getattr(node, "attr", "")))
            elif isinstance(node, ast.keyword):  # as in vars(self).update(_name=...)
                defined[module[0]].add(node.arg)
    ours = set().union(*defined.values())
    for module, tree in modules.items():
        # The backend reads PyMC's insides, whose names may be the same as ours.
        foreign = set() if module[0] == "backend" else ours - defined[module[0]]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr in foreign:
                yield module, node.attr
        for target, name in imports(module, modules):
            if is_private(name) and target[0] != module[0]:
                yield module, name


MODULES = trees(PACKAGE)


def test_imports_follow_the_order():
    assert {module[0] for module in MODULES} - {"__init__"} == set(ROW)
    assert against_the_order(MODULES) == []


def test_there_are_no_import_circles():
    assert circle(MODULES) == []


def test_nothing_private_is_read_across_packages():
    assert list(private_reads(MODULES)) == []


def test_these_checks_find_what_they_look_for():
    sources = {
        ("filter", "a"): "def f(x):\n    from ..sampling import b\n    return x._hidden",
        ("sampling", "b"): "from pm_lognormal.filter.a import _g\nclass B:\n    _hidden = 1",
    }
    modules = {module: ast.parse(source) for module, source in sources.items()}
    assert len(against_the_order(modules)) == 2 and set(circle(modules)) == set(modules)
    assert {name for _, name in private_reads(modules)} == {"_hidden", "_g"}
