"""Whether one fit's model is a special case of another's, where their names do not show it."""

from itertools import compress

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel._random import probe_rng
from spatialpanel.estimators.dummies import with_written_effects
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.panel.layout import source_names
from spatialpanel.parts.absorbed import TWO_WAYS
from spatialpanel.regression.error_solvers import fixed_effects
from spatialpanel.regression.projection import FixedEffects, unit_columns

_PURPOSE = "A test between these two fits"


def not_nested(cause: str) -> ValueError:
    """The error that refuses a test between two fits."""
    return ValueError(f"The restricted model is not nested in this one: {cause}.")


def weights_in_use(state: FitState) -> dict[str, PanelOperator]:
    """The weights of each role. A role without its own has the model's, if it is there at all."""
    layout, w = state.layout, state.operator
    found = {"model": w, **w.others}
    if layout.structure.errors.spatial_names:
        found["error"] = w.for_errors
    if any(lagged is True for _, lagged in layout.exog + layout.varying):
        found.setdefault("durbin:", w)
    return found


def same_weights(one: PanelOperator, other: PanelOperator) -> bool:
    """Whether the two give an arbitrary variable the same spatial lag."""
    probe = probe_rng().random(one.shape)
    return one.shape == other.shape and np.allclose(one.lag(probe), other.lag(probe))


def _spanned(live: LiveFit, columns: Array) -> Array:
    """Which ``columns`` (N, T, k) are sums of a model's regressors and fixed effects."""
    sample, fixed = live.design.sample, live.estimator.fixed
    own = unit_columns(np.concatenate([sample.exog, sample.varying], axis=2), fixed)
    basis, sizes, _ = np.linalg.svd(own, full_matrices=False)
    basis, left = basis[:, sizes > 1e-9], unit_columns(columns, fixed)
    return np.linalg.norm(left - basis @ (basis.T @ left), axis=0) <= 1e-6


def _mean_terms(state: FitState) -> tuple[list[str], Array]:
    """The regressors (N, T, k), and for each set of dummies one arbitrary sum of them."""
    sample, dummies = state.needing_data(_PURPOSE).design.sample, state.layout.structure.effects
    noise: Array = np.asarray(probe_rng().standard_normal(sample.y.shape))
    sums = [noise.mean(axis=own.axis, keepdims=True) * ~sample.absent for own in dummies.dummies]
    names = [f"{own.word} effects" for own in dummies.dummies]
    return [*source_names(state.layout.exog), *names], np.dstack([sample.exog, *sums])


def absorbed_names(full: FitState, restricted: FitState) -> set[str]:
    """The restricted model's terms and effects that the full one's regressors and effects span."""
    names, columns = _mean_terms(restricted)
    sample = restricted.needing_data(_PURPOSE).design.sample
    # An arbitrary function of its index stands for all the shapes that a curve can take.
    curves = sample.varying * np.sin(1e3 * sample.by / np.abs(sample.by).max(initial=1e-300))
    inside = _spanned(full.needing_data(_PURPOSE), np.dstack([columns, curves]))
    return set(np.compress(inside, [*names, *restricted.layout.varying_names]).tolist())


def all_effects(state: FitState) -> FixedEffects:
    """The fit's fixed effects, with those that dummies among its regressors stand in for."""
    design = state.needing_data(_PURPOSE).design
    return with_written_effects(
        design.sample, fixed_effects(design.sample, design.layout.structure)
    )


def dummy_names(state: FitState, entities: bool, periods: bool) -> set[str]:
    """The regressors that are sums of the dummies of ``entities`` or of ``periods``."""
    sample = state.needing_data(_PURPOSE).design.sample
    left = unit_columns(
        sample.exog, FixedEffects(sample.observed, [*compress(TWO_WAYS, (entities, periods))])
    )
    names = source_names(state.layout.exog)
    return set(np.compress(np.linalg.norm(left, axis=0) <= 1e-6, names).tolist())


def lag_stands_for_error(full: FitState, restricted: FitState) -> bool:
    """Whether the full model has ``rho`` where the restricted one has ``lambda``."""
    spatial = {"rho", "lambda"}
    own = [
        spatial & set(layout.parameters.names[layout.parameters.span("outcome", "errors")])
        for layout in (full.layout, restricted.layout)
    ]
    return own == [{"rho"}, {"lambda"}]


def require_common_factor(full: FitState, restricted: FitState) -> None:
    """Refuse an error model that is not the Durbin model under the restriction W.x = -rho x.

    Multiplying y = m + (I - lambda W)^-1 e by I - lambda W gives y = lambda W y + m - lambda W m
    + e. So the Durbin model must hold the spatial lag of every term in the mean m.
    """
    layout = restricted.layout
    if layout.varying:
        raise not_nested(
            "the spatial lag of a varying term takes each neighbour's own coefficient, and a "
            "Durbin term does not"
        )
    if not same_weights(full.operator, restricted.operator.for_errors):
        raise not_nested("its errors have other weights than this model's spatial lag")
    effects = layout.structure.effects
    if effects.is_random and not effects.filtered:
        raise not_nested(
            "a Durbin model spreads its random effects as it does its errors. Fit the error model "
            "with effects='random-spatial'"
        )
    live, (names, columns) = full.needing_data(_PURPOSE), _mean_terms(restricted)
    lags = live.design.sample.w.lag(columns) * live.design.sample.observed[:, :, None]
    if lacking := np.compress(~_spanned(live, lags), names).tolist():
        regressors = set(lacking) & set(source_names(layout.exog)) - {layout.intercept}
        advice = (
            "Add them with durbin="
            if regressors
            else "That takes weights that stay the same and, beside an intercept or time effects, "
            "whose rows all have the same sum, which rules out islands"
        )
        raise not_nested(
            f"an error model is a special case of a lag model only if that holds the spatial lag "
            f"of each of its terms, and it lacks those of {listing(lacking)}. {advice}"
        )
