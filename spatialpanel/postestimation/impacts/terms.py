"""Impacts with their errors, for rows that each have a coefficient and its Durbin coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from spatialpanel._checks import Array, check_choice
from spatialpanel.curves.tables.values import CurveValues, masked
from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.impacts.estimates import Estimates, infinite_rows
from spatialpanel.postestimation.impacts.long_run import largest_root, long_run_system, summed_lags
from spatialpanel.postestimation.impacts.multipliers import (
    Multipliers,
    impact_draws,
    impact_gradients,
)


def multipliers_of(state: FitState, horizon: str) -> Multipliers:
    """The fit's, once it is known to have impacts at this horizon."""
    check_choice("horizon", horizon, ("short", "long"))
    layout, system = state.layout, state.system()
    if not system.outcome.contains(system.values):
        raise ValueError(
            "The estimate of rho lies outside the stable range, so there are no impacts."
        )
    system = long_run_system(state) if horizon == "long" else system
    kind = Multipliers if state.record.kept is None else partial(_KeptMultipliers, state=state)
    return kind(
        system,
        ~layout.absent[:, layout.n_initial :],
        horizon == "long",
        inward=state.inward[layout.parameters.span("outcome")],
        net_entities=state.net_entities,
    )


@dataclass(frozen=True, kw_only=True)
class _KeptMultipliers(Multipliers):
    """They are noted as the data are removed, and looked up afterwards."""

    state: FitState

    def __call__(self, ar_params: Array) -> Array:
        return self._kept(Multipliers.__call__, ar_params)

    def slopes(self, ar_params: Array) -> Array:
        return self._kept(Multipliers.slopes, ar_params)

    def _kept(self, method: Callable[[Multipliers, Array], Array], at: Array) -> Array:
        plain = Multipliers(**{name: one for name, one in vars(self).items() if name != "state"})
        if self.system.outcome.w.shapes is None:  # one rho serves all the cells
            return method(plain, at)
        by_period = (
            self.groups is not None and (self.groups == np.arange(self.exists.shape[1])).all()
        )
        split = self.groups is None, by_period, self.entities, self.orders, self.scales is None
        # The last digits of a sum may differ between machines.
        key = (
            f"{method.__name__} {self.long_run} {[*map(int, split)]} {(at.round(8) + 0.0).tolist()}"
        )
        return self.state.outliving(key, lambda: method(plain, at))


@dataclass(frozen=True)
class ImpactRows:
    """Each row's coefficients are sums of parameters and of curves' ``values``.

    An entry (rows, lagged, places) adds the parameters or values at ``places`` to those rows'
    coefficient b, or to their coefficient d of the lag that ``lagged`` names. Where the multipliers
    have scales, ``owners`` gives the row of each of the values, which are then basis coefficients.
    """

    state: FitState
    n_rows: int
    entries: list[tuple[Any, bool | str, Any]]
    values: CurveValues | None = None
    owners: Array | None = None

    @property
    def _width(self) -> int:
        return (
            1 + len(self.state.operator.durbin) + (0 if self.owners is None else len(self.owners))
        )

    def _picks(self) -> sparse.csr_array:
        keys = [False, *self.state.operator.durbin]
        pairs = [
            np.broadcast_arrays(self._width * np.atleast_1d(rows) + keys.index(lagged), places)
            for rows, lagged, places in self.entries
        ]
        if self.owners is not None:
            own = np.flatnonzero(self.owners >= 0)
            rows = self._width * self.owners[own] + len(keys) + own
            pairs.append(np.broadcast_arrays(rows, len(self.state.record.params) + own))
        rows, places = np.concatenate([np.zeros((2, 0), int), *map(np.array, pairs)], axis=1)
        width = len(self.state.record.params) + (
            0 if self.values is None else len(self.values.coef)
        )
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, places)), (self._width * self.n_rows, width)
        )

    def table(
        self, multipliers: Multipliers, alpha: float, to_system: Array | None = None
    ) -> tuple[pd.DataFrame, Estimates]:
        """The table of all impacts, row after row, and the same with their covariance.

        The multipliers depend on the coefficients of the outcome's lags and on the filter's
        parameters. Where they belong to another system than the fit's, the matrix ``to_system``
        gives that system's parameters from the fit's.
        """
        state, values, picks = self.state, self.values, self._picks()
        record, width = state.record, self._width

        def pairs(vectors: Array) -> Array:
            """From vectors (..., parameters and values) to (..., rows, b and each d)."""
            return (picks @ vectors.T).T.reshape(*vectors.shape[:-1], self.n_rows, width)

        def ar_params(vectors: Array) -> Array:
            found = (_lasting if multipliers.long_run else FitState.ar_params)(state, vectors)
            return found if to_system is None else found @ to_system.T

        coef, centre = record.params, record.centre.copy()
        cov, moves, draws = record.cov, np.eye(len(coef)), record.draws.get("params")
        blank = withheld = np.zeros(self.n_rows, bool)
        precise, most_df = record.precise_cov, np.full(self.n_rows, np.inf)
        if values is not None:
            coef, centre = np.append(coef, values.coef), np.append(centre, values.centre)
            cov, precise = values.table.cov, values.table.precise_cov
            moves = linalg.block_diag(moves, values.design.T)
            of_curves = values.draws
            draws = None if draws is None or of_curves is None else np.hstack([draws, of_curves])
            blank, withheld, rarity = (
                pairs(np.append(np.zeros(len(record.params)), marks)).max(axis=1)
                for marks in (values.blank, values.withheld, 1 / values.df)
            )
            most_df = 1 / np.maximum(rarity, 1e-300)
        # An unstable draw has no impacts, but counts in ``cov``, which the delta method then uses.
        if draws is not None and not multipliers.long_run:
            draws = impact_draws(multipliers, ar_params(draws), pairs(draws))
        if multipliers.long_run or (draws is not None and not np.isfinite(draws).all()):
            draws = None
        at = around = multipliers(ar_params(coef))
        if record.undersmoothed is not None:
            around = multipliers(ar_params(centre))
            if not np.isfinite(around).all():  # the less smooth estimate can lack a long run
                around, centre[: len(record.params)] = at, record.params
        if draws is None:
            shifts = ar_params(moves), pairs(moves)
            slopes = multipliers.slopes(ar_params(centre))
            gradients = impact_gradients(around, slopes, pairs(centre), shifts)
        else:
            draws = draws.reshape(len(draws), draws[0].size)
            gradients, cov = draws - draws.mean(axis=0), np.eye(len(draws)) / (len(draws) - 1)
        coef, centre = (pairs(coef) @ at.T).ravel(), (pairs(centre) @ around.T).ravel()
        gradients = gradients.reshape(len(cov), len(coef)).T
        found = Estimates(
            state, coef, centre, gradients, cov, precise=precise, is_drawn=draws is not None
        )
        se = found.se if draws is None else draws.std(axis=0, ddof=1)
        df = None if record.cov_df is None else np.minimum(found.df(), np.repeat(most_df, len(at)))
        frame = state.table(pd.RangeIndex(len(coef)), coef, se, alpha, centre, draws, df)
        if multipliers.long_run:
            frame = _as_ratios(frame, found, around, np.tensordot(shifts[0], slopes, 1), df)
        is_plain = not (multipliers.long_run or multipliers.entities or multipliers.orders)
        blank = np.repeat(blank > 0, len(at)) | infinite_rows(state, len(coef), is_plain)
        return masked(frame, blank, np.repeat(withheld > 0, len(at))), found


def _lasting(state: FitState, vectors: Array) -> Array:
    """The parameters of the long-run multipliers, along the last axis."""
    own = vectors[..., state.layout.parameters.span("outcome")]
    return np.concatenate([summed_lags(state, vectors), own], axis=-1)


def _as_ratios(
    frame: pd.DataFrame, found: Estimates, at: Array, slopes: Array, df: Array | None
) -> pd.DataFrame:
    """Fieller's (1954) intervals and p-values for long-run impacts, which are ratios.

    An impact is a numerator times its multiplier m, whose inverse is nearly normal. A value that
    lies u from the estimate is rejected if u^2 > t^2 var(estimate + u log m). Where the data cannot
    rule out a unit root, the interval has no end on one side or on both.

    ``at`` are the multipliers, and ``slopes`` their derivatives in the values. Indirect impacts
    take the total's multiplier, since their own can be zero.
    """
    level, slope = (a[..., 0].reshape(*a.shape[:-2], -1, 3).sum(axis=-2) for a in (at, slopes))
    logs, size = slope[:, [0, 2, 2]] / level[[0, 2, 2]], len(slope)
    kinds, se = np.arange(len(frame)) % 3, frame["se"].to_numpy()
    shared = (found.gradients * (found.of[:, :size] @ logs).T[kinds]).sum(axis=1)
    of_log = (found.of[:size, :size] @ logs * logs).sum(axis=0)[kinds]
    law, centre = stats.norm() if df is None else stats.t(df), found.centre
    with np.errstate(divide="ignore", invalid="ignore"):
        critical = (frame["upper"] - frame["lower"]).to_numpy() / (2 * se)
        root = np.sqrt((critical * shared) ** 2 + (1 - critical**2 * of_log) * se**2)
        below, above = (
            np.where(divisor > 0, critical * se**2 / divisor, np.inf)
            for divisor in (root + critical * shared, root - critical * shared)
        )
        at_zero = np.sqrt(np.abs(se**2 - 2 * centre * shared + centre**2 * of_log))
        ratios = frame.assign(
            pvalue=2 * law.sf(np.abs(centre) / at_zero), lower=centre - below, upper=centre + above
        )
    return ratios.where(frame["se"] > 0, frame, axis=0)


def long_run_frame(frame: pd.DataFrame, found: Estimates) -> pd.DataFrame:
    """A table of long-run effects, whose three kinds take turns, with the impacts' intervals."""
    state = found.state
    if largest_root(state) is None:
        return frame
    multipliers, centre = multipliers_of(state, "long"), _lasting(state, state.record.centre)
    moves = _lasting(state, np.eye(len(state.record.params)))
    slopes = np.tensordot(moves, multipliers.slopes(centre), 1)
    return _as_ratios(frame, found, multipliers(centre), slopes, found.df())
