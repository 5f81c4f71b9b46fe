"""One model under many weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import warn
from spatialpanel._progress import counted, shown
from spatialpanel.fitting.state import state_of
from spatialpanel.postestimation.impacts.ratios import as_ratios, base_scale
from spatialpanel.postestimation.impacts.tables import impact_table
from spatialpanel.results.refit import call_of, refitted
from spatialpanel.weights.labels import as_labels


def check_candidates(candidates: Any) -> Mapping[Any, Any]:
    """Refuse anything but weights by name."""
    if not isinstance(candidates, Mapping) or not candidates:
        raise TypeError("candidates must map a name to each set of weights, as in {'queen': w}.")
    return candidates


def by_name(tables: Mapping[Any, pd.DataFrame], level: str) -> pd.DataFrame:
    """The tables under one more level of rows. A name that is a tuple stays one label."""
    frame = pd.concat(tables.values(), keys=range(len(tables)), names=[level])
    index = frame.index
    levels = [as_labels(list(tables)), *index.levels[1:]]
    return frame.set_axis(pd.MultiIndex(levels, index.codes, names=index.names))


@shown
def compare_weights(
    res: Any,
    candidates: Mapping[Any, Any],
    horizon: str = "short",
    alpha: float = 0.05,
    *,
    scale: str = "index",
) -> pd.DataFrame:
    """The spatial parameters and the impacts of one model, under each of some weights.

    Parameters
    ----------
    res : Results
        The fit to repeat, with its estimator and its covariance. Only ``w`` changes.
    candidates : mapping from names to weights
        The names may be numbers, such as cutoffs.
    horizon, alpha, scale
        As for ``impacts``. Varying terms have the means of their impacts.

    Returns
    -------
    DataFrame
        Rows by ``weights``, ``term`` and ``effect``. A spatial parameter's effect is
        ``"coefficient"``. Weights under which the fit fails have no rows, and a warning says why.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
    >>> table = sp.compare_weights(res, {"first": w, "second": w.higher_order(2)})
    >>> table.index.unique("weights").tolist()
    ['first', 'second']
    """
    call, tables, failures = call_of(state_of(res, "res"), "compare_weights()"), {}, []
    candidates = check_candidates(candidates)
    base_scale(res._state.layout, scale)
    for name, weights in counted(candidates.items(), len(candidates), "matrix"):
        try:
            tables[name] = _rows(
                refitted(type(res.model), call, {"w": weights}), horizon, alpha, scale
            )
        except ValueError as error:
            failures.append(f"With the weights {name!r}: {error}")
    if not tables:
        raise ValueError(failures[0])
    warn(*failures)
    return by_name(tables, "weights")


def _rows(fit: Any, horizon: str, alpha: float, scale: str) -> pd.DataFrame:
    state = fit._state
    parameters = state.layout.parameters
    spatial = np.flatnonzero(parameters.mask("outcome", "errors")[parameters.shown])
    limits = fit.conf_int(alpha)
    columns = {
        "coef": fit.params,
        "se": fit.bse,
        "pvalue": fit.pvalues,
        "lower": limits[0],
        "upper": limits[1],
    }
    own = pd.DataFrame(columns).iloc[spatial]
    own.index = pd.MultiIndex.from_product([own.index, ["coefficient"]])
    base = base_scale(state.layout, scale)
    impacts = impact_table(state, horizon, alpha, bool(state.layout.varying), scale=base)[0]
    impacts = as_ratios(impacts, scale)
    return pd.concat([own, impacts] if len(own) else [impacts]).rename_axis(["term", "effect"])
