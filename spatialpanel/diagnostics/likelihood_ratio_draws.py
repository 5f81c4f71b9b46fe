"""A likelihood ratio's p-value among draws from the restricted model."""

from __future__ import annotations

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.estimator import Estimate
from spatialpanel.estimators.qml.estimator import QuasiLikelihood
from spatialpanel.inference.bootstrap import bootstrap
from spatialpanel.inference.hypothesis import upper_tail


def bootstrap_pvalue(full: QuasiLikelihood, restricted: QuasiLikelihood, reps: int) -> float:
    """For two solved estimators without a bias correction. The draws are seeded."""

    def ratio(estimate: Estimate, y: Array) -> Array:
        return np.array(full.likelihood(y).maximise(full.maximum.theta).llf - estimate.llf)

    y = restricted.sample.y
    found = ratio(restricted.likelihood(y).maximise(restricted.maximum.theta), y)
    draws = bootstrap(restricted, restricted.maximum, [ratio], reps, "residual", 0, 1, False)
    return upper_tail(float(found), draws.values[0])
