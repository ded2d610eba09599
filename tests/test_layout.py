"""Imports run one way, among files and among folders."""

import ast
import tomllib
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ("solver", "federates", "agent")


def imported_by(path):
    """The project's files that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                places = base / name.name, base
                files = [f for at in places for f in (at.with_suffix(".py"), at / "__init__.py")]
                yield next(file for file in files if file.is_file())


@pytest.fixture(scope="module")
def imports():
    files = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
    return [
        (path.relative_to(ROOT), target.relative_to(ROOT))
        for path in files
        for target in imported_by(path)
    ]


@pytest.mark.parametrize("unit", [lambda path: path, lambda path: path.parent])
def test_there_is_no_circle(imports, unit):
    graph = defaultdict(set)
    for path, target in imports:
        if unit(path) != unit(target):
            graph[unit(path)].add(unit(target))
    assert len(list(TopologicalSorter(graph).static_order())) > 20  # a circle raises


def test_no_layer_imports_one_above_it(imports):
    rank = LAYERS.index
    assert [pair for pair in imports if rank(pair[0].parts[0]) < rank(pair[1].parts[0])] == []


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = (path.parent for layer in LAYERS for path in (ROOT / layer).rglob("__init__.py"))
    assert {".".join(("voltpursuit", *at.relative_to(ROOT).parts)) for at in found} <= set(listed)
