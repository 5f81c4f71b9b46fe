"""The methods of results that say how a change in a regressor spreads."""

from __future__ import annotations

import inspect
from typing import Any

import pandas as pd

from spatialpanel._checks import check_flags
from spatialpanel._progress import shown
from spatialpanel._types import Axes, Columns, Frame, Key, Terms
from spatialpanel.fitting.state import FitState, warn_once
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.postestimation.impacts import marginal as marginal_tables
from spatialpanel.postestimation.impacts import tables as impacts
from spatialpanel.postestimation.impacts.estimates import labelled
from spatialpanel.postestimation.impacts.ratios import as_ratios, base_scale
from spatialpanel.postestimation.prediction.counterfactual import counterfactual_frame
from spatialpanel.reporting import impact_plots
from spatialpanel.weights.core import WeightsLike


@shown
class Impacts:
    """A part of :class:`Results`."""

    _state: FitState

    def impacts(
        self,
        horizon: str = "short",
        alpha: float = 0.05,
        varying: bool = False,
        *,
        by: str | None = None,
        orders: int = 5,
        scale: str = "index",
        step: float = 1,
    ) -> pd.DataFrame:
        """Mean impacts of the constant terms, in rows by ``term`` and ``effect``.

        The direct impact is that of an entity's own regressor, feedback included. The indirect
        one is that of all other entities' regressors. ``horizon="long"`` gives the steady state
        of a dynamic model. With ``varying``, varying and smooth terms have rows too: the means
        of their ``impact_curves`` over the sample.

        ``by`` adds a level to the rows. ``"period"`` and ``"group"`` (of ``rho_by``) give the means
        over the rows that receive the impacts. ``"entity"`` gives each one's ``direct`` impact,
        what it has ``received`` from all others, and what it has ``sent`` to them. ``"order"``
        gives the parts that have travelled 0 to ``orders`` links, and the rest as ``"beyond"``.
        ``"regime"`` gives those of the terms that have thresholds, if all entities were in each.

        The impacts of :class:`SpatialGLM` are on the index's ``scale``, and so for Poisson are
        semi-elasticities. With ``scale="response"`` they are mean derivatives of the outcome.
        There, and where the outcome is written as a log, ``"ratio"`` gives exp(impact), such as a
        rate ratio, and ``"percent"`` 100 (exp(impact) - 1). Both are for ``step`` units of each
        term, or for so many per cent more of one that is a log. The p-values test for no effect.

        Long-run impacts are ratios, and have Fieller's intervals and p-values. Where dense weights
        and time effects put rho on its edge, only the direct impacts are given. They are then net
        of the period's mean, and a ``note`` column says so.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_dynamic_lag(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> res.impacts().loc["x"][["coef", "se"]].round(2)
                  coef    se
        effect
        direct    1.09  0.03
        indirect  0.48  0.06
        total     1.57  0.07
        """
        base = base_scale(self._state.layout, scale)
        frame = impacts.impact_table(self._state, horizon, alpha, varying, by, orders, base)[0]
        is_linked = scale == "response" and self._state.layout.structure.response.has_link
        if (by is not None or is_linked) and (event := self._state.layout.event) is not None:
            option = "scale='response'" if is_linked else "by=..."
            advice = "Use event_study(by=...), or counterfactual(by='entity') for a map."
            warn_once(self._state, f"impacts({option}) has no rows for {event.name}. {advice}")
        warn_once(self._state, impacts.split_note(self._state.layout, "marginal_impacts()"))
        return labelled(self._state, as_ratios(frame, scale, step))

    def cov_impacts(self, *args: Any, marginal: bool = False, **options: Any) -> pd.DataFrame:
        """The covariance of the rows that ``impacts`` gives for the same arguments.

        With ``marginal``, that of the rows of ``marginal_impacts``.
        """
        frame, found = self._table(marginal, args, options)
        frame = as_ratios(frame, options.get("scale", ""), options.get("step", 1))
        return marginal_tables.covariance_frame((frame, found))

    def test_impacts(
        self,
        terms: Terms | None = None,
        effect: Terms = "total",
        *,
        marginal: bool = False,
        **options: Any,
    ) -> HypothesisTest:
        """Wald's test that the impacts of ``terms``, by default all, are zero together.

        ``effect`` is ``"direct"``, ``"indirect"``, ``"total"`` or a list of them. The other options
        are those of ``impacts`` or, with ``marginal``, of ``marginal_impacts``. A categorical term
        stands for all of its rows.
        """
        return marginal_tables.impacts_test(self._table(marginal, (), options), terms, effect)

    def _table(self, marginal: bool, args: Any, options: Any) -> marginal_tables.Table:
        check_flags(marginal=marginal)
        given = inspect.signature(self.marginal_impacts if marginal else self.impacts).bind(
            *args, **options
        )  # type: ignore[arg-type]
        given.apply_defaults()
        given.arguments.pop("step", None)
        given.arguments["scale"] = base_scale(
            self._state.layout, given.arguments["scale"], given.arguments.get("log", False)
        )
        make: Any = marginal_tables.marginal_table if marginal else impacts.impact_table
        return make(self._state, **given.arguments)

    def marginal_impacts(
        self,
        variables: Terms | None = None,
        horizon: str = "short",
        log: bool = False,
        at: Any = None,
        alpha: float = 0.05,
        *,
        scale: str = "index",
    ) -> pd.DataFrame:
        """Mean impacts of columns of the data, in rows by ``variable`` and ``effect``.

        Each is followed through every term that holds it: transforms, interactions, lags, Durbin
        terms and curves, and as the index of a curve. A 0/1 column gives the change from 0 to 1,
        and a categorical one a row for each level against the first.

        Parameters
        ----------
        variables : str or list of str, optional
            By default all that the regressors are made of.
        horizon : {"short", "long"}
            In the period of the change, or once a lasting one has worked through all lags.
        log : bool
            Whether a continuous variable's logarithm rises by one, in place of the variable.
        at : mapping, optional
            Columns to hold at one value in all rows. A list of values adds a level to the rows.
        alpha : float
            One minus the level of the intervals, which come from the delta method.
        scale : {"index", "response", "ratio", "percent"}
            As for ``impacts``.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> res = sp.SpatialLag.from_formula("gsp ~ emp + I(emp**2)", data, **panel).fit()
        >>> res.marginal_impacts("emp").index.tolist()
        [('emp', 'direct'), ('emp', 'indirect'), ('emp', 'total')]
        """
        base = base_scale(self._state.layout, scale, log)
        frame = marginal_tables.marginal_table(
            self._state, variables, horizon, log, at, alpha, base
        )[0]
        return labelled(self._state, as_ratios(frame, scale))

    def impulse_response(
        self,
        variable: str,
        periods: int = 10,
        permanent: bool = False,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        log: bool = False,
        at: Any = None,
    ) -> pd.DataFrame:
        """The impacts of a change 0 to ``periods`` periods later, by ``horizon`` and ``effect``.

        The change is undone after one period, unless it is ``permanent``. With
        ``band="simultaneous"`` each effect's band covers all its horizons at once. ``variable``,
        ``log`` and ``at`` are as for ``marginal_impacts``, whose short run is horizon 0.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_dynamic_lag(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> res.impulse_response("x", 2).xs("total", level="effect")[["coef", "se"]].round(2)
                 coef    se
        horizon
        0        1.57  0.07
        1        0.92  0.08
        2        0.54  0.07
        """
        return marginal_tables.impulse_frame(
            self._state, variable, periods, permanent, log, at, alpha, band
        )

    def counterfactual(
        self,
        new_data: Frame | None = None,
        by: Key | None = None,
        alpha: float = 0.05,
        *,
        w: WeightsLike | None = None,
        scale: str | None = None,
        total: bool = False,
        weights: Key | None = None,
    ) -> pd.DataFrame:
        """The change of the predicted outcome, from the sample's to that of ``new_data``.

        ``new_data`` holds the sample's entities, in some or all of its periods, with other values.
        ``w`` gives other weights, with or without it. In a dynamic model the changes carry over.
        ``by`` takes the mean, or with ``total`` the sum, over each ``"entity"``, each ``"period"``,
        ``"all"`` rows, or each group in a column of ``new_data`` or in values for its rows.
        ``weights`` are given likewise, and multiply each row: a population turns changes per head
        into their total. Without them, means take the fit's own weights.

        ``scale="ratio"`` or ``"percent"`` sets the new outcome against the sample's: the predicted
        means after :class:`SpatialGLM`, or the geometric ones where the outcome is written as a
        log. There ``"response"`` gives the change of the observed outcome in its own units.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_dynamic_lag(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> raised = sim.data.assign(x=sim.data["x"] + 1)
        >>> res.counterfactual(raised, by="all")[["coef", "se"]].round(2)
             coef    se
        all  3.53  0.33
        """
        return counterfactual_frame(self._state, new_data, by, w, alpha, scale, total, weights)

    def convergence(self, alpha: float = 0.05) -> pd.DataFrame:
        """The impacts of last period's outcome on the outcome's change, in rows by ``effect``.

        That is the growth regression ``diff(y) ~ lag(y)``, from a dynamic fit of y in levels. A
        negative direct impact means that entities converge, and the indirect one is the effect of
        the others' initial levels.
        """
        return labelled(self._state, marginal_tables.convergence_frame(self._state, alpha))

    def impact_curves(
        self, grid: Columns | None = None, horizon: str = "short", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Impacts of the varying terms, in rows by ``term``, ``effect`` and ``at``.

        Each is the impact if ``by`` had the value ``at`` for every entity. For a smooth term it is
        the derivative with respect to its variable. Where rho is a curve, the constant terms have
        rows along its index.
        """
        return labelled(self._state, impacts.impact_curve_frame(self._state, grid, horizon, alpha))

    def plot_impacts(
        self,
        grid: Columns | None = None,
        horizon: str = "short",
        alpha: float = 0.05,
        *,
        terms: Terms | None = None,
        ax: Axes = None,
        separate: bool = False,
        scale: str = "index",
    ) -> Any:
        """Draw ``impact_curves``, one panel for each term, and return the matplotlib figure.

        With ``separate`` each effect has its own panel, which reads better in grey print. A model
        without curves gets each term's three impacts with their intervals, on any ``scale``.
        """
        return impact_plots.plot_impacts(
            self._state, terms, grid, horizon, alpha, ax, separate, scale
        )

    def plot_marginal_impacts(
        self,
        variable: str,
        at: Any,
        horizon: str = "short",
        log: bool = False,
        alpha: float = 0.05,
        *,
        ax: Axes = None,
    ) -> Any:
        """Draw ``marginal_impacts`` along the one column that ``at`` gives a list of values."""
        return impact_plots.plot_marginal_impacts(
            self._state, variable, at, horizon, log, alpha, ax
        )

    def plot_impulse_response(
        self,
        variable: str,
        periods: int = 10,
        permanent: bool = False,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        log: bool = False,
        at: Any = None,
        ax: Axes = None,
    ) -> Any:
        """Draw ``impulse_response`` with a panel for each effect, and return the figure."""
        frame = self.impulse_response(variable, periods, permanent, alpha, band, log=log, at=at)
        title = (
            f"{'Lasting' if permanent else 'Passing'} change in {'log ' if log else ''}{variable}"
        )
        return impact_plots.plot_impulse_response(self._state, frame, title, alpha, band, ax)
