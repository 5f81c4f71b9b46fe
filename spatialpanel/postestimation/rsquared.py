"""How much of the outcome a fit explains."""

import numpy as np

from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.prediction.means import predict_sample

_KINDS = ("fit", "within", "between", "overall")


def rsquared_of(state: FitState) -> dict[str, float]:
    """The four measures. They are NaN if the data were removed by a version that lacked them."""
    if state.live is None and "rsquared" not in state.record.derived:
        return dict.fromkeys(_KINDS, np.nan)
    return state.derived("rsquared", lambda: dict(zip(_KINDS, map(float, _measures(state)))))


def _measures(state: FitState) -> list[float]:
    design, record = state.needing_data("rsquared").design, state.record
    assert record.resid is not None
    cells, shape = design.rows.cells, design.sample.y.shape
    y, resid = design.sample.y.ravel()[cells], record.resid.ravel()[cells]
    if state.layout.is_heterogeneous or not state.layout.structure.response.is_linear:
        shares = state.shares.ravel()[cells]
        spread = np.cov(y, aweights=shares, bias=True)
        return [1 - np.average(resid**2, weights=shares) / spread, np.nan, np.nan, np.nan]
    mean = predict_sample(state, dynamic=False).to_numpy()
    # Effects with a location also hold the time-invariant terms, which belong to the prediction.
    effects = record.entity_effects if record.mean_residuals is None else record.mean_residuals
    if effects is not None:
        inputs = np.nan_to_num(effects)[:, None, None] * np.ones((*shape, 1))
        mean = mean - state.system().step(inputs).ravel()[cells]
    entity, shares = (
        np.unique(cells // shape[1], return_inverse=True)[1],
        state.shares.ravel()[cells],
    )
    both, sizes = np.stack([y, mean]), np.bincount(entity, shares)
    means = np.stack([np.bincount(entity, shares * values) / sizes for values in both])
    # Without weights each entity counts once between entities, however many rows it has.
    pairs = (
        (both - means[:, entity], shares),
        (means, sizes if state.layout.weighted_by else None),
        (both, shares),
    )
    covs = [np.cov(pair, aweights=weights, bias=True) for pair, weights in pairs]
    variance = covs[2][0, 0]
    return [
        float(1 - np.average(resid**2, weights=shares) / variance),
        # A row that varies by no more than rounding has no correlation.
        *(
            c[0, 1] ** 2 / c.diagonal().prod() if c.diagonal().min() > 1e-18 * variance else np.nan
            for c in covs
        ),
    ]
