"""The folders are the layers."""

import ast
from collections import Counter, namedtuple
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchstack"
ADAPTERS = ["botorch", "lightning", "experiments", "plot", "raster", "geo", "sklearn", "report"]
LAYERS = [
    *(
        "runtime",
        "findings",
        "inputs",
        "markup",
        "kernels",
        "distributions",
        "folds",
        "weights",
        "metrics",
        "terms",
        "trends",
        "solvers",
        "candidates",
    ),
    *("conjugate", "families", "recipe", "proposals", "models", "storage", "legacy", "stacking", "diagnostics"),
    *("queries", "summary", "api", "mcmc", "nn"),
    *ADAPTERS,
]
SOURCES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("_")
}


def layer(path):
    return path.parts[0].removesuffix(".py")


def imported_layers(path, tree):
    package = ".".join(["torchstack", *path.parent.parts])
    only_for_types = [
        node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    ]
    for node in (inner for top in tree.body if top not in only_for_types for inner in ast.walk(top)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package) + "." if hasattr(node, "level") else ""
            names = [f"{base}{alias.name}.".split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "torchstack")


def test_imports_run_one_way_apart_from_condition_and_report():
    upward = {
        (path.as_posix(), other)
        for path, tree in SOURCES.items()
        for other in imported_layers(path, tree)
        if LAYERS.index(other) > LAYERS.index(layer(path))
    }
    doors = {(path, "legacy") for path in ("runtime/moved.py", "terms/kernel.py", "storage/document.py")}
    assert upward - doors == {("candidates/model.py", "api"), ("api/stack.py", "report")}


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@cache
def private_names(name):
    """Those that a layer defines, and those that it uses."""
    nodes = [node for path, tree in SOURCES.items() if layer(path) == name for node in ast.walk(tree)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.name for node in nodes if isinstance(node, ast.alias)}
    return [{x for x in names if x[0] == "_" and x[:2] != "__"} for names in (defined, used)]


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_reads_no_private_name_of_another(name):
    ours, used = private_names(name)
    own = {name, "distributions"} if name == "families" else {name}  # a family's own distribution is a subclass
    theirs = {x for other in LAYERS if other not in own for x in private_names(other)[0]}
    assert not (used - ours - {*dir(namedtuple("Any", "")), "_version"}) & theirs  # the last is torch's


@pytest.mark.parametrize("name", ADAPTERS)
def test_an_adapter_does_not_reach_into_a_stack(name):
    nodes = [node for path, tree in SOURCES.items() if layer(path) == name for node in ast.walk(tree)]
    assert not {node.attr for node in nodes if isinstance(node, ast.Attribute)} & {"model", "problem", "predictor"}


def test_a_package_has_no_code_of_its_own():
    for path, tree in SOURCES.items():
        if path.name == "__init__.py":
            assert not any(isinstance(node, ast.FunctionDef | ast.ClassDef) for node in ast.walk(tree)), path


def test_the_tests_have_a_place_for_each_layer():
    tests = Path(__file__).parent
    assert [x for x in LAYERS if not any([*tests.glob(f"{x}/test_*.py"), *tests.glob(f"test_{x}.py")])] == []
