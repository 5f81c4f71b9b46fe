"""The two smoothers, and the rules that choose their size."""

from spatialpanel.smoothing.local_linear import LocalLinear
from spatialpanel.smoothing.spline import Spline

__all__ = ["LocalLinear", "Spline"]
