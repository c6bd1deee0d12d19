"""The package as a whole: its public names, and the direction of its imports."""

import ast
import graphlib
import importlib.util
import itertools
from pathlib import Path

import pytest

import torchdp

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"api", "estimators", "plot"},
    {"nn"},
    {"loading", "scores"},
    {"methods"},
    {"peaks", "depth", "description"},
    {"distributed"},
    {"metrics"},
    {"graph"},
    {"neighbors"},
    {"space"},
    {"kernels"},
    {"core"},
]
#: The only import between methods: LDPS refines its seeds by k-means or k-medoids.
METHOD_IMPORTS = {("ldps", "kmeans")}


def import_graph(package):
    """Map each module of the folder `package` to those of its modules that it imports, anywhere."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }

    def module_of(name):
        while name and name not in paths and f"{name}.__init__" not in paths:
            name = name.rpartition(".")[0]
        return name if not name or name in paths else f"{name}.__init__"

    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {each.name for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                written = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(written, module.rpartition(".")[0])
                names |= {f"{source}.{each.name}" for each in node.names}
        # The version is set before anything is imported.
        graph[module] = set(map(module_of, names - {"torchdp.__version__"})) - {"", module}
    return graph


def imports_between(graph, prefix):
    """Return the pairs of different files or folders under `prefix` where one imports the other."""

    def part(module):
        return module.removeprefix(prefix).split(".")[0]

    return {
        (part(module), part(other))
        for module, imported in graph.items()
        for other in imported
        if module.startswith(prefix) and other.startswith(prefix) and part(module) != part(other)
    }


@pytest.fixture(scope="module")
def graph():
    return import_graph(ROOT / "torchdp")


def test_imports_point_down(graph):
    depth = {part: at for at, layer in enumerate(LAYERS) for part in layer}
    assert not [(a, b) for a, b in imports_between(graph, "torchdp.") if depth[b] <= depth[a]]


def test_no_circle_of_imports(graph):
    graphlib.TopologicalSorter(graph).prepare()  # its CycleError names the files


def test_methods_do_not_import_each_other(graph):
    assert imports_between(graph, "torchdp.methods.") == METHOD_IMPORTS


def test_the_graph_has_every_form_of_import(tmp_path):
    sources = {
        "a": "import os, p.sub.b",
        "sub/__init__": "from p.a import name",
        "sub/b": "def late():\n    from . import c",
        "sub/c": "from p import sub",
    }
    (tmp_path / "p" / "sub").mkdir(parents=True)
    for name, source in sources.items():
        (tmp_path / "p" / f"{name}.py").write_text(source)
    circle = ["p.a", "p.sub.b", "p.sub.c", "p.sub.__init__", "p.a"]
    found = import_graph(tmp_path / "p")
    assert found == {a: {b} for a, b in itertools.pairwise(circle)}
    assert imports_between(found, "p.") == {("a", "sub"), ("sub", "a")}


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert "stclu" in dir(torchdp)
    for name in torchdp.__all__:
        assert getattr(torchdp, name).__doc__ and f"`{name}" in page, name


def test_an_unknown_name():
    with pytest.raises(AttributeError, match="stclus"):
        _ = torchdp.stclus
