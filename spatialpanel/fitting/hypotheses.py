"""The bootstrap tests that a fitted model offers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.fitting.grids import chosen_curves
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.constancy import constancy_test
from spatialpanel.inference.diagnostics import residual_tests
from spatialpanel.inference.hypothesis import HypothesisTest


def constancy(
    state: FitState, terms: Any, reps: int, rng: Any, n_jobs: int | None, progress: bool
) -> HypothesisTest:
    """Whether the named curves are flat."""
    layout, chosen = state.layout, chosen_curves(state, terms)
    live, held = state.needing_data("test_constancy()"), np.isin(range(len(layout.varying)), chosen)
    full = live.smoother.for_testing(live.estimator, held, bool(state.record.rule))
    terms, indices = ([items[k] for k in chosen] for items in (layout.varying_names, layout.by))
    method = state.record.cov_options.get("clusters", "wild")
    statistic, pvalue, draws = constancy_test(full, held, method, reps, rng, n_jobs, progress)
    kind = "wild" if isinstance(method, str) else "wild cluster"
    failed = f", {draws.n_failed} more failed" * bool(draws.n_failed)
    return HypothesisTest(
        f"{'Distance' if state.record.estimator == 'iv' else 'Likelihood ratio'} test of "
        "constant coefficients",
        f"the coefficients of {', '.join(terms)} do not vary with "
        f"{', '.join(dict.fromkeys(indices))}",
        statistic,
        pvalue,
        None,
        f"{kind} bootstrap, {reps - draws.n_failed} draws{failed}",
    )


def residual_table(
    state: FitState, reps: int, rng: Any, n_jobs: int | None, progress: bool
) -> pd.DataFrame:
    """Rows by test."""
    live, periods = state.needing_data("test_residuals()"), state.layout.periods
    consecutive = np.diff(periods.positions[state.layout.first :]) < 1.02 * periods.step
    found = residual_tests(live.estimator, live.estimate, consecutive, reps, rng, n_jobs, progress)
    index = pd.Index(["Moran's I", "Pesaran's CD", "serial correlation"], name="test")
    return pd.DataFrame(dict(zip(("statistic", "expected", "pvalue"), found)), index)
