"""The shape of the package."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from numpydoc.validate import validate

import spatialpanel as sp
from spatialpanel.parts.part import Part

LAYERS = [
    *("numerics", "weights", "parts", "curves.bases", "panel", "regression", "curves.columns"),
    *("estimators", "inference", "curves.smoothers", "fitting", "curves.tables", "postestimation"),
    *("diagnostics", "storage", "reporting", "results", "models", "datasets"),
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
    assert all(any((Path(__file__).parent / layer).rglob("test_*.py")) for layer in LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    assert {name for name in imports_of(layer) if name[:1] != "_"} <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )


@pytest.mark.parametrize("layer", ["results", "reporting"])
def test_results_and_reports_only_present(layer):
    assert not imports_of(layer) & {"numerics", "estimators", "smoothing", "curves"}


def test_nothing_reaches_back_up_by_name():
    # These import optional dependencies, and the modules that a user's formula names.
    users = {p.name for p in ROOT.rglob("*.py") if "import_module" in p.read_text(encoding="utf-8")}
    assert users == {"_checks.py", "expressions.py", "scopes.py"}


def test_no_import_circle_hides_behind_type_checking():
    assert not [p.name for p in ROOT.rglob("*.py") if "TYPE_CHECKING" in p.read_text("utf-8")]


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
    below = {"numerics", "weights"}  # which know of no parts
    paths = [path for path in ROOT.rglob("*.py") if below.isdisjoint(path.relative_to(ROOT).parts)]
    asking = [path.name for path in paths if any(map(asks_for_a_kind, nodes(path)))]
    assert "options.py" in asking and len(asking) <= 10, asking


def test_few_files_know_that_rho_can_be_a_curve():
    knows = re.compile(
        r"curve of rho|rho's curve|rho is a curve|rho_curve\b(?! import)|rho\.(basis|curves)"
    )
    paths = [path for path in ROOT.rglob("*.py") if knows.search(path.read_text(encoding="utf-8"))]
    # The public docstrings in these two folders tell users of it.
    paths = [path for path in paths if path.parent.name not in ("models", "results")]
    assert len(paths) <= 6, paths


def public_objects():
    """The public classes and functions, and the members that this package defines, by name."""
    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (sp, sp.datasets)
        for name in module.__all__
    }
    for path, cls in list(found.items()):
        own = [b for b in getattr(cls, "__mro__", ()) if b.__module__.startswith("spatialpanel")]
        for name in (name for base in own for name in vars(base) if name[0] != "_"):
            if inspect.isroutine(member := getattr(cls, name)) or isinstance(member, property):
                found[f"{path}.{name}"] = member
    return found


def test_every_public_name_has_a_docstring():
    assert [name for name, item in public_objects().items() if not inspect.getdoc(item)] == []


def test_public_docstrings_are_well_formed_and_list_the_parameters_of_the_signature():
    # numpydoc's codes for stray blank lines and tabs; unknown or misplaced sections; and parameters
    # that are unknown, have no description, or lack the space before their colon.
    always = {"GL03", "GL05", "GL06", "GL07", "PR02", "PR07", "PR10"}
    faults = []
    for name in (name for name, item in public_objects().items() if callable(item)):
        report = validate(name)
        # A short docstring may explain its parameters in prose, but a list must have them all.
        codes = always | ({"PR01"} if "Parameters\n---" in report["docstring"] else set())
        faults += [(name, message) for code, message in report["errors"] if code in codes]
    assert faults == []


def test_the_docstrings_examples_run():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0
