"""The shape of the package."""

import ast
import doctest
import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest
from numpydoc.validate import validate

import spatialpanel as sp

LAYERS = [
    *("numerics", "weights", "parts", "curves.bases", "panel", "regression", "curves.columns"),
    *("estimators", "inference", "curves.smoothers", "fitting", "curves.tables", "postestimation"),
    *("diagnostics", "storage", "reporting", "results", "models", "datasets"),
]
ROOT = Path(sp.__file__).parent
MODULES = [module.name for module in pkgutil.walk_packages(sp.__path__, "spatialpanel.")]


def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def layer_of(name):
    """That of a dotted name in the package; None for a helper."""
    own = [layer for layer in LAYERS if f"{name}.".startswith(f"spatialpanel.{layer}.")]
    return own[0] if own else None


def imports_of(layer):
    names = set()
    for module in (name for name in MODULES if layer_of(name) == layer):
        for node in nodes(Path(importlib.import_module(module).__file__)):
            if isinstance(node, ast.ImportFrom):
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
    return set(map(layer_of, names)) - {None}


def test_every_module_is_in_a_layer_and_every_folder_has_tests_of_its_own():
    assert [name for name in MODULES if not layer_of(name) and "._" not in name] == [
        "spatialpanel.curves"
    ]
    folders = [path.parent.name for path in ROOT.glob("*/__init__.py")]
    assert all(any((Path(__file__).parent / name).rglob("test_*.py")) for name in folders)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    assert imports_of(layer) <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", ["results", "reporting"])
def test_results_and_reports_only_present(layer):
    assert not imports_of(layer) & {"numerics", "regression", "estimators", "curves.bases"}


def test_nothing_reaches_back_up_by_name():
    # These import optional dependencies, and the modules that a user's formula names.
    users = {p.name for p in ROOT.rglob("*.py") if "import_module" in p.read_text(encoding="utf-8")}
    assert users == {"_checks.py", "expressions.py", "scopes.py"}


def test_no_import_circle_hides_behind_type_checking():
    users = [p.name for p in ROOT.rglob("*.py") if "TYPE_CHECKING" in p.read_text("utf-8")]
    assert users == ["_types.py"]  # for optional dependencies
    assert "spatialpanel" not in (ROOT / "_types.py").read_text("utf-8")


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


def test_each_public_class_and_main_method_has_an_example():
    methods = ["fit", "from_formula", "summary", "impacts", "marginal_impacts", "curves", "predict"]
    methods += ["forecast", "bootstrap", "event_study", "refit", "check_assumptions", "save"]
    owners = {name: sp.Results if hasattr(sp.Results, name) else sp.SpatialLag for name in methods}
    items = [getattr(sp, name) for name in sp.__all__] + [getattr(owners[k], k) for k in methods]
    assert [item for item in items if callable(item) and ">>>" not in item.__doc__] == []


def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    modules = map(importlib.import_module, ["spatialpanel", *MODULES])
    results = [doctest.testmod(one, optionflags=doctest.NORMALIZE_WHITESPACE) for one in modules]
    assert sum(result.attempted for result in results) > 200
    assert sum(result.failed for result in results) == 0
