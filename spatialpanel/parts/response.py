"""How the outcome follows from the index that a model's terms add up to."""

from typing import ClassVar

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.parts.part import Part


class Response(Part):
    """A Gaussian outcome, which is its own working outcome.

    Any other response is fitted as a sequence of weighted regressions. It sets ``is_linear`` to
    False and overrides the methods. The outcome filter then acts on its regressors.
    """

    key = "gaussian"
    is_linear: ClassVar[bool] = True
    # The name of the working regression's variance, which is empty if tables leave that out.
    dispersion: ClassVar[str] = "sigma2"

    def mean(self, index: Array) -> Array:
        """The inverse of the link."""
        return index

    def start(self, y: Array) -> Array:
        """The index from which the first step is taken."""
        return y

    def working(self, y: Array, index: Array) -> tuple[Array, Array]:
        """The outcome and the weights of the regression that takes one step from this index."""
        return y, np.ones(y.shape)

    def loglike(self, y: Array, index: Array) -> Array:
        """Each cell's share of what the steps maximise."""
        return -np.square(y - index) / 2
