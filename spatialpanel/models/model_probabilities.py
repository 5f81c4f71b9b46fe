"""Bayesian comparison of the six static or dynamic spatial models, under candidate weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from spatialpanel._checks import Array, check_choice, check_flags, held_back, warn
from spatialpanel._progress import counted, shown
from spatialpanel._types import Frame, Key
from spatialpanel.diagnostics.persistence import SerialErrors, times_of
from spatialpanel.estimators.qml.marginal_likelihood import MODELS, Evidence
from spatialpanel.models.lag import SpatialLag
from spatialpanel.numerics.threads import threads_for
from spatialpanel.panel.design import Design
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.parts.absorbed import Nuisance
from spatialpanel.parts.effects import Effects
from spatialpanel.regression.error_solvers import fixed_effects
from spatialpanel.regression.projection import FixedEffects, flat, orthonormal
from spatialpanel.results.weights_comparison import check_candidates
from spatialpanel.weights.core import WeightsLike
from spatialpanel.weights.labels import as_labels


@shown
def model_probabilities(
    formula: str,
    data: Frame,
    candidates: Mapping[Any, Any] | None = None,
    *,
    w: WeightsLike | None = None,
    entity: Key | None = None,
    time: Key | None = None,
    effects: str | None = None,
    dynamic: bool | str = False,
    prior: str = "g",
    persistence: bool = True,
    eval_env: Any = 0,
) -> pd.DataFrame:
    """The posterior probabilities of six models under each of some weights.

    The models are ``ols``, ``slx``, ``sar``, ``sdm``, ``sem`` and ``sdem``. All the rows are
    equally likely beforehand. Errors are taken to be normal, with one variance.

    Parameters
    ----------
    formula, data, entity, time, dynamic, eval_env
        As for :meth:`SpatialLag.from_formula`. A missing row counts as an absent entity.
    candidates : mapping from names to weights, optional
        The weights to compare.
    w : weights, optional
        A single candidate, which is named ``w``.
    effects : {"fixed", "time", "twoway", "pooled"}, optional
        The effects of all the models. The default is that of :class:`SpatialLag`.
    prior : {"g", "flat"}
        Zellner's prior with the information of one row, or the flat prior of LeSage (2014). Under
        that, models with different regressors compare by the regressors' units.
    persistence : bool
        Whether to allow for errors that persist. The likelihood then counts only as many periods as
        independent errors would need to tell as much. False takes the errors to be independent.

    Returns
    -------
    DataFrame
        The ``log_marginal`` likelihood and the ``probability``, in rows by ``weights`` and
        ``model``.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> keys = {"entity": "state", "time": "year"}
    >>> table = sp.model_probabilities("diff(gsp) ~ diff(emp)", data, {"borders": w}, **keys)
    >>> table.loc["borders"].index.tolist()
    ['ols', 'slx', 'sar', 'sdm', 'sem', 'sdem']
    """
    check_choice("effects", effects, (None, "fixed", "time", "twoway", "pooled"))
    check_choice("prior", prior, ("g", "flat"))
    check_flags(persistence=persistence)
    if (w is None) == (candidates is None):
        raise TypeError("Pass either candidates={'name': weights, ...} or w=, but not both.")
    candidates = check_candidates({"w": w} if candidates is None else candidates)
    options: dict[str, Any] = {
        "entity": entity,
        "time": time,
        "effects": effects,
        "dynamic": dynamic,
        "durbin": True,
        "missing": "absent",
        "eval_env": caller_scope(eval_env),
    }
    designs: list[Design] = []
    said: dict[str, None] = {}
    for name, weights in candidates.items():
        with held_back() as caught:
            try:
                model = SpatialLag.from_formula(formula, data, w=weights, **options)
            except ValueError as error:
                raise ValueError(f"With the weights {name!r}: {error}") from None
        said |= dict.fromkeys(caught)
        designs.append(model._live().design)
        options["effects"] = model.effects  # so that a default is the same for all the weights
    share = _effective_share(designs) if persistence else 1.0
    found: list[float] = []
    for design in counted(designs, len(designs), "matrix"):
        with threads_for(design.sample.y.shape, design.sample.w.period(0).is_dense):
            evidence = _flat(design) if prior == "flat" else _zellner(design)
            found += replace(evidence, share=share).log_marginals()
    warn(*said)
    index = pd.MultiIndex.from_product(
        [as_labels(list(candidates)), MODELS], names=["weights", "model"]
    )
    return pd.DataFrame({"log_marginal": found, "probability": special.softmax(found)}, index)


def _effective_share(designs: list[Design]) -> float:
    """One for all the rows of the table, from the Durbin regression that fits best."""
    errors = min(map(_durbin_residuals, designs), key=lambda one: float(np.vdot(one, one)))
    layout, sample = designs[0].layout, designs[0].sample
    serial = SerialErrors(errors, sample.observed, times_of(layout))
    return serial.effective_share(layout.structure.effects.absorbs_entities)


def _durbin_residuals(design: Design) -> Array:
    """Those (N, T) of least squares on W y and all the regressors of the largest models."""
    evidence = _zellner(design)
    y = evidence.columns[:, :, -1:]
    regressors = np.concatenate([evidence.columns[:, :, :-1], design.sample.w.lag(y)], axis=2)
    basis, y = orthonormal(evidence.fixed.remove(regressors)), evidence.fixed.remove(y)
    return (y - basis @ (flat(basis).T @ flat(y)))[:, :, 0]


def _zellner(design: Design) -> Evidence:
    """The exact likelihood of what the effects leave. An intercept counts among them."""
    layout, sample = design.layout, design.sample
    fixed = fixed_effects(sample, layout.structure)
    kept = np.array([source != (layout.intercept, False) for source in layout.exog], bool)
    if not kept.all():
        ones = sparse.csr_array(1.0 * sample.observed.reshape(-1, 1))
        fixed = FixedEffects(sample.observed, [Nuisance(ones)])
    lags = layout.structure.dynamics.columns(sample, sample.y)
    columns = np.concatenate([sample.exog[:, :, kept], lags, sample.y[:, :, None]], axis=2)
    is_lag = np.append(
        np.array([bool(lag) for _, lag in layout.exog], bool)[kept], [False] * lags.shape[2]
    )
    rank = sample.nobs - fixed.count
    return Evidence(sample, layout.structure, fixed, columns, is_lag.astype(bool), rank, False)


def _flat(design: Design) -> Evidence:
    """LeSage's: the data are demeaned before any spatial lag, and then taken as pooled."""
    layout, sample = design.layout, design.sample
    fixed = fixed_effects(sample, layout.structure)
    if not sample.observed.all():
        raise ValueError("prior='flat' is defined for a complete panel. Use prior='g'.")
    lags = layout.structure.dynamics.columns(sample, sample.y)
    columns = fixed.remove(np.concatenate([sample.exog, lags, sample.y[:, :, None]], axis=2))
    for place, (name, lagged) in enumerate(layout.exog):
        if lagged and (name, False) in layout.exog:
            columns[:, :, place] = sample.w.lag(columns[:, :, layout.exog.index((name, False))])
    is_lag = np.array([*(bool(lag) for _, lag in layout.exog), *[False] * lags.shape[2]], bool)
    pooled, rank = replace(layout.structure, effects=Effects()), sample.nobs - fixed.count
    return Evidence(sample, pooled, FixedEffects(sample.observed), columns, is_lag, rank, True)
