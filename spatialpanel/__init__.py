"""Semiparametric spatial panel models for statsmodels."""

from spatialpanel.weights import Weights

__version__ = "0.1.0"

__all__ = ["Weights"]
