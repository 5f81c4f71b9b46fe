"""How the outcome follows from the index that a model's terms add up to."""

from typing import ClassVar

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.parts.part import Part


class Response(Part):
    """A Gaussian outcome, which is its own index. ``links.py`` has the responses with a link."""

    key = "gaussian"
    is_linear: ClassVar[bool] = True
    has_link: ClassVar[bool] = False  # if so, the outcome filter acts on the regressors' terms
    estimator: ClassVar[str] = ""  # the key of the only one that fits it, unless several do
    # The name of the working regression's variance, which is empty if tables leave that out.
    dispersion: ClassVar[str] = "sigma2"
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the outcome
    takes: ClassVar[str] = ""  # the outcomes within those bounds, in words

    def mean(self, index: Array) -> Array:
        """The inverse of the link."""
        return index


class Quantile(Response):
    """A quantile of the outcome is its own index. Which one is an option of the estimator."""

    key = title = estimator = "quantile"
    is_linear, dispersion = False, ""
