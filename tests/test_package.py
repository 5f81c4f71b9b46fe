"""The shape of the package."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import spatialpanel as sp
from spatialpanel.parts.part import Part

LAYERS = [
    *(
        "weights",
        "parts",
        "smoothing",
        "panel",
        "estimation",
        "inference",
        "likelihood",
        "recentred",
        "instruments",
    ),
    *("curves", "fitting", "storage", "results", "models", "datasets"),
]
ROOT = Path(sp.__file__).parent
MODULES = [module.name for module in pkgutil.walk_packages(sp.__path__, "spatialpanel.")]


def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports_of(layer):
    found = set()
    for node in (node for path in (ROOT / layer).rglob("*.py") for node in nodes(path)):
        if isinstance(node, ast.ImportFrom):
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            found |= {f"{alias.name}." for alias in node.names}
    return {name.split(".")[1] for name in found if name.startswith("spatialpanel.")}


def test_every_folder_is_a_layer_with_tests_of_its_own():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    assert all(any((Path(__file__).parent / layer).glob("test_*.py")) for layer in LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    assert {name for name in imports_of(layer) if name[:1] != "_"} <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )


def test_results_only_present():
    assert not imports_of("results") & {
        "estimation",
        "likelihood",
        "recentred",
        "instruments",
        "smoothing",
        "curves",
    }


def test_nothing_reaches_back_up_by_name():
    # These two import optional dependencies, and the modules that a user's formula names.
    users = {p.name for p in ROOT.rglob("*.py") if "import_module" in p.read_text(encoding="utf-8")}
    assert users == {"_checks.py", "values.py"}


def asks_for_a_kind(node):
    """isinstance of a part, a comparison of a part's key, or a flag that stands for one kind."""
    kinds = {cls.__name__ for family in Part.__subclasses__() for cls in family.members.values()}
    kinds |= {"SplineCurves", "KernelCurves", "Recursion", "kind"}
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
        return bool(kinds & {getattr(name, "id", "") for name in ast.walk(node.args[1])})
    if isinstance(node, ast.Compare):
        words = {getattr(part, "attr", getattr(part, "id", "")) for part in ast.walk(node)}
        return bool(words & {"ENTITY_DUMMIES", "TIME_DUMMIES"}) or ".key " in ast.unparse(node)
    flags = (
        r"(\.(spatial|serial|filtered|filtered_effect)|(self|errors)\.random|fixed\.(entity|time))$"
    )
    return isinstance(node, ast.Attribute) and bool(re.search(flags, ast.unparse(node)))


def test_few_files_ask_what_kind_a_part_is():
    paths = [path for path in ROOT.rglob("*.py") if "weights" not in path.relative_to(ROOT).parts]
    asking = [path.name for path in paths if any(map(asks_for_a_kind, nodes(path)))]
    assert "options.py" in asking and len(asking) <= 10, asking


def test_every_public_name_has_a_docstring():
    objects = [getattr(module, name) for module in (sp, sp.datasets) for name in module.__all__]
    for cls in filter(inspect.isclass, list(objects)):
        own = [base for base in cls.__mro__ if base.__module__.startswith("spatialpanel")]
        members = [getattr(cls, name) for base in own for name in vars(base) if name[0] != "_"]
        objects += [m for m in members if inspect.isroutine(m) or isinstance(m, property)]
    assert [item for item in objects if not inspect.getdoc(item)] == []


def test_the_docstrings_examples_run():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0
