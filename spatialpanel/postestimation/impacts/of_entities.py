"""Impacts where each entity has its own parameters.

A term's impact matrix is S = K (diag(b) + diag(d) W), with K the inverse of I - diag(rho) W or of
its long-run form. Moving one parameter of entity k adds K's column k times row k of a matrix R:
I for b, W for d and W S for rho. All derivatives follow from that.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, check_choice
from spatialpanel.estimators.heterogeneous.mean_group import covariance_of_means
from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.impacts.estimates import Estimates
from spatialpanel.postestimation.impacts.long_run import lag_weights, refuse_nonlinear_lags
from spatialpanel.postestimation.impacts.multipliers import EFFECTS, ENTITY_EFFECTS


class EntityImpacts:
    """Those of a fit at one horizon."""

    def __init__(self, state: FitState, horizon: str) -> None:
        check_choice("horizon", horizon, ("short", "long"))
        self._state, self._own = state, state.record.entities
        self._links, params = state.operator.period(0), self._own["params"]
        self._w = self._links.dense()
        # How much of each parameter multiplies y, and how much W y.
        self._feeds = np.outer([0, 1], np.eye(params.shape[1])[-2])
        if horizon == "long":
            refuse_nonlinear_lags(state, "long-run impacts")
            if (root := state.record.largest_root) is None:
                raise ValueError(
                    "horizon='long' needs a dynamic model. A static one has one horizon."
                )
            if not root < 1:
                raise ValueError(
                    f"The fitted process is not stable (its largest root is {root:.3f}), so it has "
                    "no long-run impacts."
                )
            self._feeds += lag_weights(state).sum(axis=0)
        own, near = self._feeds @ params.T
        self._inverse = np.linalg.inv(np.diag(1 - own) - near[:, None] * self._w)

    def _of(self, term: str) -> tuple[Array, Iterator[tuple[int, Array]]]:
        """A term's S, and the place and the R of each parameter that moves it."""
        w, params = self._w, self._own["params"]
        own = {
            k: w if lagged else np.eye(len(w))
            for k, (name, lagged) in enumerate(self._state.layout.exog)
            if name == term
        }
        inputs, links = sum(params[:, [k]] * rows for k, rows in own.items()), self._links
        matrix = self._inverse @ (inputs if links.is_dense else sparse.csr_array(inputs))
        lagged, places = links.times(matrix), np.flatnonzero(self._feeds.any(axis=0)).tolist()
        fed = ((k, self._feeds[0, k] * matrix + self._feeds[1, k] * lagged) for k in places)
        return matrix, chain(own.items(), fed)

    def means(self, terms: list[str]) -> tuple[Array, Array]:
        """The direct, indirect and total impact of each term, and their covariance."""
        params, inverse = self._own["params"], self._inverse
        coef, gradients = np.zeros((len(terms), 2)), np.zeros((len(terms), 2, *params.shape))
        for row, term in enumerate(terms):
            matrix, moves = self._of(term)
            coef[row] = np.trace(matrix), matrix.sum()
            for k, rows in moves:
                gradients[row, 0, :, k] += (rows * inverse.T).sum(axis=1)
                gradients[row, 1, :, k] += inverse.sum(axis=0) * rows.sum(axis=1)
        three = np.array([[1, 0], [-1, 1], [0, 1]]) / len(params)
        gradients = np.einsum("ab,tbik->taik", three, gradients).reshape(-1, *params.shape)
        by_entity = (gradients * (params - params.mean(axis=0))).sum(axis=2)
        by_period = np.tensordot(gradients, self._own["terms"], 2)
        weights = self._own["weights"] if self._own["has_floor"] else None
        by_entity -= by_entity.mean(axis=1, keepdims=True)
        return (coef @ three.T).ravel(), covariance_of_means(by_entity, by_period, weights)

    def by_entity(self, term: str) -> tuple[Array, Array]:
        """What each has directly, receives and sends (3 N), and the periods' terms in those."""
        (matrix, moves), inverse = self._of(term), self._inverse
        coef = np.array([matrix.diagonal(), matrix.sum(axis=1), matrix.sum(axis=0)])
        terms = np.zeros((*coef.shape, self._own["terms"].shape[2]))
        for k, rows in moves:
            own = self._own["terms"][:, k]
            terms[0] += (inverse * rows.T) @ own
            terms[1] += inverse @ (rows.sum(axis=1)[:, None] * own)
            terms[2] += rows.T @ (inverse.sum(axis=0)[:, None] * own)
        coef[1:] -= coef[0]
        terms[1:] -= terms[0]
        return coef.ravel(), terms.reshape(coef.size, -1)


def entity_impact_table(
    state: FitState, terms: list[str], horizon: str, alpha: float, by: str | None
) -> tuple[pd.DataFrame, Estimates]:
    """Rows by term and effect, and perhaps by entity."""
    check_choice("by", by, (None, "entity"))
    own, entities = state.record.entities, state.layout.entities
    if not terms:
        raise ValueError("This model has no regressor, and so no impacts.")
    if by is None:
        key = f"mean impacts {horizon}"
        coef, of = state.derived(key, lambda: EntityImpacts(state, horizon).means(terms))
        gradients, df = np.eye(len(coef)), np.inf
        index = pd.MultiIndex.from_product([terms, EFFECTS], names=["term", "effect"])
    else:
        state.needing_data("With heterogeneous=True, impacts(by='entity')")
        found = [*map(EntityImpacts(state, horizon).by_entity, terms)]
        (coef, gradients), of, df = map(np.concatenate, zip(*found)), own["weights"], own["df"]
        levels = [terms, ENTITY_EFFECTS, entities]
        index = pd.MultiIndex.from_product(levels, names=["term", "effect", entities.name])
    none = np.zeros(len(coef), bool)
    estimates = Estimates(state, coef, gradients, none, none, np.full(len(coef), df), of)
    return estimates.frame(index, alpha), estimates
