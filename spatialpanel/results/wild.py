"""From restrictions in words to the wild cluster bootstrap."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from spatialpanel._checks import listing
from spatialpanel._types import Seed
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.cluster_groups import entity_clusters
from spatialpanel.inference.parallel import check_draws
from spatialpanel.inference.wild_cluster import WildTest, wild_cluster_test
from spatialpanel.postestimation.impacts.tables import named_effect
from spatialpanel.results import restrictions


def wild_test(
    state: FitState, restriction: Any, reps: int, rng: Seed, groups: Any, frame: pd.DataFrame | None
) -> WildTest:
    """The clusters are the ``groups``, or else those of the fit."""
    check_draws(reps, None)
    live, layout, record = state.needing_data("wild_test()"), state.layout, state.record
    if not live.estimator.can_refit or not (
        record.smoother is None or record.smoother.is_parametric
    ):
        raise ValueError("wild_test() is not available after GMM, or with LocalLinear.")
    clusters = record.cov_options.get("clusters")
    if groups is not None:
        clusters = entity_clusters(
            state.call.in_subset(groups) if state.call else groups, live.design, frame
        )
    if clusters is None:
        raise ValueError(
            "wild_test() needs clusters of entities. Pass groups=, or fit with cov_type='cluster'."
        )
    if (found := named_effect(state, restriction)) is not None:
        (effect, rows), gaps = found, found[0]
    else:
        params, (constraint, tangent) = state.shown.params, restrictions.read(state, restriction)
        try:
            linear = patsy.DesignInfo(layout.param_names).linear_constraint(constraint)
        except patsy.PatsyError as error:
            raise ValueError(
                f"{restriction!r} is no restriction on {listing(layout.param_names)}: "
                f"{error.message}."
            ) from None
        effect = tangent.effects if tangent else linear.coefs @ params
        gaps = linear.coefs @ params - linear.constants[:, 0]
        rows = linear.coefs @ np.eye(len(record.params))[layout.parameters.shown]
    null = "the restrictions hold"
    if isinstance(restriction, str):
        null = restriction + " = 0" * ("=" not in restriction)
    return wild_cluster_test(
        live.scores, clusters, live.in_equations(rows), gaps, effect, null, reps, rng
    )
