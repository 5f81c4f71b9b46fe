"""Spatial weights: the labelled matrix, its builders and files, and its linear algebra."""

from spatialpanel.weights.core import Weights
from spatialpanel.weights.files.read import read_weights

__all__ = ["Weights", "read_weights"]
