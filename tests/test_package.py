"""The shape of the package."""

import ast
import doctest
import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest

import spatialpanel as sp

LAYERS = [
    "weights",
    "panel",
    "smoothing",
    "estimation",
    "inference",
    "results",
    "models",
    "datasets",
]
MODULES = [module.name for module in pkgutil.walk_packages(sp.__path__, "spatialpanel.")]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    imported = {
        node.module.split(".")[1]
        for path in (Path(sp.__file__).parent / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("spatialpanel.")
    }
    assert not imported & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_every_public_name_has_a_docstring():
    objects = [getattr(module, name) for module in (sp, sp.datasets) for name in module.__all__]
    for cls in filter(inspect.isclass, list(objects)):
        own = [base for base in cls.__mro__ if base.__module__.startswith("spatialpanel")]
        members = [getattr(cls, name) for base in own for name in vars(base) if name[0] != "_"]
        objects += [m for m in members if inspect.isroutine(m) or isinstance(m, property)]
    assert [item for item in objects if not item.__doc__] == []


def test_the_docstrings_examples_run():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0
