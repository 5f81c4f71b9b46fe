"""The methods of results that evaluate a policy, and that fit the model again."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spatialpanel._checks import check_choice
from spatialpanel._progress import shown
from spatialpanel._types import Axes, Key, Seed, Terms
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.postestimation.impacts.estimates import labelled
from spatialpanel.postestimation.impacts.event_study import event_table, pretrends_test
from spatialpanel.postestimation.impacts.ratios import RATIOS, as_ratios, base_scale
from spatialpanel.reporting.event_plots import plot_event_study
from spatialpanel.results.groups import GroupFits, fits_by_group
from spatialpanel.results.next_step import next_step
from spatialpanel.results.placebo import PlaceboTest, placebo_test
from spatialpanel.results.refit import call_of, refitted


@shown
class Policy:
    """A part of :class:`Results`."""

    _state: FitState
    model: Any

    def refit(self, **options: Any) -> Any:
        """The same model on the same data, with some options of the model or of ``fit`` changed.

        ``formula`` and ``data`` may change too, and ``model=sp.SpatialError`` changes the class.
        A new ``cov_type`` or ``estimator`` drops the arguments that belonged to the old one.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
        >>> res.refit(model=sp.SpatialError, effects="fixed").params.index.tolist()
        ['emp', 'lambda', 'sigma2']
        """
        return refitted(type(self.model), call_of(self._state, "refit()"), options, caller_scope(0))

    def by_group(self, column: Key) -> GroupFits:
        """The same model in each group of rows, as a mapping of fits that ``compare`` takes.

        ``column`` is a column of the data or its values. Each fit is a ``refit`` with its group as
        the ``subset``, so links to other groups' entities are cut. The mapping's
        ``test_difference(terms)`` tests that they are equal, allowing for the groups' correlation.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
        >>> halves = res.by_group(data["year"] >= 1979)
        >>> list(halves), halves.test_difference("emp").df
        ([False, True], 1.0)
        """
        return fits_by_group(type(self.model), self._state, column)

    def next_step(self) -> dict[str, Any] | None:
        """The options for ``refit`` that answer the gravest doubt, or None if no model would.

        The simplest remedy comes first: missing effects, then dynamics or differences, spatial
        terms, factors, and last the estimator and the covariance. Each is given at most once, and
        only after a trial fit. The dict has a ``reason``. Where doubts are left at the end, a
        warning says what to report. The errors of the last fit do not count this search.
        """
        return next_step(type(self.model), self._state)

    def event_study(
        self,
        by: str = "event",
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        window: Any = None,
        scale: str = "index",
    ) -> pd.DataFrame:
        """The effects of ``event(d)``, in rows by ``by`` and ``effect``.

        The direct effect is the mean, over treated rows, of what a row's own treatment does to it.
        The total one is the change summed over all entities, for each treated row. In a dynamic
        model both include what the earlier treated periods have left behind.

        Parameters
        ----------
        by : {"event", "cohort", "period", "all"}
            Event time 0 is the first treated period. Only ``"event"`` has the leads.
        alpha : float
            One minus the level of the intervals.
        band : {"pointwise", "simultaneous"}
            Whether each effect's intervals cover its rows singly, or all at once.
        window : pair of int or None, optional
            The first and the last event time. Those rows then hold all that lies beyond them.
        scale : {"index", "ratio", "percent"}
            As for ``impacts``.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_staggered_policy(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> res.event_study("all")[["coef", "se"]].round(2)
                  coef    se
        effect
        direct    1.27  0.26
        indirect  1.31  0.41
        total     2.58  0.64
        """
        check_choice("scale", scale, ("index", *RATIOS))
        base_scale(self._state.layout, scale)
        frame = event_table(self._state, by, alpha, band, window)[0]
        return labelled(self._state, as_ratios(frame, scale))

    def test_pretrends(self, effect: Terms = "total", *, window: Any = None) -> HypothesisTest:
        """Test that the effects of ``event(d, leads=True)`` are zero at all negative event times.

        ``effect`` is ``"direct"``, ``"indirect"``, ``"total"`` or a list of them, and ``window``
        is as for ``event_study``.
        """
        return pretrends_test(self._state, effect, window)

    def plot_event_study(
        self, by: str = "event", alpha: float = 0.05, *, window: Any = None, ax: Axes = None
    ) -> Any:
        """Draw ``event_study`` with a panel for each effect, and return the matplotlib figure.

        Thick bars are pointwise intervals, and thin ones the simultaneous band.
        """
        return plot_event_study(self._state, by, alpha, window, ax)

    def placebo(
        self,
        variable: str,
        reps: int = 499,
        rng: Seed = None,
        *,
        effect: str = "total",
        method: str = "spatial",
        n_jobs: int | None = 1,
        progress: bool = True,
    ) -> PlaceboTest:
        """Test a variable's impact against fits in which entities have each other's histories.

        Each impact is divided by its standard error, under this fit's covariance.

        Parameters
        ----------
        variable : str
            A column of the data. All the terms that hold it follow, ``event`` among them.
        reps, rng
            As for ``bootstrap``.
        effect : {"total", "direct", "indirect"}
            The impact to test.
        method : {"spatial", "shuffle"}
            Whether the placebos are as clustered on the map as the variable is, or are a free
            shuffle. That suits only a variable that was assigned independently of the map.
        n_jobs, progress
            As for ``bootstrap``.

        Returns
        -------
        PlaceboTest

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_staggered_policy(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> res.placebo("d", reps=9, rng=0).draws.shape
        (9, 3)
        """
        own = variable, effect, method, reps, rng, n_jobs, progress
        return placebo_test(type(self.model), self._state, *own)
