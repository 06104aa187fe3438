"""Imports point down the layers."""

import ast
from pathlib import Path

import jaxmix

PACKAGE = Path(jaxmix.__file__).parent
LAYERS = {"_model": 0, "_engine": 1, "_methods": 2, "_inference": 3, "_storage": 3, "_front": 4}
METHODS = {path.name for path in (PACKAGE / "_methods").iterdir() if path.is_dir()}


def imports():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmix"):
                for name in node.names:
                    yield path.relative_to(PACKAGE).parts, [*node.module.split(".")[1:], name.name]


def test_no_import_points_up():
    upward = [(a, b) for a, b in imports() if LAYERS.get(a[0], 5) < LAYERS.get(b[0], 5)]
    assert upward == []


def test_the_engine_knows_no_families_and_methods_know_not_each_other():
    for source, target in imports():
        if source[0] == "_engine":
            assert target[1] not in ("families", "distribution", "sample", "table"), source
        if source[0] == target[0] == "_methods" and target[1] in METHODS:
            # These two are mixtures, and share the plain one's search and rules.
            shares = source[1] in ("regression", "vectors") and target[1] == "mixture"
            assert source[1] == target[1] or shares
