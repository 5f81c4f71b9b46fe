"""Reduced-form means of the sample, or of new rows."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing, warn
from spatialpanel._frames import new_rows
from spatialpanel.curves.tables.grids import inside_range, is_blank
from spatialpanel.curves.tables.values import point_values
from spatialpanel.estimators.glm.pseudo_likelihood import IndexEstimate
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.panel.new_data import NewData, place
from spatialpanel.panel.time.periods import is_one_step
from spatialpanel.parts.absorbed import Groups, group_values
from spatialpanel.parts.dynamics import outcomes_before
from spatialpanel.parts.sample import with_entity_means
from spatialpanel.postestimation.prediction.common_shocks import CommonShocks
from spatialpanel.postestimation.prediction.fixed_part import fixed_part, warn_of_separation


def predict(
    state: FitState, data: Any, transform: bool, w: Any, dynamic: bool
) -> tuple[pd.Series, NewData | None]:
    """The mean of each row, and the new rows on their grid if there are any."""
    if state.explodes:
        warn("The spatial parameter is on the edge of its space, so predictions cannot be trusted.")
    if data is None or not transform:
        if w is not None:
            raise ValueError(
                "To predict with other weights, pass new_data as well, as a DataFrame."
            )
        return predict_sample(state, dynamic, data), None
    data = new_rows(data)
    new = place(state.layout, data, w)
    warn_of_new_periods(state, new)
    warn_of_separation(state, new)
    return pd.Series(predict_new(state, new, dynamic), data.index), new


def predict_sample(state: FitState, dynamic: bool, exog: Any = None) -> pd.Series:
    """The mean of the sample's own rows: the outcome less what the residuals caused.

    ``exog`` holds other values for the columns of ``model.exog``.
    """
    live = state.needing_data("predict() without new_data")
    rows = live.design.rows
    return pd.Series(sample_grid(state, live, dynamic, exog).ravel()[rows.cells], rows.labels)


def sample_grid(state: FitState, live: LiveFit, dynamic: bool, exog: Any) -> Array:
    """The same in all the cells (N, T)."""
    assert state.record.resid is not None
    system, sample, record = state.system(), live.design.sample, state.record
    shift = np.zeros(sample.y.shape) if exog is None else _shift_of(live, exog)
    if (response := state.layout.structure.response).has_link:
        index = cast(IndexEstimate, live.estimate).index + system.solve(shift[:, :, None])[:, :, 0]
        mean = response.mean(index)
    elif sample.unknown.any() or not sample.observed[~sample.absent].all():
        # There the residuals also lose what the unknown outcomes absorb, so start from the terms.
        exog, varying, by, known = sample.known_regressors()
        terms = exog @ live.estimate.coefs[state.layout.parameters.span("regressors")]
        if state.layout.varying:
            ends = np.array([values.ends for values in state.record.by or ()]).T
            is_site = [name in state.layout.surfaces for name in state.layout.by]
            inside = np.where(is_site, by, by.clip(*ends))  # a site's number has no range
            terms += _varying_terms(state, varying, by_curve_points(inside))
        if sample.absorbed:  # a cell without a row has no level, even where its regressors stand in
            own = np.asarray(_absorbed(state, sample.absorbed))
            terms += with_entity_means(own, ~(lacking := sample.unknown | sample.absent), lacking)
        inputs = with_entity_means(terms, known, ~known & ~sample.absent)
        inputs += _effect_inputs(state, sample.w, ~sample.absent) + shift
        inputs += 0 if record.time_effects is None else record.time_effects
        if record.factors is not None:
            inputs += record.loadings @ record.factors.T
        before = outcomes_before(sample, sample.filled_y) if state.layout.n_initial else None
        mean = propagate(state, sample.w, record.params, inputs[:, :, None], before, dynamic)[
            :, :, 0
        ]
    else:
        errors = (state.record.resid - shift)[:, :, None]
        mean = sample.y - (system.solve(errors) if dynamic else system.step(errors))[:, :, 0]
    return mean


def _shift_of(live: LiveFit, exog: Any) -> Array:
    """What these values of the regressors add to each cell's equation, beyond the sample's own."""
    sample, rows, names = live.design.sample, live.design.rows, live.design.layout.coef_names
    if isinstance(exog, pd.DataFrame) and set(names) <= set(exog.columns):
        exog = exog[names]
    values = np.asarray(exog, float)
    if values.shape != (len(rows.cells), len(names)) or not np.isfinite(values).all():
        raise ValueError(
            f"With transform=False the data must be finite and shaped like model.exog, "
            f"{(len(rows.cells), len(names))}, not {values.shape}: each row's mean depends on its "
            "neighbours, so a bare matrix can only stand for the sample's own rows. For other "
            "rows, pass a DataFrame with their entities and periods."
        )
    own = live.estimator.regressors(sample.y).reshape(sample.y.size, -1)[rows.cells]
    shift = np.zeros(sample.y.size)
    shift[rows.cells] = (values - own) @ live.estimate.coefs
    return shift.reshape(sample.y.shape)


def predict_new(state: FitState, new: NewData, dynamic: bool) -> Array:
    """The mean of new rows."""
    return new.to_rows(new_grid(state, new, dynamic))


def new_grid(state: FitState, new: NewData, dynamic: bool) -> Array:
    """The same in all their cells (N, H)."""
    layout, record = state.layout, state.record
    terms = new.exog @ record.params[layout.parameters.span("regressors")]
    if layout.varying:
        terms += _varying_terms(state, new.varying, points_of_rows(state, new))
    if layout.structure.response.has_link:
        return layout.structure.response.mean(_linked_index(state, new, terms))
    known = new.has_regressors
    inputs = with_entity_means(terms * known, known, new.unknown & ~known)
    inputs += _effect_inputs(state, new.w, new.given | new.unknown, new.of_entities)
    inputs += CommonShocks(state, new).mean()
    if new.absorbed:  # a cell without a row has no level, and so takes its entity's mean
        inputs += with_entity_means(
            np.asarray(_absorbed(state, new.absorbed)), new.given, ~new.given
        )
    before = observed_before(state, new, dynamic)
    return propagate(state, new.w, record.params, inputs[:, :, None], before, dynamic)[:, :, 0]


def _linked_index(state: FitState, new: NewData, terms: Array) -> Array:
    """Under a link only the regressors' ``terms`` spread, and the effects stay in place."""
    record, inputs = state.record, (terms * new.has_regressors)[:, :, None]
    index = state.linked(inputs, new.w)[:, :, 0] + CommonShocks(state, new).mean()
    if record.entity_effects is not None:
        index += new.of_entities(_finite(record.entity_effects)[:, None])
    if record.absorbed_effects is not None:
        index += group_values(new.absorbed, _finite(record.absorbed_effects)[:, None])[:, :, 0]
    return index + fixed_part(state, new)


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _absorbed(state: FitState, terms: Sequence[Groups]) -> Array | float:
    """What the further absorbed terms add to each cell."""
    coefs = state.record.absorbed_effects
    return 0.0 if coefs is None else group_values(terms, coefs[:, None])[:, :, 0]


def observed_before(state: FitState, new: NewData, dynamic: bool) -> Array | None:
    """The observed y and W y before the first period or before each, (N, periods, 2 p)."""
    if not state.layout.n_initial:
        return None
    if dynamic:
        require_unbroken(state, new)
    counts = new.counts[: 1 if dynamic else None]
    return np.stack([_outcome_before(state, count) for count in counts], axis=1)


def propagate(
    state: FitState,
    w: PanelOperator,
    params: Array,
    inputs: Array,
    before: Array | None,
    dynamic: bool,
) -> Array:
    """The outcome (N, H, k) that ``inputs`` cause, after the outcomes ``before`` or from rest."""
    system = state.system(w, params)
    if dynamic:
        return system.solve(inputs, None if before is None else before[:, 0])
    return system.step(inputs, before)


def _effect_inputs(
    state: FitState, w: PanelOperator, exists: Array, pick: Callable[[Array], Array] = np.asarray
) -> Array:
    """What the entity effects add to each cell (N, T or 1). ``pick`` leads to these entities."""
    record = state.record
    if record.unfiltered_effects is not None:
        spatial = record.params[state.layout.parameters.span("errors")][0]
        return w.for_errors.solve(spatial, pick(record.unfiltered_effects[:, None]) * exists)
    # With a location, the entity effects hold the time-invariant terms, which the rows supply anew.
    effects = record.entity_effects if record.mean_residuals is None else record.mean_residuals
    effects = np.zeros(len(state.layout.entities)) if effects is None else np.nan_to_num(effects)
    return pick(effects[:, None])


def by_curve_points(by: Array) -> list[Array]:
    """From (N, T, curves) to each curve's points, cell after cell."""
    return list(by.reshape(by.shape[0] * by.shape[1], -1).T) if by.size else []


def _varying_terms(state: FitState, varying: Array, points: list[Array]) -> Array:
    for k, (name, x) in enumerate(zip(state.layout.varying_names, by_curve_points(varying))):
        if len(np.unique(x[is_blank(state, k, points[k])])) > 1:
            warn(
                f"Some rows need the curve of {name!r} where the data say nothing of it, so "
                "their predictions are guesses."
            )
    coefs = point_values(state, points)[0]
    return np.einsum("itp,pit->it", varying, coefs.reshape(-1, *varying.shape[:2]))


def points_of_rows(state: FitState, new: NewData) -> list[Array]:
    """`by` in each cell; a cell with no values takes any point inside the range."""
    used = new.given | new.varying.any(axis=2)
    inside = [values.grid[0] for values in state.record.by or ()]
    points = by_curve_points(np.where(used[:, :, None], new.by, inside))
    for curve, name in enumerate(state.layout.by):
        if name in new.points:
            own = np.where(
                used[:, :, None], new.points[name], state.layout.surfaces[name].points[0]
            )
            points[curve] = own.reshape(used.size, -1)
    return inside_range(state, points)


def warn_of_new_periods(state: FitState, new: NewData) -> None:
    """Say in which periods the time effects or the factors are extrapolated."""
    unseen = new.index.periods.labels[new.skipped :][new.in_sample < 0]
    kinds = {"factors": state.record.factors, "time effects": state.record.time_effects}
    fitted = " or ".join(name for name, values in kinds.items() if values is not None)
    if len(unseen) and fitted:
        warn(
            f"The periods {listing(unseen)} have no fitted {fitted}. Theirs are extrapolated from "
            "those of the fitted periods."
        )


def require_unbroken(state: FitState, new: NewData) -> None:
    """Refuse new rows that skip a period, across which no recursion can run."""
    if (broken := np.flatnonzero(~is_one_step(np.diff(new.counts)))).size:
        pair = new.index.periods.labels[new.skipped :][broken[0] : broken[0] + 2]
        raise ValueError(
            f"new_data must hold consecutive periods, but skips between {listing(pair)}."
        )


def _outcome_before(state: FitState, count: float) -> Array:
    """The observed y and W y (N, 2 p) before the one with this ``count``."""
    periods = state.layout.periods
    before = periods.find(np.array([count - 1]))[0]
    if before < state.layout.n_initial - 1:
        raise ValueError(
            "A dynamic prediction starts from an observed outcome, so new_data must begin inside "
            f"the sample or directly after its last period, {listing(periods.labels[-1:])}. With "
            "dynamic=False that holds for each of its periods, since its own outcomes are not read."
        )
    if before == len(periods) - 1 and state.record.last_outcome is not None:
        return state.record.last_outcome
    sample = state.needing_data("A dynamic prediction inside the sample").design.sample
    return outcomes_before(sample, sample.filled_y)[:, before + 1 - state.layout.n_initial]
