"""The change of the predicted outcome from the sample's, under other regressors or weights."""

from typing import Any, cast

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice, check_flags, held_back, listing, warn
from spatialpanel._frames import new_rows
from spatialpanel.curves.tables.frames import unknowable
from spatialpanel.curves.tables.values import masked, stored_table
from spatialpanel.estimators.glm.pseudo_likelihood import PseudoLikelihood
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.inputs import as_column
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.new_data import NewData, place
from spatialpanel.parts.dynamics import previous
from spatialpanel.parts.links import LinkResponse
from spatialpanel.postestimation.impacts.changes import in_sample_periods, raw_table
from spatialpanel.postestimation.impacts.long_run import lag_weights, refuse_nonlinear_lags
from spatialpanel.postestimation.impacts.ratios import RATIOS, as_ratios, base_scale, is_log
from spatialpanel.postestimation.prediction.fixed_part import fixed_part, warn_of_separation
from spatialpanel.postestimation.prediction.forecast import delta_variance
from spatialpanel.postestimation.prediction.intervals import MeanOf, Uncertain
from spatialpanel.weights.labels import as_labels, match_labels


def counterfactual_frame(
    state: FitState,
    data: Any,
    by: Any,
    w: Any,
    alpha: float,
    scale: str | None = None,
    total: bool = False,
    weights: Any = None,
) -> pd.DataFrame:
    """Rows like those of ``data``, or their means or sums."""
    layout, raw = state.layout, raw_table(state, "counterfactual()")
    _check_scale(layout, scale, total, by is not None)
    has_link = layout.structure.response.has_link
    is_relative, in_levels = scale in RATIOS and has_link, scale == "response" and not has_link
    if data is None and by is None:
        raise ValueError("Without new_data the rows have no index of yours. Pass the data, or by=.")
    data = in_sample_periods(state, raw) if data is None else new_rows(data)
    new = place(layout, data, w)
    base = _as_observed(state, raw, new)
    fit = Uncertain(state, "counterfactual()")
    one, other = MeanOf(fit, new, True), MeanOf(fit, base, True)
    after, before = (_MeanIn(state, rows) for rows in (new, base))
    known = new.given & base.given & after.is_known & before.is_known
    warn_of_separation(state, new)
    groups, index = _groups(state, new, by, data)
    by = by if isinstance(by, str) else None
    sizes = None
    if in_levels and is_log(layout.outcome):  # each row keeps its own error
        sample, periods = fit.live.design.sample, new.in_sample - layout.n_initial
        sizes, known = np.exp(sample.y[:, periods, None]), known & ~sample.unknown[:, periods]

    cells = new.to_rows(np.where(known, np.arange(known.size).reshape(known.shape), np.nan))
    lacking, cells = np.isnan(cells)[:, None], np.nan_to_num(cells).astype(int)

    shares = 1.0 * ~lacking
    if weights is not None:
        shares *= _row_weights(weights, data, groups is not None)[:, None]
    elif layout.weighted_by and by != "entity" and not total:
        shares *= state.shares[:, new.in_sample - layout.n_initial].ravel()[cells, None]

    def summed(values: Array) -> Array:
        """From the grid (N, H, k) to the table's rows."""
        rows = np.where(lacking, np.nan, values.reshape(known.size, -1)[cells])
        if groups is None:
            return rows
        sums = pd.DataFrame(np.hstack([shares, rows * shares])).groupby(groups).sum().to_numpy()
        return sums[:, 1:] / np.where(sums[:, :1] > 0, 1 if total else sums[:, :1], np.nan)

    written = _written_lags(state, w)

    def on_grid(values: Array) -> Array:
        direct = found = (after(one(values)) - before(other(values)))[:, :, None]
        coefs = written @ values[: written.shape[2]]
        for _ in range(1, known.shape[1] * coefs.any()):  # each pass settles one more period
            found = direct + one.respond(_lagged(found, coefs, new), values)
        return found

    def both_means(values: Array) -> Array:
        return summed(np.dstack([after(one(values)), before(other(values))]))

    def change(values: Array) -> Array:
        if is_relative:  # the log of the ratio, whose interval stays above zero
            return np.log(_ratio(*both_means(values).T))
        return summed(on_grid(values) if sizes is None else sizes * np.expm1(on_grid(values)))[:, 0]

    variance = delta_variance(change, fit.values, fit.cov)
    # Under other weights, or under a link, the effects' own errors no longer cancel.
    cancel = w is None and not has_link
    slopes = after.slope(one, fit.values), before.slope(other, fit.values)
    if sizes is not None:
        slopes = (slope := sizes * np.exp(on_grid(fit.values))), slope
    levels: Any = 1.0, 1.0
    if is_relative:
        levels = np.hsplit(_ratio(1.0, both_means(fit.values)), 2)
    for lasting, own, _ in () if cancel else fit.forecaster.simulated_errors(known.shape):
        errors = one.effect_errors(lasting, own)
        moves = one.respond_to_effects(errors), other.respond_to_effects(errors)
        moved = levels[0] * summed(slopes[0] * moves[0]) - levels[1] * summed(slopes[1] * moves[1])
        variance = variance + state.record.params[-1] * np.square(moved).sum(axis=1)
    coef = change(fit.values)
    centre = coef if np.array_equal(fit.centre, fit.values) else change(fit.centre)
    frame = state.table(index, coef, np.sqrt(variance), alpha, centre)
    blank = np.full(len(frame), state.explodes or state.holds_rho)
    if state.holds_rho:
        warn("rho is not identified, so the counterfactual is withheld. Refit with spatial=False.")
    withheld = bool(layout.varying) and unknowable(stored_table(state)).any()
    frame = as_ratios(masked(frame, blank, np.full(len(frame), withheld)), scale or "")
    return frame if by != "period" else frame[np.isfinite(coef)]


def _check_scale(layout: Layout, scale: str | None, total: bool, has_groups: bool) -> None:
    check_choice("scale", scale, (None, "response", *RATIOS))
    check_flags(total=total)
    is_logged = is_log(layout.outcome) and not layout.structure.response.has_link
    if total and (not has_groups or scale in RATIOS or (is_logged and scale is None)):
        raise ValueError(
            "total=True sums the changes within by=, in the outcome's own units. For an outcome in "
            "logs, pass scale='response'."
        )
    if scale == "response" and is_logged and not is_log(layout.outcome, ()):
        raise ValueError(f"{layout.outcome} has no units of its own. Use scale='percent'.")
    if scale in RATIOS and not layout.structure.response.has_link:
        base_scale(layout, scale)


def _ratio(above: Array | float, below: Array) -> Array:
    """NaN where either mean is zero, as it is where the outcome is never anything else."""
    return np.where((above > 0) & (below > 0), above, np.nan) / np.where(below > 0, below, 1)


class _MeanIn:
    """From what ``MeanOf`` gives to the mean of some rows in the sample's cells.

    Under a link that is net of the bias which the effects' errors give it.
    """

    def __init__(self, state: FitState, new: NewData) -> None:
        self._response, self.is_known = state.layout.structure.response, new.given
        if self._response.has_link:
            estimator = cast(PseudoLikelihood, state.needing_data("This").estimator)
            self._bias, self._variance = (one[:, new.in_sample] for one in estimator.effect_errors)
            self._fixed = fixed_part(state, new)
            self.is_known = ~np.isnan(self._fixed)
            self._fixed[~self.is_known] = 0

    def __call__(self, index: Array) -> Array:
        if not isinstance(response := self._response, LinkResponse):
            return index
        index = index + self._fixed
        slope, bend = (response.derivative(index, order) for order in (1, 2))
        return response.mean(index) - slope * self._bias - bend * self._variance / 2

    def slope(self, mean_of: MeanOf, values: Array) -> Array | float:
        if not isinstance(self._response, LinkResponse):
            return 1.0
        return self._response.derivative(mean_of(values) + self._fixed, 1)[:, :, None]


def _written_lags(state: FitState, w: Any) -> Array:
    """The ``lag_weights`` of terms such as lag(y, 2), which a prediction reads from the data."""
    refuse_nonlinear_lags(state, "counterfactuals")
    weights = lag_weights(state) * state.layout.parameters.mask("regressors")
    if w is not None and weights.any():
        raise ValueError(
            "Other weights are not available beside lags of the outcome in the formula. Use "
            "dynamic= for the outcome's last value."
        )
    return weights


def _lagged(changes: Array, coefs: Array, new: NewData) -> Array:
    """What earlier ``changes`` (N, H, 1) add to the equations, through lags with these coefs."""
    total = np.zeros(changes.shape)
    for gamma, delta in coefs:
        changes = previous(changes)
        total += gamma * changes + delta * new.w.lag(changes)
    return total


def _as_observed(state: FitState, raw: pd.DataFrame, new: NewData) -> NewData:
    """The sample's own rows in the same periods."""
    layout = state.layout
    labels = new.index.periods.labels[new.skipped :]
    if (new.in_sample < 0).any() or (new.fitted < 0).any():
        beyond = [*labels[new.in_sample < 0], *new.index.entities[new.fitted < 0]]
        raise ValueError(
            "A counterfactual changes the sample's own rows, and it has none for "
            f"{listing(beyond)}. "
            "Use predict() for those."
        )
    codes, periods = raw[layout.time_name].factorize()
    rows, entities = raw[layout.entity_name].factorize()
    rows = match_labels(as_labels(entities), layout.entities, "the fitted model")[rows]
    columns = pd.Index(new.in_sample).get_indexer(layout.periods.places(periods))[codes]
    kept = (columns >= 0) & ~new.unknown[rows, columns]  # a cell that lacks in both changes nothing
    with held_back():  # of gaps, which the new rows have given
        return place(layout, raw[kept], None)


def _column(given: Any, option: str, data: pd.DataFrame, others: tuple[Any, ...] = ()) -> pd.Series:
    """One that is named, or given as values for the rows."""
    if not np.ndim(given):
        check_choice(option, given, (*others, *data.columns))
    return as_column(given if np.ndim(given) else data[given], option, "group", data.index, data)


def _row_weights(weights: Any, data: pd.DataFrame, has_groups: bool) -> Array:
    if not has_groups:
        raise ValueError("weights= applies to means and totals. Pass by= too.")
    values = pd.to_numeric(_column(weights, "weights", data), errors="coerce").astype(float)
    if bad := (~values.between(0, np.inf, "left")).sum():
        raise ValueError(f"weights= must be numbers of zero or more, and {bad:,} of them are not.")
    return values.to_numpy()


def _groups(
    state: FitState, new: NewData, by: Any, data: pd.DataFrame
) -> tuple[Array | None, pd.Index]:
    """Each row's group, numbered in order, and the table's index."""
    if by is None:
        return None, data.index
    if not isinstance(by, str) or by not in ("all", "entity", "period"):
        column = _column(by, "by", data, (None, "entity", "period", "all"))
        if column.hasnans:
            raise ValueError(f"by= has no group for {column.isna().sum():,} of the rows.")
        codes, labels = column.factorize(sort=True)
        return codes, pd.Index(labels, name=column.name)
    if by == "all":
        return np.zeros(len(data), int), pd.Index(["all"])
    if by == "entity":
        return new.index.entity_codes, state.layout.entities[np.unique(new.index.entity_codes)]
    return new.index.time_codes, new.index.periods.labels.rename(state.layout.time_name)
