"""Tables and predictions of a fit in which each entity has its own parameters."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, check_choice, listing
from spatialpanel._frames import new_rows
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.heterogeneous.equations import rho_on_edge
from spatialpanel.estimators.heterogeneous.mean_group import agreement, solved_halves
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.panel.formulas.own_lags import dynamic_weights, own_lags
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.new_data import place
from spatialpanel.parts.entity_lags import EntitySystem
from spatialpanel.postestimation.prediction.common_shocks import CommonShocks
from spatialpanel.postestimation.prediction.means import observed_before, warn_of_new_periods


def entity_system(layout: Layout, w: PanelOperator, params: Array) -> EntitySystem:
    """That of the entities' ``params`` (N, p)."""
    lags = own_lags(layout)
    weights = dynamic_weights(layout) if lags is None else lags.weights
    return EntitySystem(w.period(0).dense(), params[:, -2], weights @ params.T)


def entity_frame(state: FitState, alpha: float) -> pd.DataFrame:
    """Rows by term and entity. A variance's interval is taken in logs."""
    layout, own = state.layout, state.record.entities
    params, errors = own["params"], own["errors"].copy()
    errors[rho_on_edge(params, state.operator.bound), -2] = np.nan
    index = pd.MultiIndex.from_product(
        [layout.param_names, layout.entities], names=["term", "entity"]
    )
    frame = state.table(index, params.T.ravel(), errors.T.ravel(), alpha, df=own["df"])
    variances, last = params[:, [-1]], slice(-len(params), None)
    frame.iloc[last, 3:] = variances * np.exp(frame.iloc[last, 3:].to_numpy() / variances - 1)
    return frame


def equality_test(state: FitState, terms: Any) -> HypothesisTest:
    """The test that these parameters, by default the slopes and rho, are equal."""
    names = state.layout.param_names[:-1]
    chosen = [name for name in names if name != state.layout.intercept] if terms is None else terms
    chosen = list(dict.fromkeys([chosen] if isinstance(chosen, str) else chosen))
    for name in chosen or [None]:
        check_choice("terms", name, names)
    if (found := state.record.entities["agreement"] or _agreement(state)) is None:
        raise ValueError(
            "This test fits each half of the periods, and one of them has no estimate."
        )
    picks = np.isin(names, chosen)
    statistic = float(found[0][picks].sum() / np.sqrt(picks @ found[1] @ picks))
    null, method = (
        f"all entities have the same {listing(chosen)}",
        "normal, from the panel's halves",
    )
    return HypothesisTest(
        "Test of equality", null, statistic, float(stats.norm.sf(statistic)), None, method
    )


def entity_predictions(state: FitState, data: Any, dynamic: bool) -> pd.Series:
    """The reduced-form mean of the sample's rows, or of new ones."""
    layout, record, params = state.layout, state.record, state.record.entities["params"]
    lags = dynamic_weights(layout) @ params.T  # those in the formula are read from the data
    system = EntitySystem(state.operator.period(0).dense(), params[:, -2], lags)
    if data is None:
        design = state.needing_data("predict() without new_data").design
        mean = design.sample.y - system.solve(cast(Array, record.resid), None, dynamic)
        return pd.Series(mean.ravel()[design.rows.cells], design.rows.labels)
    new = place(layout, data := new_rows(data), None)
    if not (new.given | new.unknown).all():
        raise ValueError("With heterogeneous=True, new_data must hold all the entities.")
    warn_of_new_periods(state, new)
    inputs = (new.exog @ params[:, : new.exog.shape[2], None])[:, :, 0]
    inputs = inputs + CommonShocks(state, new).mean()
    inputs += 0 if record.entity_effects is None else record.entity_effects[:, None]
    mean = system.solve(inputs, observed_before(state, new, dynamic), dynamic)
    return pd.Series(new.to_rows(mean), data.index)


def _agreement(state: FitState) -> tuple[Array, Array] | None:
    """That of the halves of a fit whose correction did not need them. They can be slow to fit."""

    def compute() -> tuple[Array, Array] | None:
        design = state.needing_data("test_equality()").design
        maxlags = int(np.count_nonzero(state.record.entities["weights"][0])) - 1
        with suppress(ValueError):
            return agreement(solved_halves(design, MAXITER), maxlags)
        return None

    return state.derived("agreement", compute)
