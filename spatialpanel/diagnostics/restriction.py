"""What a nested model asks of the larger one's parameters."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array
from spatialpanel.diagnostics.nesting import lag_stands_for_error
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.numerics.roots import least_squares, lengths
from spatialpanel.regression.projection import flat

_PURPOSE = "A test between these two fits"


@dataclass(frozen=True)
class Restriction:
    """Functions that are zero under the null: their ``values`` (q,) at the larger fit's estimate.

    ``rows`` (q, k) are their gradients in its parameters.
    """

    rows: Array
    values: Array


def changes_curves(full: FitState, restricted: FitState) -> bool:
    """Whether the larger model has curves that the nested one lacks, or has with fewer knots."""
    if full.layout.varying_names != restricted.layout.varying_names:
        return True
    rich, poor = full.record, restricted.record
    if rich.smoother is None or poor.smoother is None or not rich.smoother.is_parametric:
        return False
    if type(rich.smoother) is not type(poor.smoother):
        return True
    return not rich.smoother.needs_refit_to_compare and rich.df_curves > poor.df_curves + 0.5


def restriction_of(full: FitState, restricted: FitState, free: Collection[str] = ()) -> Restriction:
    """That on the parameters, beside any curves. Those named ``free`` are not restricted."""
    names, params = full.layout.parameters.names, full.record.centre
    kept = {*restricted.layout.parameters.names, *free}
    if lag_stands_for_error(full, restricted):
        if not full.layout.varying:
            return _common_factor(full, restricted)
        kept.add("rho")
    if restricted.layout.structure.effects.is_random and full.layout.scale:
        kept.add(names[full.layout.parameters.span("effects")][0])  # the scale's intercept
    tangents = np.eye(len(names))[:, [name in kept for name in names]]
    if full.layout.rho is not None and restricted.layout.rho is None and "rho" in kept:
        tangents = np.column_stack([tangents, _one_rho(full)])
    rows = _complement(tangents, np.ones(len(names)))
    return Restriction(rows, rows @ params)


def curve_restriction(
    full: LiveFit, restricted: LiveFit, on_params: Array, common_factor: bool
) -> Array:
    """The rows (q, basis + k) for two fits whose curves differ, given those ``on_params``."""
    wide, narrow = (
        np.dstack([one.estimator.curves.columns, one.design.sample.exog])
        for one in (full, restricted)
    )
    if common_factor:
        narrow = narrow - full.estimate.outcome[0] * full.design.sample.w.lag(narrow)
    wide, narrow = (flat(full.estimator.fixed.remove(columns)) for columns in (wide, narrow))
    size, n_basis = len(full.scores.free), full.scores.n_basis
    n_exog = full.design.sample.exog.shape[2]
    others = on_params[np.abs(on_params[:, n_exog:]).sum(axis=1) > 1e-8]
    of_mean = _complement(least_squares(wide, narrow), lengths(wide))
    return np.vstack(
        [
            np.pad(of_mean, ((0, 0), (0, size - n_basis - n_exog))),
            np.pad(others, ((0, 0), (n_basis, 0))),
        ]
    )


def _complement(tangents: Array, scale: Array) -> Array:
    """Rows that give zero for each of the ``tangents`` (k, m). ``scale`` removes their units."""
    if not len(tangents):
        return np.zeros((0, 0))
    scaled = tangents * scale[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    alone = (scaled == 0).all(axis=1)  # these parameters get a row each
    shared = scaled[~alone][:, norms > 0] / norms[norms > 0]
    mixed = linalg.null_space(shared.T, 1e-7).T if shared.size else np.zeros((0, 0))
    rows = np.zeros((len(mixed), len(scale)))
    rows[:, ~alone] = mixed
    return np.vstack([np.eye(len(scale))[alone], rows]) * scale


def _one_rho(full: FitState) -> Array:
    """The direction in which a rho that varies moves by the same amount everywhere."""
    live = full.needing_data(_PURPOSE)
    sample, span = live.design.sample, full.layout.parameters.span("outcome")
    lags = live.estimator.outcome.regressors(live.estimate.outcome, sample.y)
    plain = sample.w.lag(sample.y[:, :, None])
    direction = np.zeros(len(full.record.params))
    direction[span] = least_squares(lags[sample.observed], plain[sample.observed])[:, 0]
    return direction


def _common_factor(full: FitState, restricted: FitState) -> Restriction:
    """The error model's mean X b is (X - rho W X) b in the Durbin model, which spans both."""
    live, parameters = full.needing_data(_PURPOSE), full.layout.parameters
    sample, fixed = live.design.sample, live.estimator.fixed
    exog = restricted.needing_data(_PURPOSE).design.sample.exog
    wide = flat(fixed.remove(sample.exog))
    own, lagged = (
        least_squares(wide, flat(fixed.remove(columns))) for columns in (exog, sample.w.lag(exog))
    )
    names, params, span = parameters.names, full.record.params, parameters.span("regressors")
    place = names.index("rho")
    on_mean = _complement(own - params[place] * lagged, np.linalg.norm(wide, axis=0))
    slopes = params[[names.index(name) for name in restricted.layout.coef_names]]
    rows = np.zeros((len(on_mean), len(names)))
    rows[:, span], rows[:, place] = on_mean, on_mean @ lagged @ slopes
    kept = {*restricted.layout.parameters.names, *names[span], "rho"}
    others = np.eye(len(names))[[name not in kept for name in names]]
    return Restriction(
        np.vstack([rows, others]), np.append(on_mean @ params[span], others @ params)
    )
