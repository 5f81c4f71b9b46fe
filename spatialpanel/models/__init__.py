"""The four public models, and the tests that choose among them."""

from spatialpanel.models.dependence import moran, plot_moran
from spatialpanel.models.error import SpatialError
from spatialpanel.models.lag import SpatialLag
from spatialpanel.models.mess import MESS
from spatialpanel.models.quantile import SpatialQuantile
from spatialpanel.models.selection import specification_tests
from spatialpanel.models.specification import hausman, lm_tests
from spatialpanel.models.stationarity import unit_root_test

__all__ = [
    "MESS",
    "SpatialError",
    "SpatialLag",
    "SpatialQuantile",
    "hausman",
    "lm_tests",
    "moran",
    "plot_moran",
    "specification_tests",
    "unit_root_test",
]
