"""The tables and tests of a fit by instruments."""

from typing import TypeVar, cast

import pandas as pd
from scipy import stats

from spatialpanel._checks import check_count
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.gmm.panel_gmm import PanelGMM
from spatialpanel.estimators.iv import instrument_tests
from spatialpanel.estimators.iv.first_stage import WEAK
from spatialpanel.estimators.iv.instrumental_variables import InstrumentalVariables
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest, wald_statistic

E = TypeVar("E", bound=Estimator)


def _require(state: FitState, kind: type[Estimator], purpose: str) -> None:
    if not issubclass(state.estimator_class, kind):
        written = "sp.GMM()" if kind is PanelGMM else repr(kind.key)
        raise ValueError(f"{purpose} needs a fit with estimator={written}.")


def _estimator(state: FitState, kind: type[E], purpose: str) -> E:
    state.needing_linear(purpose, "It belongs to the model of the mean, such as SpatialLag.")
    _require(state, kind, purpose)
    return cast(E, state.needing_data(purpose).estimator)


def first_stage_frame(state: FitState) -> pd.DataFrame:
    """Rows by instrumented column."""
    _require(state, InstrumentalVariables, "first_stage()")
    rows = state.record.first_stage or {}
    index = pd.Index(list(rows), name="column")
    frame = pd.DataFrame(list(rows.values()), index, ["statistic", "df", "pvalue", "partial_r2"])
    return frame.assign(weak=frame["statistic"] < WEAK)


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


def serial_correlation(state: FitState, order: int) -> HypothesisTest:
    """Arellano and Bond's test."""
    check_count("order", order, 1)
    statistic = _estimator(
        state, PanelGMM, "test_serial_correlation()"
    ).solution.serial_correlation(order)
    null = f"the differenced errors have no autocorrelation of order {order}"
    pvalue = float(2 * stats.norm.sf(abs(statistic)))
    return HypothesisTest("Arellano-Bond test", null, statistic, pvalue, None, "normal")


def overidentification(state: FitState, levels: bool = False) -> HypothesisTest:
    """Hansen's test, or its difference for the level moments of system GMM."""
    if levels or issubclass(state.estimator_class, PanelGMM):
        solution = _estimator(
            state, PanelGMM, f"test_overidentification({'levels=True' if levels else ''})"
        ).solution
        statistic, df = solution.difference_in_hansen() if levels else solution.hansen()
        name, which = (
            ("Difference-in-Hansen test", "the level") if levels else ("Hansen's test", "all the")
        )
        pvalue, null = float(stats.chi2.sf(statistic, df)), f"{which} instruments are valid"
        return HypothesisTest(name, null, statistic, pvalue, df, "chi-squared, for clusters")
    found = instrument_tests.overidentification(
        _estimator(state, InstrumentalVariables, "test_overidentification()")
    )
    return _test(state, "Hansen's test", "all the instruments are valid", found)


def exogeneity(state: FitState) -> HypothesisTest:
    """Durbin, Wu and Hausman's test."""
    found = instrument_tests.exogeneity(
        _estimator(state, InstrumentalVariables, "test_exogeneity()")
    )
    null = f"{', '.join(state.layout.endogenous)} could be taken as exogenous"
    return _test(state, "Durbin-Wu-Hausman test", null, found)
