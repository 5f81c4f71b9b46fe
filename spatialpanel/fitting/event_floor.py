"""Clusters by entity, as a floor under the other robust errors of an event.

Those rest on the residuals too, which a cohort's dummy leaves summing to zero in each period. Only
clusters make up for that (``inference/small_cohorts.py``).
"""

from dataclasses import replace

import numpy as np

from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import Record
from spatialpanel.inference.covariance import ClusterCovariance
from spatialpanel.inference.covariance_types import covariance_class


def with_event_floor(record: Record, live: LiveFit) -> Record:
    """The record with ``entity_cov``, and with no dummy's variance below that."""
    layout, options = live.design.layout, record.cov_options
    if layout.event is None:
        return record
    count, kind = len(layout.entities), covariance_class(record.cov_type)
    kind = kind.variant(layout.structure, options).analytic(options, count)[0]
    is_own = record.cov_type == "cluster" and len(set(options.get("clusters", ()))) == count
    if is_own or not kind.allows_heteroskedasticity:
        return replace(record, entity_cov=None, event_raise=None)
    floor = record.working_cov
    if floor is None:
        floor = live.of_params(ClusterCovariance(live.scores, np.arange(count)).joint())
    lacking = np.zeros(len(floor))
    if not kind.allows_small_cohorts:
        places = np.flatnonzero(layout.event_columns)
        lacking[places] = np.maximum(floor.diagonal() - record.cov.diagonal(), 0)[places]
    cov = record.cov + np.diag(lacking)
    return replace(record, cov=cov, entity_cov=floor, event_raise=lacking)
