"""The bootstrap tests that a fitted model offers."""

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._types import Seed
from spatialpanel.curves.smoothers.constancy import constancy_test
from spatialpanel.curves.tables.frames import flatness_test
from spatialpanel.curves.tables.grids import chosen_curves
from spatialpanel.curves.tables.regimes import threshold_tests
from spatialpanel.diagnostics.residual_bootstrap import residual_tests
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import (
    HypothesisTest,
    wald_method,
    wald_pvalue,
)


def constancy(
    state: FitState, terms: Any, reps: int, rng: Seed, n_jobs: int | None, progress: bool
) -> HypothesisTest:
    """Whether the named curves are flat."""
    named = [terms] if isinstance(terms, str) else list(terms or ())
    if state.layout.rho is not None and (
        "rho" in named or (terms is None and not state.layout.varying)
    ):
        if len(named) > 1:
            raise ValueError("rho has a test of its own. Ask for it apart: test_constancy('rho').")
        return _constant_rho(state)
    layout = state.layout
    chosen = [k for k in chosen_curves(state, terms) if k < len(layout.varying)]
    terms, indices = ([items[k] for k in chosen] for items in (layout.varying_names, layout.by))
    along = ", ".join(dict.fromkeys(indices))
    null = f"the coefficients of {', '.join(terms)} do not vary with {along}"
    if state.record.rule and state.record.smoother and state.record.smoother.has_steps:
        if len(chosen) < len(layout.varying):
            raise ValueError(
                "The terms share their thresholds, so they can only be tested together."
            )
        statistic, pvalue, _ = threshold_tests(state, reps, rng, 1).iloc[0]
        return HypothesisTest(
            "Hansen's test of a threshold",
            null,
            statistic,
            pvalue,
            None,
            f"bootstrap, {reps} draws",
        )
    # No bootstrap here would keep spatial correlation, or could draw a nonlinear response.
    if state.covariance_class.allows_spatial_correlation or not layout.structure.response.is_linear:
        statistic, pvalue, df = flatness_test(state, chosen)
        law = wald_method(state.record.cov_df)
        return HypothesisTest(
            "Wald test of constant coefficients", null, statistic, pvalue, df, law
        )
    live, held = state.needing_data("test_constancy()"), np.isin(range(len(layout.varying)), chosen)
    full = live.smoother.for_testing(live.estimator, held, bool(state.record.rule))
    method = state.record.cov_options.get("clusters", "wild")
    statistic, pvalue, draws = constancy_test(
        full, held, layout.smooth_terms, method, reps, rng, n_jobs, progress
    )
    kind = "wild" if isinstance(method, str) else "wild cluster"
    failed = f", {draws.n_failed} more failed" if draws.n_failed else ""
    return HypothesisTest(
        f"{'Distance' if np.isnan(state.record.llf) else 'Likelihood ratio'} test of "
        "constant coefficients",
        null,
        statistic,
        pvalue,
        None,
        f"{kind} bootstrap, {reps - draws.n_failed} draws{failed}",
    )


def _constant_rho(state: FitState) -> HypothesisTest:
    """A Wald test under the fit's own covariance, which needs no draws."""
    layout, record = state.layout, state.record
    assert layout.rho is not None
    error_df = record.cov_df or np.inf
    if not layout.rho.curves:
        start = layout.parameters.span("outcome").start
        own = slice(start, start + len(layout.rho.names))
        if record.on_edge[own].any():
            raise ValueError("A rho is on the edge of its space, and so has no error to test with.")
        contrasts = np.diff(np.eye(len(record.params))[own], axis=0)
        statistic, df = state.wald(contrasts, contrasts @ record.params)
        pvalue, df = wald_pvalue(statistic, df, error_df), float(df)
    else:
        statistic, pvalue, df = flatness_test(state, [len(layout.varying)])
    method = wald_method(error_df)
    null = f"rho does not vary with {layout.rho.name}"
    return HypothesisTest("Wald test of a constant rho", null, statistic, float(pvalue), df, method)


def residual_table(
    state: FitState, reps: int, rng: Seed, n_jobs: int | None, progress: bool
) -> pd.DataFrame:
    """Rows by test."""
    state.needing_linear("test_residuals()", "Use check_assumptions(), or cd_test().")
    live, periods = state.needing_data("test_residuals()"), state.layout.periods
    consecutive = periods.consecutive[state.layout.n_initial :]
    found = residual_tests(live.estimator, live.estimate, consecutive, reps, rng, n_jobs, progress)
    index = pd.Index(["Moran's I", "Pesaran's CD", "serial correlation"], name="test")
    return pd.DataFrame(dict(zip(("statistic", "expected", "pvalue"), found)), index)
