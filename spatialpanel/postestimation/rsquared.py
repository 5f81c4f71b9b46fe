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
    mean = predict_sample(state, dynamic=False).to_numpy()
    # Effects with a location also hold the time-invariant terms, which belong to the prediction.
    effects = record.entity_effects if record.mean_residuals is None else record.mean_residuals
    if effects is not None:
        inputs = np.nan_to_num(effects)[:, None, None] * np.ones((*shape, 1))
        mean = mean - state.system().step(inputs).ravel()[cells]
    entity = np.unique(cells // shape[1], return_inverse=True)[1]
    both = np.stack([y, mean])
    means = np.stack([np.bincount(entity, values) / np.bincount(entity) for values in both])
    pairs = both - means[:, entity], means, both
    return [
        float(1 - resid @ resid / (len(y) * y.var())),
        # A row that varies by no more than rounding has no correlation.
        *(
            np.ravel(np.corrcoef(p))[1] ** 2 if p.std(axis=1).min() > 1e-9 * y.std() else np.nan
            for p in pairs
        ),
    ]
