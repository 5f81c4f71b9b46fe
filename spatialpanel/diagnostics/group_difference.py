"""The test that fits to separate groups of rows have the same parameters."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, cast

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array, listing, plain, suggestion
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.covariance import ClusterCovariance, GroupedCovariance
from spatialpanel.inference.hypothesis import (
    HypothesisTest,
    wald_method,
    wald_pvalue,
    wald_statistic,
)
from spatialpanel.numerics.roots import positive_part
from spatialpanel.postestimation.impacts.tables import named_effect
from spatialpanel.weights.labels import match_labels


def difference_test(whole: FitState, groups: Mapping[Any, FitState], terms: Any) -> HypothesisTest:
    """Wald's test, given the fit to the ``whole`` sample."""
    states = list(groups.values())
    names = _names(states, terms)
    values, rows = zip(*(_chosen(state, names, group) for state, group in zip(states, groups)))
    errors = [np.sqrt(np.diag(own @ state.record.cov @ own.T)) for state, own in zip(states, rows)]
    if not np.all(errors):
        raise ValueError("A parameter on the edge of its space has no test.")
    differences = np.kron(np.diff(np.eye(len(states)), axis=0), np.eye(len(names)))
    scaled = differences * np.concatenate(errors)
    cov, working = (scaled @ one @ scaled.T for one in _correlations(whole, states, rows))
    is_noisy = whole.record.working_cov is not None
    statistic, df = wald_statistic(
        differences @ np.concatenate(values), cov, working if is_noisy else None
    )
    least = [s.df_of(own, s.record.cov, s.record.precise_cov, True) for s, own in zip(states, rows)]
    error_df = min((float(one) for one in least if one is not None), default=None)
    null = f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} the same in all the groups"
    pvalue = wald_pvalue(statistic, df, error_df)
    return HypothesisTest(
        "Wald test of a difference", null, statistic, pvalue, df, wald_method(error_df)
    )


def _correlations(whole: FitState, states: list[FitState], rows: Sequence[Array]) -> list[Array]:
    """Those of all the estimates, by the whole fit's covariance and by its working one."""
    live = whole.needing_data("test_difference()")
    covariance, count = live.covariance, len(live.design.sample.y)
    if not covariance.allows_serial_correlation:  # the groups share no innovation
        own = [_as_correlation(one @ s.record.cov @ one.T) for s, one in zip(states, rows)]
        return [linalg.block_diag(*own)] * 2
    if not isinstance(covariance, GroupedCovariance):  # GMM's own, or resampled scores
        clusters = whole.record.cov_options.get("clusters", np.arange(count))
        covariance = ClusterCovariance(live.scores, clusters)
    terms = np.dstack([_on_whole(whole, state, own) for state, own in zip(states, rows)])
    both = covariance, cast(GroupedCovariance, covariance.working or covariance)
    return [_as_correlation(positive_part(_as_correlation(one.of_cells(terms)))) for one in both]


def _on_whole(whole: FitState, state: FitState, rows: Array) -> Array:
    """What each innovation of the whole sample adds to a group's estimates."""
    live, layout = state.needing_data("test_difference()"), state.layout
    own = live.scores.cell_shares(
        live.in_equations(rows) @ live.covariance.bread(live.covariance.extra(None)[1])
    )
    found = np.zeros((*whole.needing_data("").scores.residuals.innovations.shape, len(rows)))
    entities = match_labels(layout.entities, whole.layout.entities)
    periods = whole.layout.periods.places(layout.period_labels) - whole.layout.n_initial
    periods = np.append(periods, -1)[: own.shape[1]]  # a random effect comes last
    found[np.ix_(entities, periods)] = own
    return found


def _as_correlation(cov: Array) -> Array:
    scale = np.maximum(cov.diagonal(), 1e-300) ** -0.5
    return cov * scale * scale[:, None]


def _names(states: list[FitState], terms: Any) -> list[str]:
    layout = states[0].layout
    if terms is not None:
        given = [terms] if isinstance(terms, str) else list(terms)
        return [
            name
            for term in given
            for name in (
                [term]
                if layout.event and term == layout.event.name
                else layout.terms.get(term, [term])
            )
        ]
    own = layout.parameters.mask("regressors", "errors") & layout.parameters.shown
    own[: len(layout.exog)] &= ~layout.event_columns
    names = [name for name in compress(layout.parameters.names, own) if name != layout.intercept]
    shared = [name for name in names if all(name in state.layout.param_names for state in states)]
    return shared + ([layout.event.name] if layout.event else [])


def _chosen(state: FitState, names: list[str], group: Any) -> tuple[Array, Array]:
    """The estimates with these names, and their gradients in the parameters."""
    known, found = state.layout.parameters.names, []
    if not names:
        raise ValueError("There are no terms to test.")
    for name in names:
        if (effect := named_effect(state, name)) is None:
            if name not in state.layout.param_names:
                raise ValueError(
                    f"{name!r} is not one of the parameters of the group {plain(group)!r}, "
                    f"{listing(state.layout.param_names)}.{suggestion(name, known)}"
                )
            row = np.eye(len(known))[[known.index(name)]]
            effect = row @ state.record.params, row
        found.append(effect)
    values, rows = zip(*found)
    return np.concatenate(values), np.vstack(rows)
