"""How to estimate by instruments."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import bartlett_weights
from spatialpanel.regression.projection import entity_sums, flat


@dataclass(frozen=True)
class IvOptions:
    """Plain values, as ``fit`` documents them. The last four say which errors may be dependent."""

    steps: int
    spatial_lags: int
    time_lags: int
    instrument_factors: int | str
    identical: bool = False  # whether the innovations have one variance
    clusters: Array | None = None
    maxlags: int | None = None
    times: Array | None = None

    def moment_cov(self, directions: Array, errors: Array, inflation: float) -> Array:
        """The moments' covariance, for instruments ``directions`` (N, S, m) and residuals (N, S).

        ``inflation`` corrects unclustered residuals for the degrees of freedom of the effects.
        """
        terms = directions * errors[:, :, None]
        if self.clusters is not None:
            members = np.arange(len(terms))
            sums = sparse.csr_array((np.ones(len(terms)), (self.clusters, members))) @ entity_sums(
                terms
            )
            return sums.T @ sums
        if self.maxlags is None:
            return inflation * flat(terms).T @ flat(terms)
        sums = terms.sum(axis=0)
        return sums.T @ bartlett_weights(len(sums), self.maxlags, self.times) @ sums

    def check_groups(self, count: int, n_periods: int, purpose: str) -> None:
        """Refuse to invert the covariance of more moments than there are groups."""
        groups, word = (n_periods, "periods") if self.maxlags is not None else (np.inf, "")
        if self.clusters is not None:
            groups, word = int(self.clusters.max()) + 1, "clusters"
        if count >= groups:
            raise ValueError(
                f"{purpose} needs more {word} than its {count} moments, but there are {groups}. "
                "Use fewer instruments, as with spatial_lags=1, or cov_type='robust'."
            )
