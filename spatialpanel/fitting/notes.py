"""What a summary must say about a fit, and which of it is also a warning."""

from collections.abc import Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from spatialpanel._checks import Array, listing, warn
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import ByValues
from spatialpanel.fitting.support import warnings_about_support
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.traces import TOLERANCE
from spatialpanel.panel.written_lags import uncorrected_lags
from spatialpanel.parts.structure import Structure
from spatialpanel.weights.normalize import rows_sum_to_one

_EVEN = 0.15  # of all entities; with more effective neighbours than that, weights are dense
WEAK_UNDER_DENSE = (
    "under dense weights, time effects absorb most of the neighbours' mean, which leaves rho "
    "weakly identified. Report the direct impacts, and let the data choose sparser "
    "weights by w=sp.Decay(coordinates), with a radius= if need be"
)
NET_OF_MEANS = "net of the period's mean"
_DENSE_EDGE = (
    f"The indirect and total impacts are withheld, and the direct ones are {NET_OF_MEANS}. "
    f"U{WEAK_UNDER_DENSE[1:]}. bias_correction=False gives the figure of splm, which "
    "stays inside but is biased downwards."
)


def is_absorbed_by_time(structure: Structure, w: PanelOperator) -> bool:
    """Whether time effects take most of the outcome's spatial lag, since the weights are dense."""
    matrix = w.period(0).sparse
    if not (structure.effects.period_df and structure.outcome.at_fixed_weights.names):
        return False
    size, links = matrix.shape[0], matrix.data
    return matrix.nnz > size**2 / 2 and np.abs(links).sum() ** 2 > _EVEN * size**2 * (links @ links)


def has_net_impacts(structure: Structure, w: PanelOperator, values: Array) -> bool:
    """Whether an estimate on its edge makes infinite only what all entities share in a period."""
    has_one_rho = structure.outcome.at_fixed_weights.names == ("rho",)
    if not (has_one_rho and is_absorbed_by_time(structure, w)):
        return False
    return values[0] > 0 and all(rows_sum_to_one(matrix.sparse) for matrix in w.matrices)


def _outcome_edge_cause(live: LiveFit) -> str:
    structure, outcome = live.design.layout.structure, live.estimator.outcome
    if not outcome.explodes(live.estimate.outcome):
        return "The impacts take it as known too."
    is_net = has_net_impacts(structure, outcome.w, live.estimate.outcome)
    return _DENSE_EDGE if is_net else outcome.edge_cause


def warnings_about(live: LiveFit, by: Sequence[ByValues], cov: Array) -> list[str]:
    """Notes that are also warnings."""
    estimator, layout = live.estimator, live.design.layout
    structure, edge = layout.structure, estimator.on_edge(live.estimate) & ~estimator.held
    warnings = []
    if not live.estimate.converged:
        warnings.append("The search did not converge. Raise maxiter, or give start_params.")
    for block, cause in [
        ("outcome", _outcome_edge_cause(live)),
        ("errors", structure.errors.edge_cause),
        ("effects", structure.effects.edge_cause),
    ]:
        if names := np.compress(
            edge & layout.parameters.mask(block), layout.parameters.names
        ).tolist():
            warnings.append(
                f"The estimate of {listing(names)} is on the edge of the parameter space, so it "
                f"has no standard error, and the other errors take it as known. {cause}"
            )
    warn(*warnings, category=ConvergenceWarning)
    others = [
        *([layout.anchor.held] if layout.decay and layout.anchor.held else []),
        *structure.effects.warnings(estimator.sample.y.shape[1]),
        *estimator.warnings(live.review(cov)),
        *estimator.outcome.warnings(live.estimate.outcome),
        *live.covariance.warnings(),
        *_nickell_bias(live),
        *live.selection.warnings,
        *warnings_about_support(estimator.sample, layout, by),
    ]
    warn(*others)
    return warnings + others


def _nickell_bias(live: LiveFit) -> list[str]:
    layout = live.design.layout
    terms = uncorrected_lags(live.design) if layout.structure.effects.entity_df else []
    return [
        f"{term} is made of the outcome's past, but not as a plain lag, so it keeps a bias of the "
        "order of 1 / T under entity effects."
        for term in terms
        if term not in layout.endogenous
    ]


def notes_on(live: LiveFit) -> list[str]:
    """Notes for the summary alone."""
    notes = live.estimator.notes()
    layout, dummies = live.design.layout, live.design.layout.structure.effects.dummies
    for (name, _), sites in zip(layout.varying, layout.sites):
        if sites is not None and name == layout.intercept and dummies:
            axes = " or ".join("on the place" if own.axis else "on time" for own in dummies)
            notes.append(
                f"The effects absorb any part of the intercept's surface that depends {axes} "
                "alone. Its penalty fills that part in, so read only the rest."
            )
    traces = live.scores.known_traces
    if traces is not None and traces.error > 4 * TOLERANCE:
        notes.append(f"Standard errors rest on traces estimated to about {traces.error:.1%}.")
    return notes
