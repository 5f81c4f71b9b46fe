"""Spatial weights: the labelled matrix, its builders and files, and its linear algebra."""

from spatialpanel.weights.core import Weights

__all__ = ["Weights"]
