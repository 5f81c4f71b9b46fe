"""The tables and tests of a fit by instruments."""

from typing import cast

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, check_count
from spatialpanel.diagnostics.residual_checks import ResidualChecks
from spatialpanel.estimators.gmm.panel_gmm import PanelGMM
from spatialpanel.estimators.iv import instrument_tests
from spatialpanel.estimators.iv.instrumental_variables import InstrumentalVariables
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest, wald_statistic
from spatialpanel.numerics.derivatives import first_derivatives


def _require_instruments(state: FitState, purpose: str) -> None:
    if state.record.estimator != "iv":
        raise ValueError(f"{purpose} needs a fit with estimator='iv'.")


def _estimator(state: FitState, purpose: str) -> InstrumentalVariables:
    _require_instruments(state, purpose)
    return cast(InstrumentalVariables, state.needing_data(purpose).estimator)


def first_stage_frame(state: FitState) -> pd.DataFrame:
    """Rows by instrumented column."""
    _require_instruments(state, "first_stage()")
    rows = state.record.first_stage or {}
    index = pd.Index(list(rows), name="column")
    columns = ["statistic", "df", "pvalue", "partial_r2"]
    frame = pd.DataFrame(list(rows.values()), index, columns)
    return frame.assign(weak=frame["statistic"] < instrument_tests.WEAK)


def _test(
    state: FitState, name: str, null: str, moments: instrument_tests.Moments
) -> HypothesisTest:
    statistic, df = wald_statistic(moments.values, moments.cov, moments.working)
    options = state.record.estimator_options
    allows = "one variance" if options["identical"] else "unequal variances"
    if not options["identical"] and (
        options["clusters"] is not None or options["maxlags"] is not None
    ):
        allows = "clusters" if options["maxlags"] is None else "dependence within periods"
    pvalue = float(stats.chi2.sf(statistic, df))
    return HypothesisTest(name, null, statistic, pvalue, df, f"chi-squared, for {allows}")


def _gmm(state: FitState, purpose: str) -> PanelGMM:
    if state.record.estimator != "gmm":
        raise ValueError(f"{purpose} needs a fit with estimator=sp.GMM().")
    return cast(PanelGMM, state.needing_data(purpose).estimator)


def serial_correlation(state: FitState, order: int) -> HypothesisTest:
    """Arellano and Bond's test."""
    check_count("order", order, 1)
    statistic = _gmm(state, "test_serial_correlation()").solution.serial_correlation(order)
    null = f"the differenced errors have no autocorrelation of order {order}"
    pvalue = float(2 * stats.norm.sf(abs(statistic)))
    return HypothesisTest("Arellano-Bond test", null, statistic, pvalue, None, "normal")


def moran_after_gmm(state: FitState, live: LiveFit) -> tuple[float, float]:
    """Moran's z and its p-value. They allow for the error of rho, which the residuals also hold."""
    estimator, errors = cast(PanelGMM, live.estimator), live.scores.residuals.errors
    sample, columns = estimator.sample, estimator.fixed.remove(estimator.columns)

    def moran(move: Array) -> float:
        return ResidualChecks(errors - columns @ move, sample.observed, True).moran(sample.w)[0]

    cov, zero = state.record.cov[:-1, :-1], np.zeros(columns.shape[2])
    slopes = first_derivatives(
        lambda move: np.array(moran(move)), zero, 1e-3 * cov.diagonal() ** 0.5
    )
    statistic = moran(zero) / float(1 + slopes @ cov @ slopes) ** 0.5
    return statistic, float(2 * stats.norm.sf(abs(statistic)))


def overidentification(state: FitState, levels: bool = False) -> HypothesisTest:
    """Hansen's test, or its difference for the level moments of system GMM."""
    if levels or state.record.estimator == "gmm":
        solution = _gmm(state, f"test_overidentification({'levels=True' * levels})").solution
        statistic, df = solution.difference_in_hansen() if levels else solution.hansen()
        name, which = (
            ("Difference-in-Hansen test", "the level") if levels else ("Hansen's test", "all the")
        )
        pvalue, null = float(stats.chi2.sf(statistic, df)), f"{which} instruments are valid"
        return HypothesisTest(name, null, statistic, pvalue, df, "chi-squared, for clusters")
    found = instrument_tests.overidentification(_estimator(state, "test_overidentification()"))
    return _test(state, "Hansen's test", "all the instruments are valid", found)


def exogeneity(state: FitState) -> HypothesisTest:
    """Durbin, Wu and Hausman's test."""
    found = instrument_tests.exogeneity(_estimator(state, "test_exogeneity()"))
    null = f"{', '.join(state.layout.endogenous)} could be taken as exogenous"
    return _test(state, "Durbin-Wu-Hausman test", null, found)
