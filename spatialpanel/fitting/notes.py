"""What a summary must say about a fit, and which of it is also a warning."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from spatialpanel._checks import Array, listing, warn
from spatialpanel.estimators.equations import inverse_on
from spatialpanel.estimators.iv.instrument_tests import WEAK
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import ByValues
from spatialpanel.fitting.support import warnings_about_support
from spatialpanel.inference.observed_information import observed_information
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.traces import TOLERANCE
from spatialpanel.panel.written_lags import uncorrected_lags
from spatialpanel.parts.structure import Structure
from spatialpanel.weights.normalize import rows_sum_to_one

_FLAT = 1.4  # a rule of thumb for the ratio of the two standard errors
_EVEN = 0.15  # of all entities; with more effective neighbours than that, weights are dense
WEAK_UNDER_DENSE = (
    "under dense weights, time effects absorb most of the neighbours' mean, which leaves rho "
    "weakly identified. Report the direct impacts, and try sparser weights with compare_weights()"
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
    if not (structure.effects.period_df and structure.outcome.names):
        return False
    size, links = matrix.shape[0], matrix.data
    return matrix.nnz > size**2 / 2 and np.abs(links).sum() ** 2 > _EVEN * size**2 * (links @ links)


def has_net_impacts(structure: Structure, w: PanelOperator, values: Array) -> bool:
    """Whether an estimate on its edge makes infinite only what all entities share in a period."""
    has_one_rho = structure.outcome.names == ("rho",)
    if not (has_one_rho and is_absorbed_by_time(structure, w)):
        return False
    return values[0] > 0 and all(rows_sum_to_one(matrix.sparse) for matrix in w.matrices)


def _outcome_edge_cause(live: LiveFit) -> str:
    structure, outcome = live.design.layout.structure, live.estimator.outcome
    if not outcome.explodes(live.estimate.outcome):
        return "The impacts take it as known too."
    is_net = has_net_impacts(structure, outcome.w, live.estimate.outcome)
    return _DENSE_EDGE if is_net else outcome.edge_cause


def warnings_about(
    live: LiveFit, by: Sequence[ByValues], first_stage: dict[str, tuple[float, ...]] | None
) -> list[str]:
    """Notes that are also warnings."""
    estimator, layout = live.estimator, live.design.layout
    structure, edge = layout.structure, estimator.on_edge(live.estimate)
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
            warnings.append(_edge_note(names, cause))
    for warning in warnings:
        warn(warning, ConvergenceWarning)
    of_curves = [
        *estimator.warnings(),
        *estimator.outcome.warnings(live.estimate.outcome),
        *_weakness(first_stage or {}),
        *live.covariance.warnings(),
        *_flat_likelihood(live),
        *_nickell_bias(live),
        *live.selection.warnings,
        *warnings_about_support(estimator.sample, layout, by),
    ]
    for warning in structure.effects.warnings(estimator.sample.y.shape[1]) + of_curves:
        warnings.append(warning)
        warn(warning)
    return warnings


def _nickell_bias(live: LiveFit) -> list[str]:
    layout = live.design.layout
    terms = uncorrected_lags(live.design) if layout.structure.effects.entity_df else []
    return [
        f"{term} is made of the outcome's past, but not as a plain lag, so it keeps a bias of the "
        "order of 1 / T under entity effects."
        for term in terms
        if term not in layout.endogenous
    ]


def _flat_likelihood(live: LiveFit) -> list[str]:
    """Warn where a dynamic model's data tell less of its lags than random effects would.

    The expected information takes the effects to be independent of the initial values. Effects
    that are not can stand in for persistence, which leaves a ridge in the likelihood.
    """
    layout = live.design.layout
    if live.options.estimator != "ml" or not (
        layout.n_initial and layout.structure.effects.is_random
    ):
        return []
    scores = cast(Scores, live.scores)
    # The expected information needs traces. A covariance that did without them is not too small.
    if scores.known_traces is None and layout.nobs > size_limits().exact_cells:
        return []
    observed = observed_information(scores)
    if observed is None:
        return []
    found, expected = (
        inverse_on(information + np.diag(scores.prior()), scores.free).diagonal()[
            scores.span("dynamics")
        ]
        for information in (observed + scores.drift, scores.data_information)
    )
    ratios = np.sqrt(np.abs(found / expected))
    if ratios.max() < _FLAT:
        return []
    name = layout.parameters.names[live.estimator.parameters.span("dynamics")][ratios.argmax()]
    return [
        f"The likelihood is flatter in {name} than the model implies: its standard error from the "
        f"observed information is {ratios.max():.1f} times that from the expected one. The effects "
        "are probably correlated with the initial outcomes or the regressors. The bootstrap and "
        "all covariances but 'oim' and SpatialQuantile's sandwich then give errors that are too "
        "small. Leave out estimator='ml', since the default allows for the initial values."
    ]


def _weakness(first_stage: dict[str, tuple[float, ...]]) -> list[str]:
    weak = {name: row[0] for name, row in first_stage.items() if row[0] < WEAK}
    if not weak:
        return []
    return [
        f"The instruments of {listing(weak)} are weak: the least effective F is "
        f"{min(weak.values()):.1f}, below {WEAK:g}. Estimates then lean towards least squares, and "
        "intervals can be too short. See first_stage()."
    ]


def entanglement(live: LiveFit, cov: Array) -> list[str]:
    """Warn where the robust estimator can hardly tell rho from lambda."""
    parameters, bound = live.design.layout.parameters, live.design.sample.w.bound
    if live.options.estimator != "robust" or parameters.count("outcome", "errors") != 2:
        return []
    own = parameters.span("outcome", "errors")
    errors = np.sqrt(cov.diagonal()[own])
    if cov[own, own][0, 1] > -0.85 * errors.prod() or errors.max() < 0.1 * bound:
        return []
    warn(
        warning
        := f"The data hardly tell {' from '.join(parameters.names[own])}, and their intervals "
        "are then too short. Add regressors that matter, or drop one of the two."
    )
    return [warning]


def _edge_note(names: list[str], cause: str) -> str:
    return (
        f"The estimate of {listing(names)} is on the edge of the parameter space, so it has no "
        f"standard error, and the other errors take it as known. {cause}"
    )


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
