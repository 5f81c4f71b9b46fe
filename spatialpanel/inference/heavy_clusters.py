"""How many clusters' worth of data are left where observation weights make a few of them heavy."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.estimate import FrozenFit
from spatialpanel.parts.absorbed import entity_means


def effective_share(fit: FrozenFit, clusters: Array) -> float:
    """Satterthwaite's count of the clusters over that under equal weights, and at most one.

    A weighted innovation's variance is taken to be a power of its weight. The power is zero where
    the weights are precisions and one where the errors have one variance, and the data place it.
    """
    weights, observed = fit.sample.weights, fit.sample.observed
    if weights is None:
        return 1.0
    squares = entity_means(np.square(fit.residuals.innovations[:, : observed.shape[1]]), observed)
    used = squares > 1e-12
    sizes = np.log(entity_means(weights, observed)[used])
    sizes -= sizes.mean()
    power = np.clip(sizes @ np.log(squares[used]) / max(sizes @ sizes, 1e-12), 0, 1)
    shares = [
        np.bincount(clusters, (one * observed).sum(axis=1)) for one in (weights ** (1 + power), 1)
    ]
    weighted, equal = (one.sum() ** 2 / (one @ one) for one in shares)
    return float(min(weighted / equal, 1))
