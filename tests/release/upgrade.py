"""The changelog's upgrade step, applied to a program without editing it.

The step names the arguments whose defaults have changed. Here each is filled in where a program
leaves it out. The calls that the package makes itself are left alone, as they are for a user.
"""

import inspect
import sys
from contextlib import ExitStack, contextmanager
from functools import wraps
from unittest.mock import patch

import spatialpanel as sp


def _of_fit(given):
    """From the arguments of ``fit`` that the program gave, those that the step adds."""
    layout, estimator = given["self"]._layout, given.get("estimator")
    if estimator is None:
        estimator = "gmm" if layout.predetermined else "iv" if layout.has_instruments else "ml"
    clusters = estimator not in ("ml", "iv") or given.get("steps") == 2
    added = {"cov_type": "cluster" if clusters else "sandwich"}
    if estimator == "ml":
        added["estimator"] = "ml"
    if estimator == "iv":
        added["spatial_lags"] = 2
    if given.get("cov_type") == "bootstrap":
        given["cov_kwds"] = {"method": "residual", **given.get("cov_kwds", {})}
    return added


_FIXED = {"effects": "fixed"}
_MODELS = (sp.SpatialLag, sp.SpatialError, sp.MESS)
# Each function by its owner and name, and the arguments to add or a function that gives them.
_STEP = [
    *((model, name, _FIXED) for model in _MODELS for name in ("__init__", "from_formula")),
    *((model, "fit", _of_fit) for model in (*_MODELS, sp.SpatialQuantile)),
    (sp.Results, "bootstrap", {"method": "residual"}),
    (sp.Results, "forecast", {"interval": "model"}),
    (sp, "compare", {"exponents": True}),
    (sp, "unit_root_test", {"method": "w-tbar", "lags": 0}),
    (sp, "lm_tests", {**_FIXED, "cov_type": "sandwich"}),
    (sp, "specification_tests", {**_FIXED, "cov_type": "sandwich"}),
    (sp, "model_probabilities", {**_FIXED, "persistence": False}),
]


def _filling(function, added):
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def filled(*args, **options):
        if not sys._getframe(1).f_globals["__name__"].startswith("tests."):
            return function(*args, **options)
        positional = dict(zip(names, args))
        given = positional | options
        given = (added(given) if callable(added) else added) | given
        return function(*args, **{k: v for k, v in given.items() if k not in positional})

    return filled


@contextmanager
def upgraded():
    """Within this, a program runs as if its author had taken the upgrade step."""
    with ExitStack() as stack:
        for owner, name, added in _STEP:
            member = inspect.getattr_static(owner, name)
            if isinstance(member, classmethod):
                replacement = classmethod(_filling(member.__func__, added))
            else:
                replacement = _filling(member, added)
            stack.enter_context(patch.object(owner, name, replacement))
        yield
