"""Clusters in two ways (Cameron, Gelbach and Miller, 2011)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.estimators.checks import Rule
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.cluster_groups import cell_groups, groups_name
from spatialpanel.inference.covariance import FEW_CLUSTERS, Options, Rules, few_clusters
from spatialpanel.inference.dependent import CellCovariance
from spatialpanel.panel.design import Design
from spatialpanel.parts.absorbed import is_constant_along


def two_groupings(groups: Any) -> list[Any] | None:
    """The two columns in ``groups``, or None if it is one grouping."""
    if isinstance(groups, pd.DataFrame):
        columns = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        columns = list(groups.T)
    elif isinstance(groups, (list, tuple)) and any(
        np.ndim(one) or (isinstance(one, str) and len(groups) < 4) for one in groups[:2]
    ):
        columns = list(groups)
    else:
        return None
    if len(columns) == 1:
        return None
    if len(columns) != 2:
        raise ValueError(f"groups must be one grouping or two, not {len(columns):,}.")
    return columns


class TwoWayCovariance(CellCovariance):
    """Two cells may be correlated if they share a group in either of the ``ways`` (2, N, T)."""

    keywords = ("groups",)
    remedy = "Cluster in one way, or use cov_type='spatial'."

    @classmethod
    def read(
        cls, given: Options, design: Design, frame: pd.DataFrame | None
    ) -> tuple[Options, str]:
        groupings, observed = two_groupings(given["groups"]) or [], design.sample.observed
        ways = np.array([cell_groups(groups, design, frame) for groups in groupings])
        layout, counts = design.layout, _counts(ways)
        if layout.rho and len(layout.rho.values) == 1 and _is_by_period(ways, observed):
            raise ValueError(
                "Clusters by period say nothing of a rho that changes with time, since the fit "
                "leaves those periods' scores at zero. Use cov_type='spatial'."
            )
        sizes = (
            f"{n:,}{groups_name(g, way.ravel())}" for n, g, way in zip(counts, groupings, ways)
        )
        return {"ways": ways}, f"two-way cluster, {' and '.join(sizes)}"

    @classmethod
    def rules(cls, options: Options, n_periods: int) -> Rules:
        count = min(_counts(options["ways"]))
        return {"few clusters": Rule(count, count < FEW_CLUSTERS, "fit(cov_type='spatial')")}

    def __init__(self, scores: EstimatingEquations, ways: Array) -> None:
        super().__init__(scores, min(_counts(ways)))
        self._ways, observed = ways, scores.fit.sample.observed
        codes = [_completed(way, observed, self._groups.shape[1]) for way in ways]
        self._codes = [*codes, codes[0] * (codes[1].max() + 1) + codes[1]]

    def products(self, terms: Array) -> Array:
        total, cells = np.zeros((terms.shape[1],) * 2), np.arange(len(terms))
        for sign, codes in zip((1, 1, -1), self._codes):
            members = np.ones(len(cells)), (pd.factorize(codes.ravel())[0], cells)
            sums = sparse.csr_array(members) @ terms
            total += sign * sums.T @ sums
        return total

    def weight_on(self, links: sparse.csr_array) -> float:
        pairs, weights = links.tocoo(), []
        lasting = [
            1.0 if (codes == codes[:, :1]).all() else self.same_period for codes in self._codes[:2]
        ]
        for t in range(self._ways.shape[2]):
            shared = [codes[pairs.row, t] == codes[pairs.col, t] for codes in self._codes[:2]]
            weights.append(pairs.data @ np.maximum(lasting[0] * shared[0], lasting[1] * shared[1]))
        return float(np.mean(weights))

    def withholds(self, index: Array) -> bool:
        # The fit sets the period sums of such a curve's scores to about zero, whatever the errors.
        observed = self.scores.fit.sample.observed
        return _is_by_period(self._ways, observed) and is_constant_along(index, observed, axis=0)

    def warnings(self) -> list[str]:
        return few_clusters(min(_counts(self._ways)), "cov_type='spatial'") + super().warnings()


def _counts(ways: Array) -> list[int]:
    return [len(np.unique(way[way >= 0])) for way in ways]


def _is_by_period(ways: Array, observed: Array) -> bool:
    return any(is_constant_along(way, observed, axis=0) for way in ways)


def _completed(way: Array, observed: Array, n_each: int) -> Array:
    """Groups for all the innovations, those of gaps and of random effects too.

    Each joins its entity's or its period's group if the groups are made of those, or stands alone.
    """
    codes = np.pad(way, ((0, 0), (0, n_each - way.shape[1])), constant_values=-1)
    for axis in (1, 0):
        if is_constant_along(way, observed, axis):
            codes = np.where(codes < 0, codes.max(axis=axis, keepdims=True), codes)
    codes[codes < 0] = codes.max() + 1 + np.arange((codes < 0).sum())
    return codes
