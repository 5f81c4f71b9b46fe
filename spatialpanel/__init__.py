"""Semiparametric spatial panel models for statsmodels.

Only the names in ``__all__``, and their documented members, are public.
"""

from spatialpanel import datasets
from spatialpanel._version import __version__ as __version__
from spatialpanel.curves.local_linear import LocalLinear
from spatialpanel.curves.penalized import PenalizedSpline
from spatialpanel.curves.spline import Spline
from spatialpanel.models import (
    MESS,
    SpatialError,
    SpatialLag,
    SpatialQuantile,
    hausman,
    lm_tests,
    moran,
    plot_moran,
    specification_tests,
    unit_root_test,
)
from spatialpanel.models.base import _restore as _restore
from spatialpanel.results.comparison import compare
from spatialpanel.results.export import table
from spatialpanel.results.quantile_results import QuantileResults
from spatialpanel.results.results import Results
from spatialpanel.storage.files import load
from spatialpanel.weights import Weights, read_weights

__all__ = [
    "MESS",
    "LocalLinear",
    "PenalizedSpline",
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
    "moran",
    "plot_moran",
    "read_weights",
    "specification_tests",
    "table",
    "unit_root_test",
]
