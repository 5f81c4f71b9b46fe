"""What the four models share: construction, the likelihood's interface, and fitting."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from spatialpanel._checks import Array, check_count, check_flags, suggestion, warn
from spatialpanel._frames import to_pandas
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Frame, Terms
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.gmm.levels import refuse_lasting
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.estimators.heterogeneous.mean_group import MeanGroup
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.fitting.live_fit import FitOptions, LiveFit, estimator_class
from spatialpanel.fitting.memory import check_fit_memory, check_model_memory
from spatialpanel.fitting.record import Record
from spatialpanel.fitting.recording import record_of
from spatialpanel.fitting.state import FitState
from spatialpanel.models.conventions import check_optimiser
from spatialpanel.models.decay_search import DecaySearch, refuse_for_decay
from spatialpanel.models.default_effects import with_time_effects
from spatialpanel.models.estimator_options import kind_of
from spatialpanel.models.heterogeneous import mean_group_state, refuse_for_entities
from spatialpanel.models.identified import identified
from spatialpanel.models.options import dynamics_of, refuse_for_rows, smoother_of
from spatialpanel.models.request import Request
from spatialpanel.numerics.streamed import joined
from spatialpanel.numerics.threads import threads_for
from spatialpanel.panel.building import build_design, needs_outcome
from spatialpanel.panel.call import Call, Held
from spatialpanel.panel.decay import with_decay
from spatialpanel.panel.design import Design
from spatialpanel.panel.formulas.reader import FormulaReader
from spatialpanel.panel.formulas.scope import caller_scope, snapshot
from spatialpanel.panel.inputs import Inputs, from_arrays
from spatialpanel.panel.layout import Layout
from spatialpanel.parts.entity_lags import LagByEntity
from spatialpanel.parts.response import Quantile
from spatialpanel.parts.structure import Structure
from spatialpanel.results.heterogeneous_results import HeterogeneousResults
from spatialpanel.results.results import Results
from spatialpanel.results.wrapper import ResultsWrapper
from spatialpanel.storage.schema import Saved
from spatialpanel.weights.decay import Decay

_PUBLIC_CLASSES: dict[str, type[PanelModel]] = {}

SHARED_PARAMETERS = """endog, exog : array_like
        The outcome, and the regressors that have constant coefficients (None for none), with one
        row for each entity and period, in any order. No intercept is added.
    w : Weights, anything that Weights accepts, a mapping from period to either, or Decay
        The spatial weights.
    entity, time : array_like, optional
        Each row's entity and period. By default, the two levels of the index of ``endog``.
    exog_varying, by : array_like, optional
        The regressors whose coefficients are curves, and the column that they vary along. Two
        or three columns give a surface. For several indices, two mappings from each index's name:
        to its regressors, and to its values.
    smooth : array_like, optional
        Columns with an additive nonlinear effect, which is named ``s(v)`` and averages zero.
    smoother : PenalizedSpline, Spline, LocalLinear or Threshold, optional
        How the curves are estimated. The default is ``PenalizedSpline()``.
    durbin : bool, list of str, or a mapping from names to either
        Whether the spatial lags of all the regressors enter, or the names of those whose lags do.
        The lag of a varying term varies too. The intercept is never lagged, and that of a smooth
        term is linear. A mapping says this for each of the named matrices in ``durbin_w``.
    durbin_w : weights, or a mapping from names to weights, optional
        Other weights than ``w`` for the regressors' lags, which it also asks for. A named
        matrix's lags are called ``W.name.x``.
    missing : {"unobserved", "absent", "raise"}
        What a missing row or value means: that the entity exists and its values are unknown,
        that it did not exist then, or that the data are at fault.
    event : array_like or Event, optional
        A staggered treatment, for which a formula has the term ``event(d)``."""
FACTORS = """factors : int or "ic", optional
        The number of common shocks, with a loading for each entity, or ``"ic"`` to choose it."""

ABSORB = """absorb : str or array_like, optional
        Further fixed effects, as in ``"region:year + sector"``, where ``:`` crosses categories. Of
        arrays, each column is one. Singletons are left out.
    trends : str or array_like, optional
        Categories, such as the entities, each of whose levels has a linear trend of its own.
    weights : str or array_like, optional
        Observation weights, such as populations. Impacts are then weighted means. A row with a
        weight of zero has no equation, but stays a neighbour."""
_W = " It takes no observation weights, and spatial weights are w=."
DEFAULT_EFFECTS = """By default both, or those of entities alone where time effects would absorb a
        regressor that all entities share, a trend, period dummies or an intercept in time."""
INSTRUMENTS = """endogenous : str or list of str, optional
        The regressors that are correlated with the errors. Columns made of them are too.
    instruments : array_like, optional
        Exogenous columns from outside the model. 2SLS needs one for each endogenous column."""


@dataclass(frozen=True)
class _Read:
    """What ``from_formula`` has read, which it gives the class in place of ``endog``."""

    inputs: Inputs
    call: Call
    frame: pd.DataFrame


@shown
class PanelModel(LikelihoodModel):
    """A model is a structure, which names its parts, on a design."""

    _results_class: ClassVar[type[Results]] = Results
    _saved_as: ClassVar[str]
    _is_linear: ClassVar[bool] = True
    _lacking: ClassVar[Mapping[str, str]] = {}  # other models' options, each with its nearest way

    def __init_subclass__(cls) -> None:
        for mark, text in [
            ("{shared}", SHARED_PARAMETERS),
            ("{factors}", FACTORS),
            ("{absorb}", ABSORB),
            ("{instruments}", INSTRUMENTS),
            ("{default effects}", DEFAULT_EFFECTS),
        ]:
            cls.__doc__ = cls.__doc__ and cls.__doc__.replace(mark, text)
        if cls.__module__.startswith("spatialpanel."):
            # A user's subclass is saved as the public class that it derives from.
            cls._saved_as, _PUBLIC_CLASSES[cls.__name__] = cls.__name__, cls

    def __init__(self, structure: Structure, arguments: Mapping[str, Any]) -> None:
        """``arguments`` are those of the public class, by name. Each class has only some."""
        other_w = {name: arguments.get(name) for name in ("extra_w", "durbin_w", "error_w")}
        if other_w["error_w"] is not None and not structure.errors.spatial_names:
            raise ValueError(
                "error_w needs spatial errors, as with SpatialLag(spatial_error=True)."
            )
        if isinstance(read := arguments["endog"], _Read):
            inputs, call, frame = read.inputs, read.call, read.frame
        else:
            inputs = from_arrays(**{k: arguments.get(k) for k in parameters_of(from_arrays)})
            call, frame = Call.of(without_defaults(arguments, self._options())), None
        check_model_memory(inputs)
        smoother = smoother_of(arguments["smoother"], structure, inputs.curves)
        refuse_for_rows(inputs, structure, smoother)
        if arguments["w"] is None and (inputs.durbin or not structure.outcome.counts_slopes):
            raise ValueError(
                "Spatial terms need the spatial weights w=. Without any, use sp.PanelRegression."
            )
        design = build_design(inputs, arguments["w"], structure, arguments["missing"], other_w)
        if arguments["effects"] is None:
            design = with_time_effects(design)
        is_heterogeneous, structure = (
            isinstance(structure.outcome, LagByEntity),
            design.layout.structure,
        )
        structure.outcome.refuse_smoother(smoother is None or smoother.is_parametric)
        design, in_levels = identified(design, bool(smoother and smoother.has_steps))
        if is_heterogeneous:
            refuse_for_entities(design)
        if isinstance(arguments["w"], Decay):
            refuse_for_decay(design, smoother)
            design, in_levels = with_decay(design, arguments["w"]), None
        layout = design.layout
        smoother = smoother and smoother.along(layout.periods if any(layout.by_is_time) else None)
        warn(*layout.notes)
        self._attach(layout, design, smoother, call, frame, in_levels)

    @classmethod
    def _options(cls) -> Mapping[str, inspect.Parameter]:
        """Those of the public class."""
        return parameters_of(cast(Hashable, _PUBLIC_CLASSES[cls._saved_as]))

    def _attach(
        self,
        layout: Layout,
        design: Design | None,
        smoother: Smoother | None,
        call: Call | None,
        frame: pd.DataFrame | None = None,
        in_levels: Design | None = None,
    ) -> None:
        """Give statsmodels the rows that are in the estimation, in the user's order.

        ``in_levels`` is the design for system GMM, with the regressors that never change.
        """
        exog = None
        if design is None:
            endog = pd.Series([0.0], name=layout.outcome)
        else:
            sample, rows = design.sample, design.rows
            outcome = rows.taken(sample.y[:, :, None])[:, 0]
            endog = pd.Series(outcome, rows.labels, name=layout.outcome, copy=False)
            columns = joined(sample.exog, layout.structure.dynamics.columns(sample, sample.y))
            if layout.coef_names:
                names = pd.Index(layout.coef_names, object)
                exog = pd.DataFrame(rows.taken(columns), rows.labels, names, copy=False)
        super().__init__(endog, exog, hasconst=layout.intercept in layout.coef_names)
        self.data.xnames, self.data.param_names = layout.coef_names, layout.param_names
        if design is None:
            self.endog = None
        if layout.formula is not None:
            self.formula = layout.formula
        self._layout, self._design, self._smoother = layout, design, smoother
        own = MeanGroup.key if layout.is_heterogeneous else layout.structure.response.estimator
        options = FitOptions(estimator=own or QuasiLikelihood.key)
        self._live_fit = None if design is None else LiveFit(design, smoother, options)
        self._latest_fit: LiveFit | None = None  # by any estimator, unlike the likelihood's above
        self._call, self._frame, self._in_levels = call, frame, in_levels

    @classmethod
    def _from_design(
        cls,
        layout: Layout,
        design: Design | None,
        smoother: Smoother | None,
        call: Call | None,
        frame: pd.DataFrame | None = None,
    ) -> Self:
        model = cls.__new__(cls)
        model._attach(layout, design, smoother, call, frame)
        return model

    @classmethod
    def _from_state(cls, state: FitState) -> Self:
        design = None if state.live is None else state.live.design
        model = cls._from_design(state.layout, design, state.record.smoother, state.call)
        if _serves_loglike(state.record, state.layout):
            model._live_fit = state.live
        model._latest_fit = state.live
        return model

    @classmethod
    def _results_from(cls, state: FitState) -> ResultsWrapper:
        kind = HeterogeneousResults if state.layout.is_heterogeneous else cls._results_class
        return ResultsWrapper(kind(cls._from_state(state), state))

    def __reduce__(self) -> tuple[Any, ...]:
        saved = Saved(self._saved_as, self._layout, self._design, self._smoother, None, self._call)
        return _restore, (saved.pack(),)

    def _pickled(self, state: FitState) -> tuple[Any, ...]:
        """What pickle stores for the results of this model."""
        design, record = None if state.live is None else state.live.design, state.record
        return _restore, (
            Saved(self._saved_as, state.layout, design, record.smoother, record, state.call).pack(),
        )

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Columns | None = None,
        drop_cols: Terms | None = None,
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
            The rows to use, as for ``data.loc``. Lags and an event's dates come from all the rows.
        drop_cols : list of str, optional
            Columns that the formula makes, but that are to be left out.
        eval_env : int, mapping or patsy.EvalEnvironment
            Where the formula's other names are found: so many frames above the caller, or here.
        **options
            Those of the class. Here ``entity``, ``time`` and ``by`` name columns. ``varying``
            takes the place of ``exog_varying``; it, ``smooth``, ``durbin``, ``scale`` and
            ``instruments`` are right-hand sides of formulas. ``varying`` has an intercept unless it
            starts with ``0 +``. In place of it and ``by``, ``varying`` may map each index to its
            terms. An index may be a tuple of columns, such as ``("lon", "lat")``, for a surface.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> model = sp.SpatialLag.from_formula("gsp ~ emp + lag(pc)", data, **panel, durbin="emp")
        >>> model.exog_names
        ['emp', 'lag(pc)', 'W.emp']
        """
        parameters = parameters_of(cast(Hashable, cls))
        known = {"varying", *parameters} - {"endog", "exog", "exog_varying", "event"}
        for name in options.keys() - known:
            hint = _W if name == "weights" else suggestion(name, known)
            hint = f" {cls._lacking[name]}." if name in cls._lacking else hint
            raise TypeError(f"{cls.__name__} has no option {name!r}.{hint}")
        data = data if type(data) is pd.DataFrame else pd.DataFrame(to_pandas(data))
        data, written = snapshot(data), {**options, "subset": subset, "drop_cols": drop_cols}
        dynamic = options.get("dynamic", getattr(parameters.get("dynamic"), "default", False))
        n_initial = dynamics_of(dynamic, options.get("lags", 1)).initial_periods
        needs = needs_outcome(cls._is_linear, options.get("missing", "unobserved"))
        reader = FormulaReader(formula, data, written, caller_scope(eval_env), n_initial, needs)
        options.pop("varying", None)
        inputs = reader.inputs()
        call = Call.of(written, formula, data, reader.outside, reader.chosen, reader.read)
        frame = data if subset is None else data.iloc[reader.chosen]
        return cls(**{**options, "endog": _Read(inputs, call, frame)})

    @property
    def effects(self) -> str:
        """The model's effects, as the option names them."""
        return self._layout.structure.effects.key

    def _live(self, in_levels: bool = False) -> LiveFit:
        if self._live_fit is None:
            raise ValueError("This model's data have been removed.")
        if not in_levels:
            refuse_lasting(self._live_fit.design)
        return self._live_fit

    def _likelihood(self) -> QuasiLikelihood:
        if self._layout.has_instruments:
            raise ValueError("A model with endogenous regressors or instruments has no likelihood.")
        if self._layout.decay is not None:
            raise ValueError("With w=Decay(...) use the fit's llf, or a model with fixed weights.")
        return self._live().likelihood

    def _checked(self, params: Any, name: str = "params", live: LiveFit | None = None) -> Array:
        names = self._layout.param_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.array(params, float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"{name} must hold {len(names)} finite values, for {names}.")
        if self._layout.parameters.shown.all():
            return values
        live = live or self._live()  # coefficients on a basis stay as they were last fitted
        whole = live.estimator.to_params(live.estimate.psi)[0]
        whole[self._layout.parameters.shown] = values
        return whole

    def loglike(self, params: Any) -> float:
        """The quasi-log-likelihood, with the curves and the fixed effects profiled out.

        It has the bias correction and the smoother's size of the latest fit, or before any fit
        the defaults. Common factors and what ``rho_by`` gave stay as fitted. Outside the parameter
        space it is minus infinity.
        """
        estimator = self._likelihood()
        psi = estimator.from_params(self._checked(params))
        return estimator.objective.at(psi).llf if estimator.admits(psi) else -np.inf

    def score(self, params: Any) -> Array:
        """The gradient of ``loglike``."""
        return self._likelihood().derivatives(self._inside(params))[0][
            self._layout.parameters.shown
        ]

    def hessian(self, params: Any) -> Array:
        """The matrix of second derivatives of ``loglike``."""
        shown = self._layout.parameters.shown
        return self._likelihood().derivatives(self._inside(params))[1][np.ix_(shown, shown)]

    def information(self, params: Any) -> Array:
        """The observed information, which is minus ``hessian``."""
        return -self.hessian(params)

    def score_obs(self, params: Any) -> Array:
        """Each row's share of ``score``, in the order of ``endog``.

        A row's share is the gradient of its squared innovation, plus an equal part of the
        determinants, which belong to no row. Neighbours' shares are correlated, so their outer
        product is not a covariance: use ``cov_type`` for that.
        """
        cells = self._live().design.rows.cells
        return self._likelihood().row_scores(self._inside(params), cells)[
            :, self._layout.parameters.shown
        ]

    def predict(self, params: Any, exog: Columns | None = None, **options: Any) -> Array:
        """The reduced-form mean at ``params``, with the curves and effects that suit them.

        ``exog`` and the options are those of :meth:`Results.predict`. An array is taken to be a
        matrix like the model's own ``exog``.
        """
        latest = self._latest_fit or self._live()
        is_open = self._layout.has_instruments or isinstance(
            self._layout.structure.response, Quantile
        )
        if is_open and self._latest_fit is None:
            raise ValueError("Fit the model first, which settles its instruments or its quantile.")
        settings = replace(latest.options, cov_type="nonrobust", cov_options={})
        values = self._inside(params, latest)
        live = LiveFit(latest.design, latest.selection.smoother, settings, values)
        state = FitState(self._layout, record_of(live, "", warns=False), live, self._call)
        options.setdefault("transform", not isinstance(exog, np.ndarray))
        return self._results_from(state).predict(exog, **options).to_numpy()

    def _inside(self, params: Any, live: LiveFit | None = None) -> Array:
        live = live or self._live()
        values, estimator = self._checked(params, live=live), live.estimator
        if self._layout.decay and values[self._layout.filter_span.stop] != self._layout.anchor.rate:
            raise ValueError("params must have the rate of decay of this model's own fit.")
        if not estimator.admits(estimator.from_params(values)):
            raise ValueError("params are outside the parameter space.")
        return values

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int = MAXITER,
        *,
        estimator: str | GMM | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: bool = True,
        steps: int | None = None,
        spatial_lags: int | None = None,
        time_lags: int | None = None,
        instrument_factors: int | str | None = None,
        use_t: bool | None = None,
        progress: bool = True,
        full_output: bool = True,
        disp: bool = False,
        skip_hessian: bool = False,
        fargs: tuple[Any, ...] = (),
        callback: Any = None,
        retall: bool = False,
    ) -> ResultsWrapper:
        """Estimate the model, with standard errors that allow for serial and spatial correlation.

        Parameters
        ----------
        start_params : array_like, optional
            Where the search for the errors' parameters starts. The others need no start.
        method : {"newton"}
            The search. There is no other.
        maxiter : int
            The most Newton steps.
        estimator : {"ml", "robust", "iv"} or GMM, optional
            ``"ml"`` is quasi-maximum likelihood. ``"robust"`` is the M-estimator, which stays
            consistent under heteroskedasticity and in short dynamic panels. The default is the
            first, unless the second moves a coefficient by over a quarter of its standard error.
            ``"iv"`` uses instruments and moments, and is the default with ``endogenous`` or
            ``instruments``. :class:`GMM` takes the variables' own lags as instruments, and is the
            default with ``predetermined``. These two have no likelihood.
        cov_type : str, optional
            ``"spatial"``, ``"cluster"``, ``"conley"``, ``"driscoll-kraay"``, ``"robust"``,
            ``"sandwich"``, ``"nonrobust"``, ``"oim"`` or ``"bootstrap"``. The default is
            ``"spatial"``, or clusters by entity where the weights describe no map.
        cov_kwds : dict, optional
            For ``"cluster"``, ``groups``, or a list of two. For ``"driscoll-kraay"``, ``maxlags``
            and ``distance``. For ``"conley"``, ``coordinates``, ``cutoff``, ``kernel``, ``maxlags``
            and ``lonlat``. For ``"spatial"``, optionally ``coordinates`` and ``lonlat``. For
            ``"bootstrap"``, the arguments of ``bootstrap``, and the ``cov_type`` and ``cov_kwds``
            whose dependence the draws keep. For the sandwich of :class:`SpatialQuantile`, ``reps``
            and ``rng``.
        bias_correction : bool
            Whether to count the degrees of freedom spent on fixed effects (Lee and Yu), and to
            correct a dynamic model with them (Yu, de Jong and Lee).
        steps : {1, 2}, optional
            With instruments, 2SLS (the default) or GMM with clustered or robust weights.
        spatial_lags, time_lags : int, optional
            How many lags of the exogenous regressors and of ``instruments`` are instruments. By
            default two in space beside a lag of the outcome, and in a dynamic model one in time.
        instrument_factors : int or "ic", optional
            The number of common factors to take out of the instruments. By default ``factors``.
        use_t : bool, optional
            Whether tests and intervals use the t distribution. By default only the robust
            covariances do. Otherwise its degrees of freedom are ``df_resid``.
        progress : bool
            Whether a fit of more than two seconds shows its progress.
        full_output, disp, skip_hessian
            Accepted as in statsmodels. They change nothing.
        fargs, callback, retall
            Refused: they belong to statsmodels' general optimisers.

        Returns
        -------
        Results

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, w = sp.datasets.munnell()
        >>> panel = {"w": w, "entity": "state", "time": "year"}
        >>> model = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel)
        >>> model.fit().cov_type
        'spatial'
        >>> model.fit(estimator="ml", cov_type="cluster").cov_kwds["description"]
        'cluster, 48 clusters'
        """
        given = without_defaults(locals(), parameters_of(PanelModel.fit), keeps_held=True)
        check_optimiser(method, fargs, callback, retall, use_t)
        settings = ("steps", "spatial_lags", "time_lags", "instrument_factors")
        return self._fit(given, {name: given.get(name) for name in settings})

    def _fit(self, given: dict[str, Any], settings: dict[str, Any]) -> ResultsWrapper:
        """``given`` are the arguments that the user wrote, and ``settings`` the estimator's own."""
        estimator, cov_type, cov_kwds = map(given.get, ("estimator", "cov_type", "cov_kwds"))
        bias_correction, maxiter = given.get("bias_correction", True), given.get("maxiter", MAXITER)
        start_params, use_t = given.get("start_params"), given.get("use_t")
        check_flags(progress=given.get("progress", True), bias_correction=bias_correction)
        check_count("maxiter", maxiter, 1)
        # Progress belongs to this call, and what a default came to is found again by a refit.
        given = {
            k: one for k, one in given.items() if k != "progress" and not isinstance(one, Held)
        }
        in_levels, model = isinstance(estimator, GMM) and estimator.system, self
        design = self._live(in_levels).design
        if in_levels and self._in_levels is not None and self._in_levels is not design:
            design = self._in_levels
            model = self._from_design(
                design.layout, design, self._smoother, self._call, self._frame
            )
        call = self._call and replace(self._call, fit=snapshot(given))
        if design.layout.is_heterogeneous:
            with threads_for(design.sample.y.shape, True):
                state = mean_group_state(design, given, call)
            return ResultsWrapper(HeterogeneousResults(copy.copy(self), state))
        cov_kwds = call.in_subset(cov_kwds) if call else cov_kwds
        reads_map = cov_type in (None, "spatial", "bootstrap")
        named = None if isinstance(estimator, Held) and not self._is_linear else estimator
        check_fit_memory(design, kind_of(named, design.layout), reads_map)
        request = Request.of(design, self._smoother, self._frame, cov_type, cov_kwds)
        start = None if start_params is None else self._checked(start_params, "start_params")
        options = replace(
            request.options, corrected=bool(bias_correction), start_params=start, maxiter=maxiter
        )
        request = replace(request, options=options)
        dense = design.layout.structure.errors.is_dense or design.sample.w.period(0).is_dense
        with threads_for(design.sample.y.shape, dense):
            live = (DecaySearch(request) if design.layout.decay else request).fit(
                estimator, settings
            )
            record = record_of(live, request.cov_text)
        if design.layout.decay is not None:
            design = live.design
            model = self._from_design(
                design.layout, design, self._smoother, self._call, self._frame
            )
        if use_t is not None:
            record.cov_df = (record.cov_df or max(round(record.df_resid), 1)) if use_t else None
        if _serves_loglike(record, design.layout):
            model._live_fit = live
        model._latest_fit = live
        # The results get their own copy, which a later fit or remove_data cannot disturb.
        results = self._results_class(copy.copy(model), FitState(design.layout, record, live, call))
        if request.bootstrap is not None:
            return results.bootstrap(**request.bootstrap)
        return ResultsWrapper(results)


def _serves_loglike(record: Record, layout: Layout) -> bool:
    """Whether ``loglike`` follows this fit. It stays the latest likelihood's, if there is any."""
    is_own = layout.has_instruments or not layout.structure.response.is_linear
    return is_own or issubclass(estimator_class(record.estimator), QuasiLikelihood)


def _restore(state: dict[str, Any], trust: bool | None = None) -> Any:
    """The model or the results that a saved state describes."""
    saved = Saved.unpack(state, trust)
    model_class, record = _PUBLIC_CLASSES[saved.model], saved.record
    if record is None:
        return model_class._from_design(saved.layout, saved.design, saved.smoother, saved.call)
    options = FitOptions(
        record.corrected,
        record.cov_type,
        record.cov_options,
        estimator=record.estimator,
        estimator_options=record.estimator_options,
    )
    live = (
        None
        if saved.design is None
        else LiveFit(saved.design, saved.smoother, options, record.params)
    )
    return model_class._results_from(FitState(saved.layout, record, live, saved.call))


_restore.__module__ = "spatialpanel"  # the one name that saved files depend on


@cache
def parameters_of(function: Any) -> Mapping[str, inspect.Parameter]:
    """Those in its signature."""
    return inspect.signature(function).parameters


def without_defaults(
    given: Mapping[str, Any], parameters: Mapping[str, inspect.Parameter], keeps_held: bool = False
) -> dict[str, Any]:
    """The arguments that the caller must have written."""

    def is_default(value: Any, default: Any) -> bool:
        is_text = isinstance(value, str)
        is_held = isinstance(value, Held) and not keeps_held
        return value is default or is_held or (is_text and value == default)

    return {
        name: given[name]
        for name, own in parameters.items()
        if name != "self" and not is_default(given[name], own.default)
    }
