"""The simplest change of a model that answers its gravest doubt.

There are five stages, each of which is taken at most once, so the advice ends. A remedy is fitted
before it is given, so that it is never one that the model refuses.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._checks import held_back, warn
from spatialpanel.diagnostics import remedies
from spatialpanel.diagnostics.assumptions import ABOUT_ERRORS, WEAK_RHO, assumptions_of
from spatialpanel.diagnostics.hausman import hausman
from spatialpanel.diagnostics.likelihood_ratio import likelihood_ratio
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.formulas.own_lags import differenced
from spatialpanel.panel.formulas.pitfalls import summands
from spatialpanel.postestimation.impacts.long_run import largest_root
from spatialpanel.results.refit import call_of, refitted

_LEVEL = 0.01  # of the tests that check_assumptions does not make
_FEW_CELLS = 3_000  # beyond which factors beside spatial errors take minutes
_CANCELLING = 0.1  # minus rho times lambda, past which the two only undo each other
_STOP = {
    "serial correlation": "persistence is left in the errors, which biases any lag of the outcome",
    "spatial dependence": "these weights do not hold all the dependence, so show compare_weights()",
    "common shocks": "common shocks are left, so show how rho moves with factors=1, 2 and 3",
    "staggered treatment": "a staggered policy enters as one dummy, where it needs event()",
    "root near one": "the long-run impacts are fragile, so report the short-run ones",
}


class Step(dict[str, Any]):
    """Options for ``refit``, with the ``reason`` for them."""

    def __init__(self, options: dict[str, Any], reason: str) -> None:
        super().__init__(options)
        self.reason = reason


def next_step(model: Any, state: FitState) -> Step | None:
    """The first remedy that can be fitted. If there is none, a warning names what is left."""
    state.needing_linear("next_step()", "See check_assumptions().")
    adviser = _Adviser(model, state)
    stages = (
        adviser.effects,
        adviser.persistence,
        adviser.neighbours,
        adviser.factors,
        adviser.errors,
    )
    for step in (step for stage in stages for step in stage()):
        if adviser.trial(step) is not None:
            return step
    if adviser.flags:
        checks = assumptions_of(state)
        left = "; ".join(_STOP.get(name, f"{name}: {checks[name][3]}") for name in adviser.flags)
        warn(f"No further model is advised. Report this fit, and say what is in doubt: {left}.")
    return None


def _flags(state: FitState) -> list[str]:
    return [name for name, row in assumptions_of(state).items() if row[2]]


class _Adviser:
    """Each stage yields its remedies, the best first."""

    def __init__(self, model: Any, state: FitState) -> None:
        self._model, self._state, self._layout = model, state, state.layout
        self._call, self._live = call_of(state, "next_step()"), state.needing_data("next_step()")
        self._trials: dict[str, Any] = {}
        self.flags = _flags(state)

    def trial(self, options: dict[str, Any]) -> Any:
        """The fit with these options, or None if it was just undone, is refused or is unsound."""
        if any(self._call.was(name, value) for name, value in options.items()):
            return None
        # Whether a model is sound does not depend on its covariance.
        is_costly = self._state.record.cov_type in ("bootstrap", "spatial", "conley")
        return self._fit({"cov_type": "cluster", **options} if is_costly else options)

    def _fit(self, options: dict[str, Any]) -> Any:
        if (key := repr(options)) not in self._trials:
            with held_back(), np.errstate(all="ignore"):
                try:
                    res = refitted(self._model, self._call, options)
                except (ValueError, np.linalg.LinAlgError):
                    res = None
            self._trials[key] = res if res is not None and self._is_sound(res, options) else None
        return self._trials[key]

    def _is_sound(self, res: Any, options: dict[str, Any]) -> bool:
        state, spatial = res._state, res.params.reindex(["rho", "lambda"]).prod(skipna=False)
        record, bound = state.record, state.operator.bound
        weak = min((row[0] for row in (record.first_stage or {}).values()), default=np.inf) < 10
        unsound = not record.converged or state.ar_params(record.on_edge).any() or weak
        unsound |= (largest_root(state) or 0) >= 1 or spatial < -_CANCELLING * bound**2
        unsound |= not state.system().outcome.contains(state.system().values)
        return not unsound or options.keys() == {"cov_type"}

    def _is_found(self, name: str) -> bool:
        """Whether a departure is there, even if the covariance allows for it."""
        return name in self.flags or assumptions_of(self._state)[name][1] < _LEVEL

    def effects(self) -> Iterator[Step]:
        effects = self._layout.structure.effects
        entities = effects.absorbs_entities or remedies.checks_of(self._live).levels() < _LEVEL
        periods = bool(effects.period_df) or "time effects" in self.flags
        periods = periods or self._ratio_for_time_effects() < _LEVEL
        if effects.is_random:
            entities = periods or self._hausman() < _LEVEL
        if entities != effects.absorbs_entities or periods != bool(effects.period_df):
            reason = "The residuals hold effects of entities or of periods that the model lacks."
            name = "twoway" if entities and periods else "fixed" if entities else "time"
            yield Step({"effects": name}, reason)

    def _ratio_for_time_effects(self) -> float:
        """A spatial lag takes up most of a period's shock, which the residuals then hardly show."""
        effects, record = self._layout.structure.effects, self._state.record
        if effects.is_random or np.isnan(record.llf) or record.n_factors:
            return 1.0
        wider = self.trial({"effects": "twoway" if effects.entity_df else "time"})
        try:
            return 1.0 if wider is None else likelihood_ratio(wider._state, self._state).pvalue
        except ValueError:  # the two do not nest, as beside a trend
            return 1.0

    def _hausman(self) -> float:
        fixed = self.trial({"effects": "fixed"})
        try:
            return (
                1.0
                if fixed is None
                else hausman(fixed, self._model._results_from(self._state)).pvalue
            )
        except ValueError:  # as in a dynamic model
            return 1.0

    def persistence(self) -> Iterator[Step]:
        layout, n_periods = self._layout, self._live.design.sample.y.shape[1]
        root, changes = largest_root(self._state), self._differences()
        if root is not None or self._call.was("dynamic", False):
            if (root or 0) >= 1 and changes:
                reset = {"dynamic": False} if layout.n_initial else {}
                yield Step({**changes, **reset}, "The outcome is not stationary.")
            return
        is_positive = assumptions_of(self._state)["serial correlation"][0] > 0
        if not (self._is_found("serial correlation") and is_positive):
            return
        if n_periods < remedies.FEWEST_PERIODS or self._call.was("formula"):
            return
        found, dynamic = remedies.persistence_of(self._live), {"dynamic": "spacetime"}
        asked = self._state.call.fit if self._state.call else {}
        if found.is_short and asked.get("estimator") == "ml":  # which a refit would keep
            dynamic["estimator"] = "robust"
        has_root = found.slope > remedies.NEAR_UNIT_ROOT
        if found.is_dynamic and "dynamic" in self._model._options():
            yield Step(dynamic, "Last period's outcome explains the residuals' persistence.")
        if has_root and changes:
            yield Step(changes, "The errors have a root near one, so levels may be spurious.")

    def _differences(self) -> dict[str, Any]:
        """The options for the model in first differences, if its terms are plain enough."""
        layout, formula = self._layout, self._call.formula
        lagged = self._call.options.get("durbin", False)
        is_plain = isinstance(lagged, bool) and not (layout.varying or layout.has_instruments)
        if formula is None or not is_plain or differenced(layout.outcome) or layout.event:
            return {}
        left, _, right = formula.partition("~")
        terms = [term for term in summands(right) if term not in ("0", "1")]
        if not terms or any(len(layout.terms.get(term, [term])) > 1 for term in terms):
            return {}
        if len(terms) != len(layout.formulas["exog"].term_names):
            return {}
        written = " + ".join(f"diff({term.replace(':', ' * ')})" for term in terms)
        return {"formula": f"diff({left.strip()}) ~ {written}"}

    def neighbours(self) -> Iterator[Step]:
        call, layout = self._call, self._layout
        if call.was("durbin", False) or call.was("spatial_error", False):
            return
        if not ("spatial dependence" in self.flags or self._durbin_pvalue < _LEVEL):
            return
        terms: list[dict[str, Any]] = [] if layout.has_durbin else [{"durbin": True}]
        has_shocks = layout.structure.factors or ("common shocks" in self.flags and self._count)
        option = "spatial_error" if "spatial_error" in self._model._options() else "spatial"
        is_slow = has_shocks and layout.nobs > _FEW_CELLS
        if option in self._model._options() and not (
            layout.structure.errors.spatial_names or is_slow
        ):
            terms += [{**one, option: True} for one in ({}, *terms)]
        fits = [(res.aic, k) for k, one in enumerate(terms) if (res := self.trial(one)) is not None]
        if np.isnan(self._state.record.llf):  # no criterion, so by what is left
            fits = [
                ("spatial dependence" in _flags(self.trial(terms[k])._state), k) for _, k in fits
            ]
            fits = [(bad + (k == 0 and self._durbin_pvalue >= _LEVEL) / 2, k) for bad, k in fits]
        for _, k in sorted(fits):
            yield Step(terms[k], "The neighbours' regressors or errors matter too.")

    @cached_property
    def _durbin_pvalue(self) -> float:
        if self._layout.has_durbin:
            return 1.0
        res = self._fit({"durbin": True, "cov_type": "cluster"})
        lags = [] if res is None else [bool(lagged) for _, lagged in res._state.layout.exog]
        if not any(lags):
            return 1.0
        return float(res.wald_test(np.eye(len(res.params))[np.flatnonzero(lags)]).pvalue)

    @cached_property
    def _count(self) -> int:
        return remedies.advised_factors(self._live)

    def factors(self) -> Iterator[Step]:
        structure = self._layout.structure
        is_slow = structure.errors.names and self._layout.nobs > _FEW_CELLS
        if "common shocks" in self.flags and not (structure.factors or is_slow):
            for count in range(self._count, 0, -1):
                yield Step({"factors": count}, "Common shocks hit the entities unequally.")

    def errors(self) -> Iterator[Step]:
        record, flags = self._state.record, set(self.flags)
        doubted = flags & {*ABOUT_ERRORS, "few clusters", "few periods"}
        covariance = {"cov_type": "spatial"} if doubted and record.cov_type != "spatial" else {}
        if self._state.estimator_class.is_likelihood:
            if self._layout.n_initial and "serial correlation" in flags:
                reason = (
                    "Serial correlation biases the lag of the outcome, which needs instruments."
                )
                yield Step({"estimator": "iv", **covariance}, reason)
            if (
                flags & {"variances follow the weights", "short dynamic panel"}
                and WEAK_RHO not in flags
            ):
                yield Step({"estimator": "robust", **covariance}, "The likelihood is biased here.")
        if covariance:
            reason = "The errors are correlated or unequal in ways that the covariance ignores."
            yield Step(covariance, reason)
            if record.cov_type != "cluster":
                yield Step({"cov_type": "cluster"}, reason)
