"""The package as a whole: its public names, and the direction of its imports."""

import ast
from pathlib import Path

import pytest

import torchdp

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__main__"},
    {"cli", "__init__"},
    {"api", "estimators", "plot"},
    {"loading", "scores"},
    {"methods"},
    {"peaks", "depth"},
    {"distributed"},
    {"metrics"},
    {"graph"},
    {"neighbors"},
    {"space"},
    {"kernels"},
    {"core"},
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchdp"):
            for name in node.names:
                yield f"{node.module}.{name.name}".split(".")[1]


def test_imports_point_down():
    depth = {part: at for at, layer in enumerate(LAYERS) for part in layer}
    upward = []
    for path in (ROOT / "torchdp").rglob("*.py"):
        home = path.relative_to(ROOT).parts[1].removesuffix(".py")
        parts = set(imported_parts(path)) - {home, "__version__"}
        upward += [(path.name, part) for part in parts if depth[part] <= depth[home]]
    assert not upward


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert "stclu" in dir(torchdp)
    for name in torchdp.__all__:
        assert getattr(torchdp, name).__doc__ and f"`{name}" in page, name


def test_an_unknown_name():
    with pytest.raises(AttributeError, match="stclus"):
        _ = torchdp.stclus
