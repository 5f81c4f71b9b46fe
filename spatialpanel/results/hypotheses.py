"""The tests that a fitted model offers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import listing, warn
from spatialpanel.estimation.selection import of_preset_size
from spatialpanel.inference.diagnostics import constancy_test, residual_tests
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.results.curves import by_values, chosen_terms
from spatialpanel.results.state import FitState


def constancy(
    state: FitState, terms: Any, reps: int, rng: Any, n_jobs: int | None, progress: bool
) -> HypothesisTest:
    """Whether the named curves are flat."""
    by_values(state)
    names = state.layout.varying_names
    terms = chosen_terms(names, terms)
    full = state.live("test_constancy()").estimator
    held = np.isin(names, terms)
    smoother = state.record.smoother
    if held.all() and state.record.rule and smoother is not None:
        # A size chosen to fit these very wiggles would reject too often.
        full = of_preset_size(full, smoother)
    method = state.record.cov_options.get("clusters", "wild")
    statistic, pvalue, draws = constancy_test(full, held, method, reps, rng, n_jobs, progress)
    kind = "wild" if isinstance(method, str) else "wild cluster"
    failed = f", {draws.n_failed} more failed" * bool(draws.n_failed)
    return HypothesisTest(
        "Likelihood ratio test of constant coefficients",
        f"the coefficients of {', '.join(terms)} do not vary with {state.layout.by}",
        statistic,
        pvalue,
        None,
        f"{kind} bootstrap, {reps - draws.n_failed} draws{failed}",
    )


def residual_table(
    state: FitState, reps: int, rng: Any, n_jobs: int | None, progress: bool
) -> pd.DataFrame:
    """Rows by test."""
    engine, periods = state.live("test_residuals()"), state.layout.periods
    consecutive = np.diff(periods.positions[state.layout.first :]) < 1.02 * periods.step
    found = residual_tests(
        engine.estimator, engine.estimate, consecutive, reps, rng, n_jobs, progress
    )
    index = pd.Index(["Moran's I", "Pesaran's CD", "serial correlation"], name="test")
    return pd.DataFrame(dict(zip(("statistic", "expected", "pvalue"), found)), index)


def require_same_outcome(one: FitState, other: FitState) -> None:
    """Refuse two fits to different data."""
    sums = [state.record.likelihood_basis[-2:] for state in (one, other)]
    if one.layout.nobs != other.layout.nobs or not np.allclose(
        sums[0], sums[1], rtol=1e-10, atol=0
    ):
        raise ValueError(
            f"The two fits have different outcomes or rows ({one.layout.nobs:,} and "
            f"{other.layout.nobs:,} observations), so they cannot be compared."
        )


def likelihood_ratio(full: FitState, restricted: FitState) -> HypothesisTest:
    """The likelihood ratio test between nested fits."""
    require_same_outcome(full, restricted)
    if not np.allclose(full.record.likelihood_basis[:3], restricted.record.likelihood_basis[:3]):
        raise ValueError(
            "These likelihoods do not compare, because they transform the data differently. Give "
            "both fits the same fixed effects and treatment of gaps, and bias_correction=True."
        )
    has = {*full.layout.param_names, *full.layout.varying_names}
    has |= {"sigma2_entity"} if full.layout.scale else set()
    extra = [name for name in restricted.layout.param_names if name not in has]
    extra += [
        name for name in restricted.layout.varying_names if name not in full.layout.varying_names
    ]
    sizes = [len(state.record.params) + state.record.df_curves for state in (full, restricted)]
    df = sizes[0] - sizes[1]
    if extra or df <= 0:
        cause = f"it alone has {listing(extra)}" if extra else "it has no fewer parameters"
        raise ValueError(f"The restricted model is not nested in this one: {cause}.")
    if full.record.rule and full.layout.varying != restricted.layout.varying:
        warn("The curves' size was chosen from the data, so prefer test_constancy() to this test.")
    statistic = 2 * (full.record.llf_max - restricted.record.llf_max)
    pvalue, method = stats.chi2.sf(statistic, df), "chi-squared"
    if full.layout.structure.random and not restricted.layout.structure.random:
        # A variance of zero is on the boundary, where half of the estimates pile up.
        pvalue = (pvalue + (stats.chi2.sf(statistic, df - 1) if df > 1 else statistic <= 1e-8)) / 2
        method = "mixture of chi-squared"
    null = "the restricted model holds"
    return HypothesisTest("Likelihood ratio test", null, statistic, float(pvalue), df, method)
