"""Spatial weights: the labelled matrix, its builders and its files."""

from spatialpanel.weights.core import Weights
from spatialpanel.weights.files.read import read_weights

__all__ = ["Weights", "read_weights"]
