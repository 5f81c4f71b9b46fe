"""The results of every model."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.regression.linear_model import PredictionResults

from spatialpanel._checks import Array, check_probability
from spatialpanel._frames import new_rows
from spatialpanel._progress import shown
from spatialpanel._types import Axes, Columns, Frame, Key, Seed, Terms
from spatialpanel.curves.tables import frames as curve_tables
from spatialpanel.diagnostics.likelihood_ratio import likelihood_ratio
from spatialpanel.fitting.bootstrap import bootstrapped
from spatialpanel.fitting.event_floor import with_event_floor
from spatialpanel.fitting.state import FitState, state_of
from spatialpanel.inference.bootstrap import percentile_interval
from spatialpanel.inference.hypothesis import HypothesisTest, working_weights
from spatialpanel.postestimation.prediction import intervals as prediction_intervals
from spatialpanel.postestimation.prediction import means as prediction
from spatialpanel.postestimation.prediction.backtest import backtest_frame, forecast_frame
from spatialpanel.postestimation.prediction.linked import LinkedPrediction
from spatialpanel.reporting import plots
from spatialpanel.reporting.summary import SummaryContents, contents_of, renamed
from spatialpanel.reporting.summary_formats import FrameSummary, Summary
from spatialpanel.results import contrasts, restrictions
from spatialpanel.results.decay import Distances
from spatialpanel.results.diagnostics import Diagnostics
from spatialpanel.results.goodness import Goodness
from spatialpanel.results.impacts import Impacts
from spatialpanel.results.policy import Policy
from spatialpanel.results.surfaces import Surfaces
from spatialpanel.results.wrapper import ResultsWrapper
from spatialpanel.storage import files
from spatialpanel.storage.remove_data import without_data
from spatialpanel.weights.core import WeightsLike


@shown
class Results(Impacts, Policy, Surfaces, Distances, Diagnostics, Goodness, LikelihoodModelResults):
    """A fitted model, with all that statsmodels results have. ``fit`` makes it.

    Tables are DataFrames with the value columns ``coef``, ``se``, ``pvalue``, ``lower`` and
    ``upper``. In every method, ``alpha`` is one minus the level of the intervals.

    Attributes
    ----------
    nobs : int
        The number of rows that have an equation.
    df_model, df_resid : float
        The degrees of freedom of the mean and of the spatial terms, with the curves' effective
        ones, and those that are left after them and the fixed effects.
    converged : bool
        Whether the search converged.
    bootstrap_failures : int
        The number of bootstrap draws that could not be fitted.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
    >>> res.params.index.tolist(), int(res.nobs)
    (['emp', 'rho', 'sigma2'], 816)
    """

    model: Any

    def __init__(self, model: Any, state: FitState) -> None:
        record, layout = state.shown, state.layout
        # statsmodels' tables expect one of a fitted model's exog_names for each parameter.
        model.data = copy.copy(model.data)
        model.data._cache = dict(model.data._cache)  # which holds the names, and would be shared
        model.data.xnames = layout.param_names
        blank = np.where(record.on_edge, np.nan, 1.0)
        super().__init__(
            model, record.params.copy(), record.cov * np.outer(blank, blank), scale=1.0
        )
        self._state = state
        self._cache: dict[str, Any] = {}
        self.nobs = layout.nobs
        self.df_resid = _whole(record.df_resid)
        n_variances = layout.parameters.shown[layout.parameters.span("effects", "variance")].sum()
        has_intercept = (layout.intercept, False) in layout.exog + layout.varying
        self.df_model = _whole(self._size - n_variances - has_intercept)
        self.cov_type, self.cov_kwds = record.cov_type, {"description": record.cov_text}
        self.converged, self.bootstrap_failures = record.converged, record.n_failed
        self.mle_retvals = {"converged": record.converged}
        if record.cov_df is not None:
            self.use_t, self.df_resid_inference = True, record.cov_df

    @property
    def _size(self) -> float:
        return len(self.params) - self._state.holds_rho + self._state.record.df_curves

    @property
    def llf(self) -> float:
        """The log-likelihood's maximum, from which any bias correction moves ``params``."""
        return self._state.record.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the curves' effective df, but not the fixed effects."""
        return -2 * self.llf + 2 * self._size

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the same count."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._size

    @property
    def resid(self) -> Array | None:
        """The outcome less its spatial lag, the regressors' terms and the fitted effects.

        In the error models these are still correlated. They follow the user's rows, without
        those that have no equation.
        """
        live, resid = self._state.live, self._state.record.resid
        return None if live is None or resid is None else resid.ravel()[live.design.rows.cells]

    @property
    def fittedvalues(self) -> Array | None:
        """The outcome less ``resid``. Unlike ``predict``, it uses the neighbours' outcomes."""
        return None if self.resid is None else self.model.endog - self.resid

    @property
    def estimator(self) -> str:
        """The estimator, as ``fit`` names it: ``"ml"``, ``"robust"``, ``"iv"`` or ``"gmm"``."""
        return self._state.record.estimator

    @property
    def smoother(self) -> Any:
        """The smoother with its chosen size, which gives this fit again; None without curves."""
        return self._state.record.smoother

    @property
    def entity_effects(self) -> pd.Series | None:
        """The fixed effects, or the predicted random ones; None if there are none."""
        effects = self._state.record.entity_effects
        index = self._state.layout.entities
        return None if effects is None else pd.Series(effects, index, name="effect", copy=True)

    @property
    def time_effects(self) -> pd.Series | None:
        """The time effects, which sum to zero beside entity effects; None if there are none."""
        effects, index = self._state.record.time_effects, self._state.layout.period_labels
        return None if effects is None else pd.Series(effects, index, name="effect", copy=True)

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """The parameters of each bootstrap draw; None before ``bootstrap``."""
        draws = self._state.shown.draws.get("params")
        names = self._state.layout.param_names
        return None if draws is None else pd.DataFrame(draws, columns=names, copy=True)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Key | None = None,
        scale: Columns | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """The covariance of the parameters, as in statsmodels. It is NaN for one on an edge."""
        record = self._state.shown
        if r_matrix is None or cov_p is not None or not record.on_edge.any():
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        # Zero times NaN is NaN, which would spoil tests that leave such a parameter alone.
        cov = super().cov_params(r_matrix, column, None, record.cov * (scale or 1), other)
        left, right = (
            np.where(np.asarray(rows)[..., record.on_edge].any(axis=-1), np.nan, 1)
            for rows in (r_matrix, r_matrix if other is None else other)
        )
        return cov * np.multiply.outer(left, right)

    @property
    def bse(self) -> Array:
        """The standard errors of the parameters. They are NaN for one on an edge."""
        with np.errstate(invalid="ignore"):  # statsmodels' own sets a filter, which threads share
            return np.sqrt(np.diag(self.cov_params()))

    @property
    def df_params(self) -> pd.Series:
        """The degrees of freedom of each parameter's t distribution; infinite for the normal."""
        df = self._state.param_df()
        return pd.Series(np.inf if df is None else df, self._state.layout.param_names, name="df")

    def _with_df(self, df: Array | None) -> LikelihoodModelResults:
        """statsmodels' view of these results, with the degrees of freedom of one question."""
        twin = LikelihoodModelResults(self.model, self.params, self.normalized_cov_params, 1.0)
        twin.use_t, twin.cov_params = self.use_t, self.cov_params
        twin.df_resid = self.df_resid
        if df is not None:
            twin.df_resid_inference = df.item() if np.size(df) == 1 else df
        return twin

    def _rows_of(self, r_matrix: Any) -> Array:
        return patsy.DesignInfo(self._state.layout.param_names).linear_constraint(r_matrix).coefs

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of the parameters."""
        return self._with_df(self._state.param_df()).pvalues

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals; percentile intervals after a bootstrap."""
        check_probability("alpha", alpha)
        record = self._state.shown
        if "params" not in record.draws:
            limits = self._with_df(self._state.param_df()).conf_int(alpha)
            return self._state.allowing_for_skewness(limits)
        return np.where(
            record.on_edge, np.nan, percentile_interval(record.draws["params"], alpha)
        ).T

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of each term of the formula, as in statsmodels."""
        tests = contrasts.term_restrictions(self._state.layout, skip_single, combine_terms)
        return super().wald_test_terms(True, tests + (extra_constraints or []), scalar=scalar)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """A t test of each restriction on the parameters, as in statsmodels.

        Text may be nonlinear, as for ``wald_test``. So ``"x / (1 - rho)"`` gives that ratio with
        its error and its interval.
        """
        r_matrix, tangent = restrictions.read(self._state, r_matrix)
        df = self._state.param_df(self._rows_of(r_matrix))
        test = self._with_df(df).t_test(r_matrix, cov_p, use_t)
        if tangent is not None:
            test.effect = tangent.effects
        return test

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: Any = None,
        scalar: bool = True,
    ) -> Any:
        """A joint test of restrictions on the parameters, as in statsmodels.

        Text may also be nonlinear, such as ``"W.x + rho * x = 0"``, with ``*``, ``/``, ``**``,
        ``exp``, ``log`` and ``sqrt``, and may name impacts, as in ``"x: total = -1"``. The delta
        method then gives the test. A spatial covariance is too noisy to invert, so its test is Rao
        and Scott's, with fractional df.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_dynamic_lag(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> bool(res.wald_test("x / (1 - rho) = 0").pvalue < 0.01)
        True
        """
        r_matrix = restrictions.read(self._state, r_matrix)[0]
        record, rows = self._state.shown, self._rows_of(r_matrix)
        if (
            cov_p is None
            and invcov is None
            and rows[:, record.on_edge].any()
            and self._state.holds_rho
        ):
            raise ValueError("rho is not identified in this fit, so it has no test.")
        is_own = cov_p is None and invcov is None and not rows[:, record.on_edge].any()
        if record.working_cov is not None and is_own:
            covs = (rows @ cov @ rows.T for cov in (record.cov, record.working_cov))
            invcov, df_constraints = working_weights(*covs)
        view = self._with_df(self._state.param_df(rows, jointly=True))
        return view.wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Test each pair of a categorical term's levels, as in statsmodels.

        ``method`` corrects the p-values for their number. The table is in ``result_frame``.
        """
        check_probability("alpha", alpha)
        return contrasts.pairwise(self, self._state.layout, term_name, method, alpha, factor_labels)

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Any = None,
    ) -> Summary:
        """The facts of the fit, the parameters, and each curve at a few quantiles of ``by``.

        ``yname`` renames the outcome. ``xname`` renames the coefficients, or all the parameters.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
        >>> print(res.summary().tables[0][0][1])
        gsp
        """
        return Summary(*self._summary_parts(alpha, title, yname, xname))

    def summary2(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Any = None,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """The same as ``summary``, with its ``tables`` as DataFrames of unrounded numbers."""
        return FrameSummary(*self._summary_parts(alpha, title, yname, xname), float_format)

    def _summary_parts(
        self, alpha: float, title: str | None, yname: str | None, xname: Any
    ) -> tuple[str, SummaryContents]:
        draws = self._state.shown.draws.get("params")
        index = pd.Index(renamed(self._state.layout, xname))
        df = self._state.param_df()
        coefs = self._state.table(index, self.params, self.bse, alpha, draws=draws, df=df)
        title = title or f"{type(self.model).__name__} Regression Results"
        return title, contents_of(self._state, coefs, (self.aic, self.bic), alpha, yname)

    def curves(
        self,
        grid: Columns | None = None,
        alpha: float = 0.05,
        band: str = "pointwise",
        base: Any = None,
        derivative: int = 0,
    ) -> pd.DataFrame:
        """The coefficient curves, in rows by ``term`` and ``at``.

        Parameters
        ----------
        grid : sequence or mapping, optional
            Values of the index, or a mapping from each index to its values. By default the index's
            own values or, if it has more than 50, points where the data are.
        alpha : float
            One minus the level of the band.
        band : {"pointwise", "simultaneous"}
            Whether the band covers the curve at each point, or everywhere at once.
        base : value, "mean" or mapping by index, optional
            Give each curve as its difference from its value there, with that difference's band.
        derivative : int
            The order of the derivative to give in place of the curve.

        Notes
        -----
        A row is NaN where the data say nothing of the curve. Its errors are NaN where too few
        clusters or periods inform it for a robust covariance.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_random_effects_lag(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> res.curves([-1, 1]).loc["x1"][["coef", "se"]].round(2)
            coef    se
        at
        -1 -1.46  0.07
         1  1.49  0.06
        """
        return curve_tables.curve_frame(self._state, grid, alpha, band, base, derivative)

    def curve_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each curve's mean over the sample, in rows by ``term``, with three more columns.

        ``edf`` is its effective degrees of freedom. ``p_zero`` and ``p_constant`` are the p-values
        of the tests that it is zero everywhere, and that it is flat or, for a smooth term, a line.
        They use the fit's covariance, and need no bootstrap.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_random_effects_lag(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> res.curve_summary()[["edf", "p_constant"]].round(1)
               edf  p_constant
        term
        x1    10.5         0.0
        x2    11.0         0.0
        """
        return curve_tables.summary_frame(self._state, alpha)

    def plot_curves(
        self,
        grid: Columns | None = None,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        terms: Terms | None = None,
        constant: bool = True,
        ax: Axes = None,
        base: Any = None,
        derivative: int = 0,
    ) -> Any:
        """Draw the curves with their bands and a rug, and return the matplotlib figure.

        ``terms`` chooses among the curves, and ``ax`` holds one axes for each. With ``constant``
        a dashed line marks the estimate when that term alone is held constant. A skewed index gets
        a logarithmic scale.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_random_effects_lag(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> len(res.plot_curves(band="simultaneous").axes)
        2
        """
        return plots.plot_curves(
            self._state, terms, grid, alpha, band, constant, ax, base, derivative
        )

    def bootstrap(
        self,
        reps: int = 499,
        method: str | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool = True,
    ) -> ResultsWrapper:
        """New results whose errors, intervals, bands and impacts come from bootstrap draws.

        Parameters
        ----------
        reps : int
            The number of draws.
        method : {"residual", "wild", "entity"}, optional
            Resample single innovations; reweight each in place, which keeps heteroskedasticity;
            or resample entities' whole histories, which keeps serial correlation. By default the
            draws keep all the dependence that the fit's covariance allows for.
        rng : int or numpy.random.Generator, optional
            A seed. It gives the same numbers for any ``n_jobs``.
        n_jobs : int
            The number of joblib workers; -1 for all.
        progress : bool
            Whether a run of more than two seconds shows a progress bar.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
        >>> res.bootstrap(49, rng=0).bootstrap_params.shape
        (49, 3)
        """
        live = self._state.needing_data("bootstrap()")
        record = bootstrapped(live, self._state.record, reps, method, rng, n_jobs, progress)
        call = self._state.call and self._state.call.bootstrapped(reps, method, rng)
        state = replace(self._state, record=with_event_floor(record, live), call=call)
        return ResultsWrapper(type(self)(copy.copy(self.model), state))

    def compare_lr_test(self, restricted: Any) -> HypothesisTest:
        """The likelihood ratio test against a fit that is nested in this one.

        That may be the error model inside this Durbin model, or a fit with fewer fixed effects.
        In the second case both are fitted again without the bias correction. The p-value allows for
        what this fit's covariance does, and its ``method`` says how. Under ``cov_type="sandwich"``
        it is the classic one.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
        >>> float(res.refit(durbin=True).compare_lr_test(res).df)
        1.0
        """
        return likelihood_ratio(self._state, state_of(restricted, "restricted"))

    def predict(
        self,
        new_data: Frame | None = None,
        transform: bool = True,
        *,
        exog: Columns | None = None,
        w: WeightsLike | None = None,
        dynamic: bool = True,
    ) -> pd.Series:
        """The reduced-form mean of the outcome, with the fitted effects.

        Parameters
        ----------
        new_data : DataFrame, optional
            Entities, periods and regressors, as for the fit. By default the sample itself.
        transform : bool
            If False, ``new_data`` is a matrix like ``model.exog``: other values of the constant
            terms' columns, for the sample's own rows.
        exog : DataFrame, optional
            statsmodels' name for ``new_data``.
        w : weights, optional
            Other weights for these rows, in any form that the model takes.
        dynamic : bool
            In a dynamic model, whether predictions feed into later periods. If not, each period
            starts from the sample's outcome before it.

        Notes
        -----
        In a period outside the sample, time effects and factors are extrapolated from the fitted
        ones.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
        >>> res.predict(data[data["year"] == 1986]).shape
        (48,)
        """
        return prediction.predict(self._state, either(new_data, exog), transform, w, dynamic)[0]

    def get_prediction(
        self,
        new_data: Frame | None = None,
        transform: bool = True,
        *,
        exog: Columns | None = None,
        w: WeightsLike | None = None,
        dynamic: bool = True,
    ) -> PredictionResults | LinkedPrediction:
        """``predict`` with standard errors, as statsmodels' object with a ``summary_frame``.

        The mean's error allows for the parameters, the curves, the fitted effects, and time effects
        or factors that are extrapolated. The interval for an observation adds a fresh draw of all
        the errors that reach it, taken as normal.
        """
        new_data = either(new_data, exog)
        if not transform and new_data is not None:
            raise ValueError(
                "get_prediction() needs to know each row's entity and period, which a bare matrix "
                "does not say. Pass a DataFrame, without transform=False."
            )
        mean, new = prediction.predict(self._state, new_data, True, w, dynamic)
        return prediction_intervals.prediction_results(self._state, mean, new, dynamic)

    def forecast(
        self,
        new_data: Frame,
        alpha: float = 0.05,
        *,
        w: WeightsLike | None = None,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Forecasts for the periods after the sample, in a dynamic or serial-error model.

        Parameters
        ----------
        new_data : DataFrame
            Entities, periods and regressors, from the period after the sample's last.
        alpha : float
            One minus the level of the intervals.
        w : weights, optional
            Other weights for these rows, in any form that the model takes.
        interval : {"backtest", "model"}, optional
            The model's intervals allow for coming errors, time effects and factors, and for the
            uncertainty of the estimates. On real data they are often too short. ``"backtest"``
            widens them, and ``se``, to cover what the model missed at each horizon from up to
            eight earlier origins. That is the default where three such origins can be fitted.

        Returns
        -------
        DataFrame
            The rows of ``new_data``, with the forecast in ``coef``. Its ``attrs["interval"]``
            names the kind of interval.

        Notes
        -----
        Coming time effects and factors are extrapolated from their own past, as in ``predict``.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.simulate_dynamic_lag(rng=0)
        >>> panel = {"w": w, "entity": "entity", "time": "time", "dynamic": True}
        >>> res = sp.SpatialLag.from_formula("y ~ x", data[data["time"] < 20], **panel).fit()
        >>> res.forecast(data[data["time"] == 20]).columns.tolist()
        ['coef', 'se', 'lower', 'upper']
        """
        return forecast_frame(self._state, new_rows(new_data), w, alpha, interval)

    def backtest(self, periods: int = 1, origins: int = 5, alpha: float = 0.05) -> pd.DataFrame:
        """How well the model would have forecast its own last periods, in rows by ``horizon``.

        Parameters
        ----------
        periods : int
            How far each refit forecasts, given the regressors' actual values.
        origins : int
            The number of refits. The latest ends ``periods`` before the sample does, and each
            other one a period earlier. Smoothers keep their size.
        alpha : float
            One minus the level of the model's intervals.

        Returns
        -------
        DataFrame
            The forecasts' ``rmse``, the ``naive_rmse`` of repeating each entity's last value, and
            the ``coverage`` of the model's intervals.
        """
        return backtest_frame(self._state, periods, origins, alpha)

    def remove_data(self) -> None:
        """Drop the rows. Summaries, curves, impacts and ``predict(new_data)`` still work."""
        self._state = without_data(self._state)
        self.model = self.model._from_state(self._state)
        self.model.data.xnames = self._state.layout.param_names

    def save(self, fname: Any, remove_data: bool = False, *, overwrite: bool = False) -> None:
        """Write the results to a path or an open binary file. A failure leaves an old file intact.

        With ``remove_data`` the file holds no rows; these results keep theirs. Only with
        ``overwrite`` may it replace a file that holds anything but saved results.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
        >>> res.save("fit.pickle", remove_data=True)
        >>> sp.load("fit.pickle").resid is None
        True
        """
        state = without_data(self._state) if remove_data else self._state
        files.write(
            ResultsWrapper(type(self)(self.model._from_state(state), state)), fname, overwrite
        )

    @classmethod
    def load(cls, fname: Any, trust: bool = False) -> ResultsWrapper:
        """Read saved results, as :func:`spatialpanel.load` does."""
        return files.load(fname, trust)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.model._pickled(self._state)


def either(new_data: Any, exog: Any) -> Any:
    """The new rows, under either of their names."""
    if new_data is not None and exog is not None:
        raise TypeError("exog is another name for new_data. Pass only one of them.")
    return exog if new_data is None else new_data


def _whole(value: float) -> float:
    return int(value) if float(value).is_integer() else float(value)
