"""What a summary must say about a fit, and which of it is also a warning."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from spatialpanel._checks import listing, warn
from spatialpanel.inference.covariance import DriscollKraayCovariance
from spatialpanel.inference.nickell import has_long_panel_limit
from spatialpanel.inference.traces import TOLERANCE
from spatialpanel.results.engine import Engine

_SHORT_PANEL, _LONG_PANEL = 10, 25


def doubts_about(engine: Engine) -> list[str]:
    """Notes that are also warnings."""
    estimator, layout = engine.estimator, engine.design.layout
    edge = np.compress(estimator.on_edge(engine.estimate), layout.param_names).tolist()
    doubts = []
    if not engine.estimate.converged:
        doubts.append("The search did not converge. Raise maxiter, or give start_params.")
    spatial = [name for name in edge if name in ("rho", "alpha", "lambda", "phi")]
    if spatial:
        cause = "The dependence is as strong as the model allows: check the weights and the trends."
        if spatial[0] in ("rho", "alpha"):
            cause = f"The impacts are withheld, and predictions cannot be trusted. {cause}"
        if "phi" in spatial:
            cause = (
                "The errors are stationary only for |lambda| + |phi| < 1, and these look like a "
                "unit root, as series in levels often do. Difference the data, or use a dynamic "
                "model."
            )
        doubts.append(_edge_note(spatial, cause))
    if len(edge) > len(spatial):
        cause = "The data show no such variation between the entities' effects."
        doubts.append(_edge_note(edge[len(spatial) :], cause))
    for doubt in doubts:
        warn(doubt, ConvergenceWarning)
    n_periods = estimator.sample.y.shape[1]
    if layout.structure.effects == "location-scale" and n_periods < _SHORT_PANEL:
        doubts.append(
            f"The panel is short, with {n_periods} periods. The second stage needs a long one: it "
            "takes each entity's mean residual for its effect, so its quantiles are too spread out."
        )
        warn(doubts[-1])
    return doubts


def _edge_note(names: list[str], cause: str) -> str:
    return (
        f"The estimate of {listing(names)} is on the edge of the parameter space, so it has no "
        f"standard error, and the other errors take it as known. {cause}"
    )


def remarks_on(engine: Engine) -> list[str]:
    """Notes for the summary alone."""
    estimator, remarks = engine.estimator, []
    n_periods = estimator.sample.y.shape[1]
    if estimator.corrects_lags and not has_long_panel_limit(estimator.system(engine.maximum)):
        remarks.append(
            "The weights change or shocks fade slowly, so the dynamic bias correction sums over "
            "the sample's periods, not over an infinite past."
        )
    if isinstance(engine.covariance, DriscollKraayCovariance) and n_periods < _LONG_PANEL:
        remarks.append(f"Driscoll-Kraay errors from only {n_periods} periods are rough.")
    traces = vars(engine.scores).get("traces")
    if traces is not None and traces.error > 4 * TOLERANCE:
        remarks.append(f"Standard errors rest on traces estimated to about {traces.error:.1%}.")
    return remarks
