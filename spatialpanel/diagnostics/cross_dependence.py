"""Pesaran's CD test of dependence between entities."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from spatialpanel._checks import Array, check_choice, warn
from spatialpanel._progress import counted, shown
from spatialpanel._random import random_signs
from spatialpanel._types import Frame, Key
from spatialpanel.diagnostics.variable import read_variable
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.panel.alignment import align
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.panel.roster import Roster
from spatialpanel.weights.core import WeightsLike

_PAIRS_AT_ONCE = 1_000_000


@shown
def cd_test(
    column: Key,
    data: Frame | None = None,
    *,
    entity: Key | None = None,
    time: Key | None = None,
    w: WeightsLike | None = None,
    method: str = "auto",
) -> HypothesisTest:
    """Test that the entities' series, or a fit's innovations, are uncorrelated with each other.

    Parameters
    ----------
    column : str, array_like or Results
        A column of ``data``, an expression, the values themselves, or a fit.
    data, entity, time
        As for :func:`moran`. A fit needs none of them.
    w : weights, optional
        With it, only the pairs that it links count.
    method : {"auto", "pesaran", "adjusted"}
        Pesaran's (2021) statistic is biased once each period's mean is removed, as by time effects.
        The adjusted one centres the correlations, and without ``w`` gives each entity a random sign
        (Juodis and Reese, 2022). ``"auto"`` takes it where the periods' means are gone.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> test = sp.cd_test("unemp", data, entity="state", time="year")
    >>> round(test.statistic, 1)
    78.5
    """
    check_choice("method", method, ("auto", "pesaran", "adjusted"))
    if isinstance(state := getattr(column, "_state", None), FitState):
        live, layout, name = state.needing_data("cd_test()"), state.layout, "residuals"
        present, entities = live.design.sample.observed, layout.entities
        values = live.scores.residuals.innovations[:, : present.shape[1]] * present
        roster = layout.roster
        is_centred = bool(layout.structure.effects.period_df or state.record.n_factors)
    else:
        variable = read_variable(column, data, entity, time, caller_scope(0))
        index, name, present, is_centred = variable.index, variable.name, variable.present, False
        values, entities = index.grid(variable.values), index.entities
        roster = variable.roster
    is_centred |= np.abs(values.sum(axis=0)).max() < 1e-6 * np.abs(values).sum(axis=0).mean()
    adjusted = is_centred if method == "auto" else method == "adjusted"
    links = None if w is None else _links(w, entities, roster)
    statistic = _statistic(values, present, links, adjusted)
    title = (
        ("Adjusted " if adjusted else "Pesaran's ")
        + "CD test"
        + (" among neighbours" if w is not None else "")
    )
    null = f"{name} of different entities are uncorrelated"
    pvalue = float(2 * stats.norm.sf(abs(statistic)))
    return HypothesisTest(title, null, statistic, pvalue, None, "normal, two-sided")


def _links(w: Any, entities: pd.Index, roster: Roster) -> sparse.csr_array:
    weights, notes = align(
        w, entities, pd.Index([0]), [w], np.ones((len(entities), 1), bool), roster
    )
    warn(*notes)
    own = abs(weights.weights[0].sparse)
    return sparse.csr_array(1.0 * (own + own.T > 0))


def _statistic(
    values: Array, present: Array, links: sparse.csr_array | None, adjusted: bool
) -> float:
    """Each pair counts by the periods that it shares."""
    counts = np.maximum(present.sum(axis=1, keepdims=True), 1)
    centred = (values - values.sum(axis=1, keepdims=True) / counts) * present
    sizes = np.linalg.norm(centred, axis=1, keepdims=True)
    used = (counts > 2) & (sizes > 1e-10 * np.linalg.norm(values, axis=1, keepdims=True))
    if used.sum() < 3:
        raise ValueError("The CD test needs three entities whose values vary over three periods.")
    units, seen = centred / np.where(used, sizes, np.inf) * counts**0.5, 1.0 * present * used

    def pairs(columns: Array, signs: Array | float = 1.0, among: Any = None) -> float:
        """The sum of products over all ordered pairs of entities, or over the linked ones."""
        if among is not None:
            return float(np.vdot(columns, among @ columns))
        return float(np.square((signs * columns).sum(axis=0)).sum() - np.square(columns).sum())

    if not (shared := pairs(seen, among=links)):
        raise ValueError("No two linked entities have values in the same period.")
    if not (adjusted or np.ptp(seen[used[:, 0]], axis=0).max() == 0):
        return _pairwise(units, seen, links)
    if not adjusted:
        return pairs(units, among=links) / (2 * shared) ** 0.5
    # The signs follow the order of the variances, so that they do not depend on any label.
    signs = random_signs(len(units), 1)[np.argsort(np.argsort(sizes[:, 0] / counts[:, 0]))]
    found = pairs(units, signs, links) - pairs(units) / pairs(seen) * pairs(seen, signs, links)
    length = seen.sum() / used.sum()
    left = 1 - shared / pairs(seen) * (links is not None)
    if left < 0.05:
        raise ValueError(
            "These weights link nearly all pairs, whose mean time effects remove. Leave out w."
        )
    return found / (2 * shared * left * length / (length - 1)) ** 0.5


def _pairwise(values: Array, seen: Array, links: sparse.csr_array | None) -> float:
    """Pesaran's statistic with gaps: a pair's moments are those of the periods that it shares."""
    total, n_pairs, size = 0.0, 0, len(values)
    starts = range(0, size, max(_PAIRS_AT_ONCE // size, 1))
    for start in counted(starts, len(starts), "block"):
        rows = slice(start, start + starts.step)
        x, y, has_x, has_y = values[rows], values[start:], seen[rows], seen[start:]
        shared = np.maximum(has_x @ has_y.T, 1)
        sum_x, sum_y = x @ has_y.T, has_x @ y.T
        spread_x = x**2 @ has_y.T - sum_x**2 / shared
        spread_y = has_x @ (y**2).T - sum_y**2 / shared
        used = np.triu((shared > 2) & (np.minimum(spread_x, spread_y) > 1e-12), 1)
        if links is not None:
            used &= links[rows, start:].toarray() > 0
        products = (x @ y.T - sum_x * sum_y / shared)[used]
        total += products @ np.sqrt(shared[used] / (spread_x * spread_y)[used])
        n_pairs += used.sum()
    if not n_pairs:
        raise ValueError("The CD test needs pairs of entities that share three periods.")
    return float(total / n_pairs**0.5)
