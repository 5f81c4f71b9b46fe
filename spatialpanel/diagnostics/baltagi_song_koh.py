"""Baltagi, Song and Koh's (2003) tests for random effects and for spatial errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, stats

from spatialpanel._checks import Array
from spatialpanel.diagnostics.effects_tests import bonferroni, entity_effects_pvalue
from spatialpanel.fitting.state import FitState

Row = tuple[float, float, float]  # the statistic, the p-value and the df
Fit = Callable[[str, bool], Any]  # from the effects, and whether the errors are spatial, to a fit


def bsk_tests(fit: Fit, persistence: bool) -> dict[str, tuple[Callable[[], Row], str]]:
    """For each row, the test and its null. A test of a variance is one-sided.

    With ``persistence`` the statistics stay, and their p-values allow for errors that persist.
    """

    def marginal() -> tuple[float, float]:
        errors, w = _errors(fit("pooled", False)._state)
        (n_entities, n_periods), size = errors.shape, np.vdot(errors, errors)
        between = np.square(errors.sum(axis=1)).sum() / size - 1
        effects = between * (errors.size / (2 * (n_periods - 1))) ** 0.5
        return effects, np.vdot(errors, w @ errors) / size * n_entities * (
            n_periods / _links(w)
        ) ** 0.5

    def effects_row(statistic: float, without: FitState) -> Row:
        if persistence:
            return statistic, entity_effects_pvalue(without.needing_data("These tests")), np.nan
        return statistic, stats.norm.sf(statistic), np.nan

    def spatial_row(statistic: float, errors: Array, w: sparse.csr_array) -> Row:
        standardised = _by_pairs(errors, w) if persistence else statistic
        return statistic, 2 * stats.norm.sf(abs(standardised)), np.nan

    def effects() -> Row:
        return effects_row(marginal()[0], fit("pooled", False)._state)

    def spatial() -> Row:
        return spatial_row(marginal()[1], *_errors(fit("pooled", False)._state))

    def effects_given_spatial() -> Row:
        state = fit("pooled", True)._state
        return effects_row(_effects_given_spatial(state), state)

    def joint() -> Row:
        statistic = float(np.square(marginal()).sum())
        if persistence:
            return statistic, bonferroni([effects()[1], spatial()[1]]), 2
        return statistic, stats.chi2.sf(statistic, 2), 2

    return {
        "BSK joint": (joint, "no random effects and no spatial error"),
        "BSK random effects": (
            effects,
            "no random effects, without a spatial error",
        ),
        "BSK spatial error": (
            spatial,
            "no spatial error, without random effects",
        ),
        "BSK conditional random effects": (
            effects_given_spatial,
            "no random effects, whatever the spatial error",
        ),
        "BSK conditional spatial error": (
            lambda: spatial_row(*_spatial_given_effects(fit("random", False)._state)),
            "no spatial error, whatever the random effects",
        ),
    }


def _by_pairs(errors: Array, w: sparse.csr_array) -> float:
    """The score e'We over its deviation, in which each pair of entities has its own variance."""
    pairs = sparse.coo_array(sparse.triu(w + w.T, 1))
    terms = pairs.data * sum(period[pairs.row] * period[pairs.col] for period in errors.T)
    return float(terms.sum() / np.linalg.norm(terms))


def _links(w: sparse.csr_array) -> float:
    return float((w * (w + w.T)).sum())


def _errors(state: FitState) -> tuple[Array, sparse.csr_array]:
    """The composite errors (N, T), and the weights."""
    live = state.needing_data("These tests")
    sample = live.design.sample
    if not (sample.observed.all() and sample.w.is_constant):
        raise ValueError(
            "Baltagi, Song and Koh's tests need a complete panel and constant weights."
        )
    return live.scores.residuals.errors, sample.w.period(0).sparse


def _spatial_given_effects(state: FitState) -> tuple[float, Array, sparse.csr_array]:
    """The statistic, the errors (N, T) whose spatial products it sums, and the weights."""
    (errors, w), (effect, own) = _errors(state), state.record.params[-2:]
    n_periods, means = errors.shape[1], errors.mean(axis=1, keepdims=True)
    share = own / (own + n_periods * effect)
    weighted = errors - (1 - share) * means
    score = np.vdot(weighted, w @ weighted) / own
    return float(score / ((n_periods - 1 + share**2) * _links(w)) ** 0.5), weighted, w


def _effects_given_spatial(state: FitState) -> float:
    (errors, w), (value, sigma2) = _errors(state), state.record.params[-2:]
    n_periods, whitening = errors.shape[1], sparse.eye_array(len(errors)) - value * w
    precision = whitening.T @ whitening
    trace = precision.diagonal().sum()
    score = np.square(precision @ errors.sum(axis=1)).sum() / sigma2 - n_periods * trace
    # Its covariances with the scores of lambda and sigma2, and its variance, times 2 sigma2 or its
    # square.
    shared = n_periods * np.array([2 * (w * whitening).sum(), trace / sigma2])
    others = state.needing_data("These tests").scores.data_information[-2:, -2:]
    variance = 2 * n_periods**2 * (precision * precision).sum() - shared @ np.linalg.solve(
        others, shared
    )
    return float(score / variance**0.5)
