"""What every table, plot and test of a result is computed from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, check_probability, warn
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.glm.pseudo_likelihood import HOLDS_RHO
from spatialpanel.fitting.live_fit import LiveFit, estimator_class
from spatialpanel.fitting.notes import has_net_impacts
from spatialpanel.fitting.record import Record
from spatialpanel.inference.bootstrap import percentile_interval
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.covariance_types import covariance_class
from spatialpanel.inference.hypothesis import degrees_of_freedom, wald_statistic
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.panel.call import Call
from spatialpanel.panel.layout import Layout
from spatialpanel.parts.dynamics import System
from spatialpanel.parts.entity_lags import NOT_FOR_ENTITIES

T = TypeVar("T")


@dataclass
class FitState:
    """``live`` is None once the data have been removed."""

    layout: Layout
    record: Record
    live: LiveFit | None
    call: Call | None = None  # which files of the formats up to 5 lack
    slopes: Array | None = None  # (N, T): what weighs the cells in impacts on the outcome's scale
    parameter_curves: list[Any] = field(default_factory=list, init=False)  # made on first use
    other_quantiles: dict[float, "FitState"] = field(default_factory=dict, init=False)
    warned: set[str] = field(default_factory=set, init=False)
    is_leaving_rows: bool = field(default=False, init=False)  # while remove_data() is at work

    def needing_data(self, purpose: str) -> LiveFit:
        if self.live is None:
            raise ValueError(f"{purpose} needs the data, which remove_data() has removed.")
        return self.live

    def derived(self, key: str, compute: Callable[[], T]) -> T:
        """A plain value that is worked out once, and saved. A new key needs no new format."""
        if key not in self.record.derived:
            self.record.derived[key] = compute()
        return self.record.derived[key]

    def outliving(self, key: str, compute: Callable[[], T]) -> T:
        """A value that needs each row's weight or index of rho, and outlasts the rows."""
        if key in self.record.derived or self.is_leaving_rows:
            return self.derived(key, compute)
        if self.layout.rho is not None and self.layout.rho.is_stand_in:
            self.needing_data(f"With rho_by={self.layout.rho.name!r}, this")
        if self.layout.weighted_by is not None:
            self.needing_data(f"With weights={self.layout.weighted_by!r}, this")
        return compute()

    @property
    def shares(self) -> Array:
        """Each cell's weight (N, T) in means over the sample. ``outliving`` keeps such means."""
        weights = None if self.live is None else self.live.design.sample.weights
        weights = weights if self.slopes is None else self.slopes
        return 1.0 * ~self.layout.absent[:, self.layout.n_initial :] if weights is None else weights

    @property
    def is_weighted(self) -> bool:
        """Whether the ``shares`` may differ between the cells that exist."""
        return self.layout.weighted_by is not None or self.slopes is not None

    @property
    def holds_rho(self) -> bool:
        """Whether rho is not identified, so that nothing which rests on it is known."""
        return HOLDS_RHO in self.record.estimator_options

    def needing_linear(self, purpose: str, instead: str) -> None:
        if not (response := self.layout.structure.response).is_linear:
            raise ValueError(f"{purpose} is not available for a {response.title} model. {instead}")

    def needing_likelihood(self, purpose: str) -> None:
        self.needing_linear(purpose, "Use wald_test, which does not rest on a distribution.")
        if np.isnan(self.record.llf):
            raise ValueError(
                f"{purpose} needs a likelihood, and a fit with estimator="
                f"{self.record.estimator!r} has none. Use wald_test, or fit with estimator='ml'."
            )

    @cached_property
    def operator(self) -> PanelOperator:
        return self.live.design.sample.w if self.live is not None else self.layout.sample_operator()

    @property
    def estimator_class(self) -> type[Estimator]:
        return estimator_class(self.record.estimator)

    @property
    def covariance_class(self) -> type[Covariance]:
        record = self.record
        return covariance_class(record.cov_type).variant(self.layout.structure, record.cov_options)

    @property
    def shown(self) -> Record:
        """The record of the parameters that tables list."""
        return self.record.of(self.layout.parameters.shown)

    def ar_params(self, values: Array | None = None) -> Array:
        """The autoregressive parameters (last axis): those of the lags in time, then in space."""
        values = self.record.params if values is None else values
        return values[
            ..., self.layout.parameters.span("dynamics").start : self.layout.filter_span.stop
        ]

    def system(self, w: PanelOperator | None = None, params: Array | None = None) -> System:
        """How the outcome answers its inputs: by default as fitted, and on the sample's weights."""
        if self.layout.is_heterogeneous:
            raise ValueError(NOT_FOR_ENTITIES)
        params = self.record.params if params is None else params
        structure, span = self.layout.structure, self.layout.parameters.span
        outcome = structure.outcome.at_fixed_weights.on(self.operator if w is None else w)
        values = params[self.layout.filter_span]
        return structure.dynamics.system(outcome, values, params[span("dynamics")])

    def with_weights_at(self, rate: float) -> "FitState":
        """The same estimates, but with the operator of another rate of decay."""
        moved = replace(self)
        moved.operator = self.layout.at_rate(rate).sample_operator()
        return moved

    def linked(
        self, terms: Array, w: PanelOperator | None = None, params: Array | None = None
    ) -> Array:
        """What the regressors' ``terms`` (N, T, k) add to the index under a link.

        The intercept among them does not spread.
        """
        params = self.record.params if params is None else params
        level = sum(
            params[k]
            for k, one in enumerate(self.layout.exog)
            if one == (self.layout.intercept, False)
        )
        return self.system(w, params).solve(terms - level) + level

    @property
    def explodes(self) -> bool:
        """Whether rho lies on an edge where the size of the multiplier is the search's margin."""
        if not self.ar_params(self.record.on_edge).any():
            return False
        system = self.system()
        return system.outcome.explodes(system.values)

    @property
    def net_entities(self) -> float:
        """The mean number of entities if direct impacts are net of the period's mean, else zero."""
        layout = self.layout
        if self.explodes and has_net_impacts(layout.structure, self.operator, self.system().values):
            return float((~layout.absent[:, layout.n_initial :]).sum(axis=0).mean())
        return 0.0

    @property
    def inward(self) -> Array:
        """The factors that move the parameters on an edge far enough in to take derivatives."""
        return np.where(self.record.on_edge & self.layout.parameters.mask("outcome"), 0.999, 1.0)

    def allowing_for_skewness(self, limits: Array) -> Array:
        """The intervals (parameters, 2), taken in logs for a decay and a small panel's sigma2."""
        limits, params = limits.copy(), self.shown.params
        places = [self.layout.filter_span.stop] if self.layout.decay else []
        if self.record.is_small and self.layout.structure.response.dispersion:
            places.append(-1)
        for k in places:
            limits[k] = params[k] * np.exp(np.minimum(limits[k] / params[k] - 1, 100))
        return limits

    def df_of(
        self, gradients: Array, cov: Array, precise: Array | None, jointly: bool = False
    ) -> Array | None:
        """The degrees of freedom of each row of ``gradients``, or of all; None for the normal law.

        ``cov`` is the covariance of what they multiply, and ``precise`` its part without noise.
        """
        if (least := self.record.cov_df) is None:
            return None
        variances = (gradients @ cov * gradients).sum(axis=1)
        known = 0 * variances if precise is None else (gradients @ precise * gradients).sum(axis=1)
        df = degrees_of_freedom(least, variances, known, len(self.layout.entities) - 1)
        return df.min(initial=np.inf, where=variances > 0).clip(max=df.max()) if jointly else df

    def param_df(self, rows: Array | None = None, jointly: bool = False) -> Array | None:
        """The same for the parameters that tables list, or for linear combinations of them."""
        record = self.shown
        rows = np.eye(len(record.params)) if rows is None else rows
        return self.df_of(rows, record.cov, record.precise_cov, jointly)

    def wald(self, rows: Array, values: Array) -> tuple[float, float]:
        """The chi-squared statistic and its df, for ``values`` with these gradients."""
        cov, working = self.record.cov, self.record.working_cov
        return wald_statistic(
            values, rows @ cov @ rows.T, None if working is None else rows @ working @ rows.T
        )

    def table(
        self,
        index: pd.Index,
        coef: Array,
        se: Array,
        alpha: float,
        centre: Array | None = None,
        draws: Array | None = None,
        df: Any = None,
    ) -> pd.DataFrame:
        """The five value columns. Intervals lie around ``centre``, or come from the draws.

        ``df`` gives each row its own degrees of freedom, where the covariance has any.
        """
        check_probability("alpha", alpha)
        centre = coef if centre is None else centre
        df = self.record.cov_df if df is None or self.record.cov_df is None else df
        reference, shape = (stats.norm, ()) if df is None else (stats.t, (df,))
        pvalue = 2 * reference.sf(np.abs(centre) / np.where(se > 0, se, np.nan), *shape)
        if draws is None:
            half = reference.isf(alpha / 2, *shape) * se
            lower, upper = centre - half, centre + half
        else:
            lower, upper = percentile_interval(draws, alpha)
        columns = {"coef": coef, "se": se, "pvalue": pvalue, "lower": lower, "upper": upper}
        return pd.DataFrame({name: np.ravel(value) for name, value in columns.items()}, index)


def warn_once(state: FitState, message: str) -> None:
    """Give a warning, unless it is empty or this fit has given it before."""
    if message and message not in state.warned:
        state.warned.add(message)
        warn(message)


def state_of(results: Any, name: str) -> FitState:
    """The state behind the results of a spatialpanel model."""
    if not isinstance(state := getattr(results, "_state", None), FitState):
        raise TypeError(
            f"{name} must be fitted spatialpanel results, not {type(results).__name__}."
        )
    return state
