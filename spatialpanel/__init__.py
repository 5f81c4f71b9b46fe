"""Semiparametric spatial panel models for statsmodels.

Only the names in ``__all__``, and their documented members, are public.
"""

from spatialpanel import datasets
from spatialpanel._progress import progress
from spatialpanel._version import __version__ as __version__
from spatialpanel.curves.smoothers.local_linear import LocalLinear
from spatialpanel.curves.smoothers.penalized import PenalizedSpline
from spatialpanel.curves.smoothers.spline import Spline
from spatialpanel.curves.smoothers.threshold import Threshold
from spatialpanel.diagnostics.cross_dependence import cd_test
from spatialpanel.diagnostics.description import describe
from spatialpanel.diagnostics.hausman import hausman
from spatialpanel.diagnostics.local_moran import local_moran
from spatialpanel.diagnostics.moran import moran
from spatialpanel.diagnostics.spatial_lag import spatial_lag
from spatialpanel.diagnostics.unit_root import unit_root_test
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.models.base import _restore as _restore
from spatialpanel.models.error import SpatialError
from spatialpanel.models.glm import SpatialGLM
from spatialpanel.models.lag import SpatialLag
from spatialpanel.models.lm_tests import lm_tests
from spatialpanel.models.mess import MESS
from spatialpanel.models.model_probabilities import model_probabilities
from spatialpanel.models.quantile import SpatialQuantile
from spatialpanel.models.quantreg import SpatialQuantReg
from spatialpanel.models.regression import PanelRegression
from spatialpanel.models.specification_tests import specification_tests
from spatialpanel.numerics.size_limits import exact
from spatialpanel.panel.event import Event
from spatialpanel.reporting.comparison import compare
from spatialpanel.reporting.export import table
from spatialpanel.reporting.plots import plot_moran
from spatialpanel.reporting.weights_plot import plot_weights_comparison
from spatialpanel.results.glm_results import GLMResults
from spatialpanel.results.heterogeneous_results import HeterogeneousResults
from spatialpanel.results.quantile_results import QuantileResults
from spatialpanel.results.quantreg_results import QuantRegResults
from spatialpanel.results.results import Results
from spatialpanel.results.weights_comparison import compare_weights
from spatialpanel.storage.files import load
from spatialpanel.weights import Weights, read_weights
from spatialpanel.weights.decay import Decay

__all__ = [
    "GMM",
    "MESS",
    "Decay",
    "Event",
    "GLMResults",
    "HeterogeneousResults",
    "LocalLinear",
    "PanelRegression",
    "PenalizedSpline",
    "QuantRegResults",
    "QuantileResults",
    "Results",
    "SpatialError",
    "SpatialGLM",
    "SpatialLag",
    "SpatialQuantReg",
    "SpatialQuantile",
    "Spline",
    "Threshold",
    "Weights",
    "cd_test",
    "compare",
    "compare_weights",
    "datasets",
    "describe",
    "exact",
    "hausman",
    "lm_tests",
    "load",
    "local_moran",
    "model_probabilities",
    "moran",
    "plot_moran",
    "plot_weights_comparison",
    "progress",
    "read_weights",
    "spatial_lag",
    "specification_tests",
    "table",
    "unit_root_test",
]
