"""The effects that only rows without an equation have, which their neighbours' predictions need."""

from collections.abc import Sequence

import numpy as np

from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import Record
from spatialpanel.parts.absorbed import ENTITY_DUMMIES, TIME_DUMMIES, Absorbed, columns_of


def with_effects_aside(record: Record, live: LiveFit) -> Record:
    """Each effect that no equation holds is fitted to what the rest leaves of its own rows."""
    sample, estimator, estimate = live.design.sample, live.estimator, live.estimate
    if sample.aside is None or estimator.structure.response.has_link:
        return record
    exog, varying, by, _ = sample.known_regressors()
    y, dynamics = sample.filled_y, live.design.layout.structure.dynamics
    left = estimator.outcome.apply(estimate.outcome, y)
    left = left - np.dstack([exog, dynamics.columns(sample, y)]) @ estimate.coefs
    for k in range(varying.shape[2]) if record.curves else ():
        at = np.where(sample.aside, by[:, :, k], sample.by[:, :, k]).ravel()
        curve = record.curves.values(k, at, record.curves.coefs)  # type: ignore[union-attr]
        left -= varying[:, :, k] * curve.reshape(y.shape)
    kinds: dict[str, Sequence[Absorbed]] = {
        "entity_effects": [ENTITY_DUMMIES],
        "time_effects": [TIME_DUMMIES],
        "absorbed_effects": sample.absorbed,
    }
    coefs = {
        name: np.nan_to_num(one) for name in kinds if (one := getattr(record, name)) is not None
    }
    left = left.ravel() - sum(columns_of(kinds[name], sample.aside) @ coefs[name] for name in coefs)
    for name, values in coefs.items():
        moves = []
        for term in kinds[name]:
            own, used = term.columns(sample.aside), term.columns(sample.observed)
            sizes = (own * own).sum(axis=0) * ((used * used).sum(axis=0) == 0)
            moves.append(own.T @ left / np.where(sizes > 0, sizes, np.inf))
            left = left - own @ moves[-1]
        move = np.concatenate(moves)
        setattr(record, name, np.where(move != 0, values + move, getattr(record, name)))
    return record
