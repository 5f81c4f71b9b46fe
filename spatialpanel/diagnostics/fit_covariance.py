"""A fit's kind of covariance, for the tests that need it around another estimate."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.covariance import Covariance, MomentCovariance, Options
from spatialpanel.inference.covariance_types import covariance_class
from spatialpanel.inference.hypothesis import degrees_of_freedom


def covariance_kind(state: FitState) -> tuple[type[Covariance], Options]:
    """The fit's class and options. After a bootstrap, those that make the same assumptions."""
    record = state.record
    kind = covariance_class(record.cov_type)
    if "ways" in record.cov_options:
        kind = kind.variant(state.layout.structure, record.cov_options)
    return kind.analytic(record.cov_options, len(state.layout.entities))


def is_classic(kind: type[Covariance]) -> bool:
    """Whether it takes the errors to be independent with one variance, as the likelihood does."""
    return issubclass(kind, MomentCovariance)


def likelihood_fit(state: FitState, purpose: str) -> LiveFit:
    """The model's fit by the likelihood, even if the M-estimator gave its parameters."""
    live = state.needing_data(purpose)
    return live if state.estimator_class.is_likelihood else live.by("ml")


def covariance_of(state: FitState, live: LiveFit) -> Covariance:
    """The covariance of ``live``, of the kind that the fit ``state`` has."""
    if live is state.live and state.record.cov_type != "bootstrap":
        return live.covariance
    kind, options = covariance_kind(state)
    return kind.build(live.scores, options)


def error_df(covariance: Covariance, influence: Array) -> float | None:
    """The least df among the variances of the sums ``influence`` (q, k) of the scores."""
    extra = covariance.extra(None)[0]
    precise = covariance.precise_meat(extra)
    if covariance.df is None or precise is None:
        return covariance.df
    variances, known = (
        (influence @ meat * influence).sum(axis=1) for meat in (covariance.meat(extra), precise)
    )
    df = degrees_of_freedom(covariance.df, variances, known, len(extra) - 1)
    return float(np.min(df, initial=df.max(), where=variances > 0))
