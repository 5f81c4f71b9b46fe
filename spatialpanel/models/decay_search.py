"""Estimate a rate of decay: scan it, and then move it until the linearised model leaves it be."""

from __future__ import annotations

import gc
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from spatialpanel._progress import counted
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.m_estimator.adjusted_scores import MEstimator, NoRoot
from spatialpanel.estimators.qml.nickell_bias import OutsideSpace
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import GAP
from spatialpanel.fitting.recording import record_of
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import wald_pvalue
from spatialpanel.models.default_estimator import known_bias
from spatialpanel.models.request import Request
from spatialpanel.panel.decay import at_rate, linearised, start_of
from spatialpanel.panel.design import Design
from spatialpanel.panel.written_lags import has_lags
from spatialpanel.parts.decay_filter import Anchor
from spatialpanel.parts.lag_filter import LagFilter
from spatialpanel.parts.no_filter import NoFilter
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.random_effects import LocationScaleEffects

LEVEL = 0.05  # of the test of no spillover, without which the rate is held
_MOST_STEPS, _LONGEST_STEP = 25, 0.7  # in the rate's logarithm
_LARGE = 1000  # entities
_JUMP = 0.01  # a step that is left where the search has closed in, which is then no root
_UNIDENTIFIED = (
    "The data show no spillover at any rate of decay (p = {pvalue:.2g}), so the rate is not "
    "identified. It is held at {rate:.3g}, and the other errors take it as known."
)
_AT_END = (
    "The rate of decay runs to the end of its range, {rate:.3g}, where {what}. It is held there, "
    "and the other errors take it as known."
)
_ENDS = "distance hardly matters", "only the nearest neighbours matter"


def refuse_for_decay(design: Design, smoother: Smoother | None) -> None:
    """Raise for what has no derivative in the rate here."""
    layout, structure = design.layout, design.layout.structure
    if type(structure.outcome) not in (LagFilter, NoFilter, OutcomeFilter) or layout.other_weights:
        what = "MESS, heterogeneous=True, rho_by= or further weights"
    elif not structure.response.is_linear or isinstance(structure.effects, LocationScaleEffects):
        what = "a count, 0/1 or quantile model"
    else:
        refusals = {
            "instruments": layout.has_instruments,
            "factors=": structure.factors,
            "weights=": layout.weighted_by,
            "event()": layout.event,
            "serial=True": structure.errors.needs_consecutive,
            "LocalLinear or Threshold": smoother
            and (smoother.has_steps or not smoother.is_parametric),
            "the Durbin lag of a varying term": any(lagged for _, lagged in layout.varying),
            "random effects in a dynamic model": structure.effects.is_random and has_lags(design),
        }
        what = next((name for name, applies in refusals.items() if applies), "")
    if what:
        raise ValueError(
            f"w=Decay(...) is not available with {what}. Estimate the rate without that, and pass "
            "that fit's fitted_weights."
        )
    if not layout.spillovers.any():
        raise ValueError("w=Decay(...) needs a term that the weights enter, as with durbin=True.")


class DecaySearch:
    """The fit of a ``request`` whose design has a decay."""

    def __init__(self, request: Request) -> None:
        assert request.design.layout.decay is not None
        self._request, self._decay = request, request.design.layout.decay
        self._options = replace(request.options, start_params=None)
        self._test = np.nan, np.nan
        # Chosen smoothness and probed traces are too rough for a closer search.
        self._tolerance = 1e-7 if request.smoother is None else 1e-4

    def _plain(self, rate: float) -> Design:
        if len(self._request.design.sample.y) > _LARGE:
            gc.collect()  # the last rate's matrices lie in cycles, with all their factorisations
        return at_rate(self._request.design, rate)

    def _likelihood(self, design: Design) -> LiveFit:
        return LiveFit(design, self._request.smoother, self._options)

    def fit(self, estimator: Any, settings: dict[str, Any]) -> LiveFit:
        """``estimator`` and ``settings`` are as for ``Request.fit``."""

        def asked(design: Design) -> LiveFit:
            return replace(self._request, design=design).fit(estimator, settings)

        if self._options.cov_type == "oim":
            raise ValueError("cov_type='oim' is not available with w=Decay(...). Use 'nonrobust'.")
        start, decay = self._scan(), self._decay
        if self._test[1] > LEVEL:
            note = _UNIDENTIFIED.format(pvalue=self._test[1], rate=start_of(decay))
            return asked(self._held(start_of(decay), note))
        rate, converged = self._root(self._move_of_peak, start, self._tolerance)
        if rate not in decay._range:
            self._latest = asked(self._design)
            if abs(self._latest.estimate.outcome[-1]) > 10 * self._tolerance * rate:
                rate, converged = self._adjusted(rate, converged, estimator)
        if rate in decay._range:
            note = _AT_END.format(rate=rate, what=_ENDS[decay._range.index(rate)])
            return asked(self._held(rate, note))
        self._latest.rest_at_anchor(converged)
        return self._latest

    def _adjusted(self, rate: float, converged: bool, estimator: Any) -> tuple[float, bool]:
        """From the likelihood's rate to the estimator's. A default may have to do without."""
        try:
            return self._root(self._move, rate, 10 * self._tolerance)
        except NoRoot:
            self._latest = self._likelihood(self._design)
            if type(estimator) is str or has_lags(self._design) or known_bias(self._latest):
                raise
        self._latest.choice = {GAP: "unknown, since the M-estimator has no root"}
        return rate, converged

    def _held(self, rate: float, note: str) -> Design:
        anchor = Anchor(rate, held=note, no_spillover=self._test)
        return linearised(self._plain(rate), self._decay, anchor)

    def _scan(self) -> float:
        """The best of a few rates. Simes's (1986) rule joins their tests of no spillover."""
        heights, tests = [], []
        for rate in counted(self._decay._rates, len(self._decay._rates), "rate"):
            live = self._likelihood(self._plain(rate))
            with suppress(NoRoot):
                try:
                    tests.append(_no_spillover(live))
                except OutsideSpace:
                    tests.append(_no_spillover(live.by(MEstimator.key)))
            heights.append(live.selection.estimator.maximum.llf)
        if found := sorted((one for one in tests if np.isfinite(one[1])), key=lambda one: one[1]):
            pvalues = np.array([pvalue for _, pvalue in found])
            self._test = (
                found[0][0],
                float((pvalues * len(found) / np.arange(1, len(found) + 1)).min()),
            )
        return float(self._decay._rates[np.argmax(heights)])

    def _around(self, plain: Design, rate: float, estimator: Estimator, at: Estimate) -> Design:
        """The design that is linear around ``plain``, whose rate and estimate these are."""
        structure, bound = plain.layout.structure, 0.999 * plain.sample.w.bound
        lags = (
            estimator.structure.dynamics.weights @ at.coefs[estimator.parameters.span("dynamics")]
        )
        anchor = Anchor(
            rate,
            rho=float(np.minimum(at.outcome[0], bound)) if structure.outcome.names else 0.0,
            spatial=float(np.minimum(at.theta[0], bound)) if structure.errors.spatial else 0.0,
            lags=tuple(map(tuple, lags.tolist())),
            theta=tuple(at.theta.tolist()),
            no_spillover=self._test,
        )
        errors = estimator.residuals(at).errors if anchor.spatial else None
        return linearised(plain, self._decay, anchor, at.coefs, errors)

    def _move_of_peak(self, rate: float) -> float:
        """The linearised likelihood's step from this rate, which is zero at the profile's peak."""
        plain = self._plain(rate)
        self._design = self._around(plain, rate, *_peak(self._likelihood(plain)))
        return float(_peak(self._likelihood(self._design))[1].outcome[-1])

    def _move(self, rate: float) -> float:
        """The same for the estimator that was asked for or chosen, with its corrections."""
        plain, last = self._plain(rate), self._latest
        is_adjusted = plain.layout.structure.is_spatial or has_lags(plain)
        own = LiveFit(plain, last.asked, last.options if is_adjusted else self._options)
        design = self._around(plain, rate, own.estimator, own.estimate)
        self._latest = LiveFit(design, last.asked, last.options)
        self._latest.choice = last.choice
        return float(self._latest.estimate.outcome[-1])

    def _root(
        self, move: Callable[[float], float], rate: float, tolerance: float
    ) -> tuple[float, bool]:
        """The last rate that was tried, and whether it stays. The secant method, in logarithms."""
        ends, below, above, last = self._decay._range, 0.0, np.inf, None
        for remaining in reversed(range(_MOST_STEPS)):
            own = step = move(rate) / rate
            below, above = (rate, above) if own > 0 else (below, rate)
            stays = abs(own) < tolerance or above < below * (1 + tolerance)
            if stays or rate == ends[own > 0] or not remaining:
                break
            if last is not None:
                fall = (last[1] - own) / np.log(rate / last[0])
                step = own / fall if fall > 0 else np.copysign(_LONGEST_STEP, own)
            last, rate = (rate, own), rate * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
            rate = float(np.clip(rate if below < rate < above else (below * above) ** 0.5, *ends))
        return rate, bool(stays and abs(own) < _JUMP)


def _peak(live: LiveFit) -> tuple[Estimator, Estimate]:
    """The likelihood's maximum, before any correction."""
    estimator = cast(QuasiLikelihood, live.selection.estimator)
    return estimator, estimator.maximise(live.selection.start, live.options.maxiter)


def _no_spillover(live: LiveFit) -> tuple[float, float]:
    """Wald's statistic and its p-value, at one rate. An estimate on its edge has none."""
    state = FitState(live.design.layout, record_of(live, "", warns=False), live)
    marks = state.layout.spillovers
    if state.record.on_edge[marks].any():
        return np.nan, np.nan
    rows = np.eye(len(marks))[marks]
    statistic, df = state.wald(rows, state.record.params[marks])
    return float(statistic), wald_pvalue(statistic, df, cast(Any, state.param_df(rows, True)))
