"""The tables and tests of a fit by instruments."""

from typing import cast

import pandas as pd
from scipy import stats

from spatialpanel.estimators.iv import instrument_tests
from spatialpanel.estimators.iv.estimator import InstrumentalVariables
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest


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


def _test(state: FitState, name: str, null: str, statistic: float, df: int) -> HypothesisTest:
    options = state.record.estimator_options
    allows = "one variance" if options["identical"] else "unequal variances"
    if not options["identical"] and (
        options["clusters"] is not None or options["maxlags"] is not None
    ):
        allows = "clusters" if options["maxlags"] is None else "dependence within periods"
    pvalue = float(stats.chi2.sf(statistic, df))
    return HypothesisTest(name, null, statistic, pvalue, df, f"chi-squared, for {allows}")


def overidentification(state: FitState) -> HypothesisTest:
    """Hansen's test."""
    found = instrument_tests.overidentification(_estimator(state, "test_overidentification()"))
    return _test(state, "Hansen's test", "all the instruments are valid", *found)


def exogeneity(state: FitState) -> HypothesisTest:
    """Durbin, Wu and Hausman's test."""
    found = instrument_tests.exogeneity(_estimator(state, "test_exogeneity()"))
    null = f"{', '.join(state.layout.endogenous)} could be taken as exogenous"
    return _test(state, "Durbin-Wu-Hausman test", null, *found)
