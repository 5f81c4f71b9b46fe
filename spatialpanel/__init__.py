"""Semiparametric spatial panel models for statsmodels.

Only the names in ``__all__``, and their documented members, are public.
"""

from spatialpanel import datasets
from spatialpanel.models import (
    MESS,
    SpatialError,
    SpatialLag,
    SpatialQuantile,
    hausman,
    lm_tests,
    unit_root_test,
)
from spatialpanel.results.comparison import compare
from spatialpanel.results.quantile_results import QuantileResults
from spatialpanel.results.results import Results
from spatialpanel.results.storage import _restore as _restore
from spatialpanel.results.storage import load
from spatialpanel.smoothing import LocalLinear, Spline
from spatialpanel.weights import Weights, read_weights

__version__ = "0.1.0"

__all__ = [
    "MESS",
    "LocalLinear",
    "QuantileResults",
    "Results",
    "SpatialError",
    "SpatialLag",
    "SpatialQuantile",
    "Spline",
    "Weights",
    "compare",
    "datasets",
    "hausman",
    "lm_tests",
    "load",
    "read_weights",
    "unit_root_test",
]
