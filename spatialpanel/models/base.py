"""What the four models share: construction, the likelihood's interface, and fitting."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import statsmodels.formula
from statsmodels.base.model import LikelihoodModel

from spatialpanel._checks import Array, check_choice, check_count, suggestion, warn
from spatialpanel._frames import to_pandas
from spatialpanel.estimation.assembly import fixed_effects
from spatialpanel.estimation.dummies import with_dummies_noted, without_absorbed_columns
from spatialpanel.estimation.estimator import lags_of_y
from spatialpanel.estimation.identification import check_identified
from spatialpanel.estimation.likelihood import MAXITER
from spatialpanel.estimation.selection import Smoother
from spatialpanel.inference.threads import threads_for
from spatialpanel.models.conventions import caller_scope, check_optimiser, without_columns
from spatialpanel.models.covariance_options import covariance_options
from spatialpanel.panel.design import Design, build_design
from spatialpanel.panel.formula_inputs import from_formulas
from spatialpanel.panel.inputs import from_arrays
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.sample import Structure
from spatialpanel.results import storage
from spatialpanel.results.engine import Engine
from spatialpanel.results.fitting import record_of
from spatialpanel.results.results import Results
from spatialpanel.results.state import FitState
from spatialpanel.results.wrapper import ResultsWrapper
from spatialpanel.smoothing import LocalLinear, Spline

EFFECTS = ("fixed", "time", "twoway", "random", "pooled")
FLAG = (False, True)

SHARED_PARAMETERS = """endog, exog : array_like
        The outcome, and the regressors that have constant coefficients (None for none), with one
        row for each entity and period, in any order. No intercept is added.
    w : Weights, anything that Weights accepts, or a mapping from period to either
        The spatial weights.
    entity, time : array_like, optional
        Each row's entity and period. By default, the two levels of the index of ``endog``.
    exog_varying, by : array_like, optional
        The regressors whose coefficients are curves, and the column that they vary along.
    smoother : Spline or LocalLinear, optional
        How the curves are estimated. The default is ``Spline()``.
    durbin : bool or list of str
        Whether the spatial lags of all the regressors enter, or the names of those whose lags do.
        The lag of a varying term varies too. The intercept is never lagged.
    missing : {"unobserved", "absent", "raise"}
        What a missing row or value means: that the entity exists and its values are unknown,
        that it did not exist then, or that the data are at fault."""


class PanelModel(LikelihoodModel):
    """A model is a structure, which names its parts, on a design."""

    _results_class: ClassVar[type[Results]] = Results

    def __init_subclass__(cls) -> None:
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{shared}", SHARED_PARAMETERS)

    def __init__(
        self,
        structure: Structure,
        endog: Any,
        exog: Any,
        w: Any,
        entity: Any,
        time: Any,
        exog_varying: Any,
        by: Any,
        smoother: Smoother | None,
        durbin: Any,
        missing: str,
        scale: Any = None,
    ) -> None:
        inputs = from_arrays(endog, exog, entity, time, exog_varying, by, durbin, scale)
        if smoother is not None and not isinstance(smoother, (Spline, LocalLinear)):
            raise TypeError(
                f"smoother must be a Spline(...) or a LocalLinear(...), not {smoother!r}."
            )
        if smoother is not None and not inputs.varying:
            raise ValueError("A smoother needs curves to smooth: pass the varying terms and `by`.")
        if isinstance(smoother, LocalLinear) and (
            structure.n_lags or structure.effects == "location-scale"
        ):
            raise ValueError(
                "LocalLinear is not available for dynamic models or SpatialQuantile, whose "
                "corrections and errors are derived for a parametric mean. Use Spline()."
            )
        design = build_design(inputs, w, structure, missing)
        fixed = fixed_effects(design.sample, structure)
        design = with_dummies_noted(without_absorbed_columns(design, fixed), fixed)
        layout, sample = design.layout, design.sample
        check_identified(
            sample, structure, fixed, layout.coef_names, layout.varying_names, layout.outcome
        )
        for note in layout.notes:
            warn(note)
        self._attach(layout, design, (smoother or Spline()) if layout.varying else None)

    def _attach(self, layout: Layout, design: Design | None, smoother: Smoother | None) -> None:
        """Give statsmodels the rows that have an equation, in the user's order."""
        endog, exog = pd.Series([0.0], name=layout.outcome), None
        if design is not None:
            sample, rows = design.sample, design.rows
            endog = pd.Series(sample.y.ravel()[rows.cells], rows.labels, name=layout.outcome)
            columns = np.concatenate(
                [sample.exog, lags_of_y(sample, layout.structure.n_lags, sample.y)], 2
            )
            if layout.coef_names:
                values = columns.reshape(sample.y.size, -1)[rows.cells]
                exog = pd.DataFrame(values, rows.labels, layout.coef_names, copy=False)
        super().__init__(endog, exog, hasconst=layout.intercept in layout.coef_names)
        self.data.xnames, self.data.param_names = layout.coef_names, layout.param_names
        if design is None:
            self.endog = None
        if layout.formula is not None:
            self.formula = layout.formula
        self._layout, self._design, self._smoother = layout, design, smoother
        self._engine = None if design is None else Engine(design, smoother)
        self._frame: pd.DataFrame | None = None

    @classmethod
    def _from_design(cls, layout: Layout, design: Design | None, smoother: Smoother | None) -> Self:
        model = cls.__new__(cls)
        model._attach(layout, design, smoother)
        return model

    @classmethod
    def _from_state(cls, state: FitState) -> Self:
        design = None if state.engine is None else state.engine.design
        model = cls._from_design(state.layout, design, state.record.smoother)
        model._engine = state.engine
        return model

    @classmethod
    def _results_from(cls, state: FitState) -> ResultsWrapper:
        return ResultsWrapper(cls._results_class(cls._from_state(state), state))

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce_model(type(self), self._layout, self._design, self._smoother)

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        eval_env: Any = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            The outcome and the terms with constant coefficients, such as ``"y ~ x1 + x2"``.
        data : pandas or polars DataFrame
            One row for each entity and period, in any order. It is never changed.
        subset : array_like, optional
            The rows to use, as for ``data.loc``.
        drop_cols : list of str, optional
            Columns that the formula makes, but that are to be left out.
        eval_env : int, mapping or patsy.EvalEnvironment
            Where the formula's other names are found: so many frames above the caller, or here.
        **options
            Those of the class. Here ``entity``, ``time`` and ``by`` name columns. ``varying``
            takes the place of ``exog_varying``; it, ``durbin`` and ``scale`` are right-hand
            sides of formulas. ``varying`` has an intercept unless it starts with ``0 +``.
        """
        known = {"varying", *inspect.signature(cls).parameters} - {"endog", "exog", "exog_varying"}
        for name in options.keys() - known:
            raise TypeError(f"{cls.__name__} has no option {name!r}.{suggestion(name, known)}")
        data = pd.DataFrame(to_pandas(data))
        data = data if subset is None else data.loc[to_pandas(subset)]
        dynamic = options.get(
            "dynamic", getattr(inspect.signature(cls).parameters.get("dynamic"), "default", False)
        )
        arguments, formulas = from_formulas(
            formula,
            data,
            options,
            caller_scope(eval_env),
            statsmodels.formula.options.formula_engine,
            bool(dynamic),
        )
        if drop_cols is not None:
            arguments["exog"] = without_columns(arguments["exog"], drop_cols)
        model = cls(**arguments)
        assert model._design is not None
        terms = {term: names for part in formulas.values() for term, names in part.terms.items()}
        kept = {role: part for role, part in formulas.items() if role not in ("endog", "scale")}
        model._layout = replace(model._layout, formula=formula, formulas=kept, terms=terms)
        model._design = replace(model._design, layout=model._layout)
        model._engine = Engine(model._design, model._smoother)
        model.formula, model._frame = formula, data.copy()
        return model

    def _live(self) -> Engine:
        if self._engine is None:
            raise ValueError("This model's data have been removed.")
        return self._engine

    def _checked(self, params: Any, name: str = "params") -> Array:
        names = self._layout.param_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.array(params, float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"{name} must hold {len(names)} finite values, for {names}.")
        return values

    def loglike(self, params: Any) -> float:
        """The quasi-log-likelihood, with the curves and the fixed effects profiled out.

        It has the bias correction and the smoother's size of the latest fit, or before any fit
        the defaults. Outside the parameter space it is minus infinity.
        """
        engine = self._live()
        psi = engine.estimator.from_params(self._checked(params))
        return engine.likelihood.at(psi).llf if engine.likelihood.admits(psi) else -np.inf

    def score(self, params: Any) -> Array:
        """The gradient of ``loglike``."""
        return self._derivatives(params)[0]

    def hessian(self, params: Any) -> Array:
        """The matrix of second derivatives of ``loglike``."""
        return self._derivatives(params)[1]

    def information(self, params: Any) -> Array:
        """The observed information, which is minus ``hessian``."""
        return -self.hessian(params)

    def score_obs(self, params: Any) -> Array:
        """Each row's share of ``score``, in the order of ``endog``.

        A row's share is the gradient of its squared innovation, plus an equal part of the
        determinants, which belong to no row. Neighbours' shares are correlated, so their outer
        product is not a covariance: use ``cov_type`` for that.
        """
        engine, values = self._live(), self._checked(params)
        total, estimator = self.score(values), engine.estimator
        if (
            estimator.space.random
            or (estimator.errors.filter.active != estimator.sample.observed).any()
        ):
            cause = "random effects" if estimator.space.random else "correlated errors in the gaps"
            raise ValueError(
                f"score_obs has no meaning with {cause}, which are innovations that belong to no "
                "row. Use score, or cov_type='cluster' for a robust covariance."
            )

        def heights(point: Array) -> Array:
            estimate = engine.likelihood.at(estimator.from_params(point))
            return (
                -(estimator.residuals(estimate).innovations.ravel()[engine.design.rows.cells] ** 2)
                / 2
            )

        steps = 1e-7 * np.maximum(
            np.abs(values), 1 / np.sqrt(np.abs(np.diag(self.hessian(values))))
        )
        shares = np.column_stack(
            [
                (heights(values + move) - heights(values - move)) / (2 * move.sum())
                for move in np.diag(steps)
            ]
        )
        return shares + (total - shares.sum(axis=0)) / len(shares)

    def predict(self, params: Any, exog: Any = None, **options: Any) -> Array:
        """The reduced-form mean at ``params``, with the curves and effects that suit them.

        ``exog`` and the options are those of :meth:`Results.predict`. An array is taken to be a
        matrix like the model's own ``exog``.
        """
        latest, values = self._live(), self._checked(params)
        if not latest.likelihood.admits(latest.estimator.from_params(values)):
            raise ValueError("params are outside the parameter space.")
        smoother = latest.selection.smoother
        engine = Engine(latest.design, smoother, latest.estimator.corrected, params=values)
        state = FitState(
            self._layout, record_of(engine, smoother, "nonrobust", {}, "", False), engine
        )
        options.setdefault("transform", not isinstance(exog, np.ndarray))
        return self._results_from(state).predict(exog, **options).to_numpy()

    def _derivatives(self, params: Any) -> tuple[Array, Array]:
        engine = self._live()
        estimator = engine.estimator
        psi = estimator.from_params(self._checked(params))
        if not engine.likelihood.admits(psi):
            raise ValueError("params are outside the parameter space.")
        score, hessian = engine.likelihood.derivatives(psi)
        chain = np.linalg.inv(estimator.to_params(psi)[1])
        hessian = chain.T @ hessian @ chain
        if estimator.space.has_ratio:  # the ratio is not linear in the two variances
            hessian[-2:, -2:] += score[-2] * np.array([[0, -1], [-1, 2 * psi[-2]]]) / psi[-1] ** 2
        return chain.T @ score, hessian

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int = MAXITER,
        *,
        cov_type: str = "sandwich",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: bool = True,
        use_t: bool | None = None,
        full_output: bool = True,
        disp: bool = False,
        skip_hessian: bool = False,
        fargs: tuple[Any, ...] = (),
        callback: Any = None,
        retall: bool = False,
    ) -> ResultsWrapper:
        """Estimate the model by quasi-maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Where the search for the errors' parameters starts. The others need no start.
        method : {"newton"}
            The search. There is no other.
        maxiter : int
            The most Newton steps.
        cov_type : {"sandwich", "nonrobust", "cluster", "driscoll-kraay", "bootstrap"}
            The covariance. The default allows for errors that are not normal.
        cov_kwds : dict, optional
            ``groups`` for ``"cluster"``, ``maxlags`` for ``"driscoll-kraay"``, the arguments of
            ``bootstrap`` for ``"bootstrap"``, and ``reps`` and ``rng`` for the sandwich of
            :class:`SpatialQuantile`.
        bias_correction : bool
            Whether to count the degrees of freedom spent on fixed effects (Lee and Yu), and to
            correct a dynamic model with them (Yu, de Jong and Lee).
        use_t : bool, optional
            Whether tests and intervals use the t distribution. By default only clusters and
            Driscoll-Kraay errors do. Otherwise its degrees of freedom are ``df_resid``.
        full_output, disp, skip_hessian
            Accepted as in statsmodels. They change nothing, since a fit never prints.
        fargs, callback, retall
            Refused: they belong to statsmodels' general optimisers.

        Returns
        -------
        Results
        """
        check_choice("bias_correction", bias_correction, FLAG)
        check_count("maxiter", maxiter, 1)
        check_optimiser(method, fargs, callback, retall, use_t)
        design, keywords = self._live().design, dict(cov_kwds or {})
        options, text = covariance_options(cov_type, keywords, design, self._frame)
        start = None if start_params is None else self._checked(start_params, "start_params")
        engine = Engine(
            design,
            self._smoother,
            bool(bias_correction),
            cov_type,
            options,
            start_params=start,
            maxiter=maxiter,
        )
        with threads_for(design.sample, design.layout.structure):
            record = record_of(engine, self._smoother, cov_type, options, text)
        if use_t is not None:
            record.cov_df = (record.cov_df or max(round(record.df_resid), 1)) if use_t else None
        self._engine = engine
        # The results get their own copy, which a later fit or remove_data cannot disturb.
        results = self._results_class(copy.copy(self), FitState(design.layout, record, engine))
        return results.bootstrap(**keywords) if cov_type == "bootstrap" else ResultsWrapper(results)
