"""The table of descriptive statistics."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, check_choice
from spatialpanel._frames import to_pandas
from spatialpanel._progress import shown
from spatialpanel._types import Frame, Key
from spatialpanel.fitting.state import FitState, state_of
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.roots import lengths
from spatialpanel.panel.formulas.reader import FormulaReader
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.inputs import INTERCEPT, ONES
from spatialpanel.panel.layout import source_names
from spatialpanel.panel.row_weights import refuse_bad_weights
from spatialpanel.parts.effects import Effects
from spatialpanel.regression.projection import FixedEffects, flat


@shown
def describe(
    variables: Any,
    data: Frame | None = None,
    *,
    entity: Key | None = None,
    time: Key | None = None,
    weights: Key | None = None,
    effects: str = "twoway",
    eval_env: Any = 0,
) -> pd.DataFrame:
    """Descriptive statistics of the rows in use: overall, between entities and within them.

    Parameters
    ----------
    variables : Results, str or list of str
        A fit, whose outcome, regressors and instruments are described in the rows that have an
        equation, with its weights and its effects. Or else columns and terms of formulas, which are
        described in the rows that have them all.
    data : pandas or polars DataFrame, optional
        The data that hold such columns.
    entity, time : str or array_like, optional
        As for a model.
    weights : str or array_like, optional
        Observation weights for the means and deviations.
    effects : {"twoway", "fixed", "time", "pooled"}
        Those that the variance inflation factors are net of.
    eval_env : int or mapping
        Where the terms' other names are found, as for ``from_formula``.

    Returns
    -------
    DataFrame
        The columns are ``count``, ``mean``, ``sd``, ``min``, ``max``, ``sd_between`` (of the
        entities' means), ``sd_within`` (about those) and ``vif``. That is a regressor's variance
        inflation factor beside the others, net of the effects, and infinite if they absorb it.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, _ = sp.datasets.munnell()
    >>> table = sp.describe(["unemp", "np.log(emp)"], data, entity="state", time="year")
    >>> table.loc["unemp", ["count", "mean", "sd_within"]].round(2).tolist()
    [816.0, 6.6, 1.84]
    """
    if hasattr(variables, "_state"):
        if not all(one is None for one in (data, entity, time, weights)) or effects != "twoway":
            raise ValueError("A fit has its own data, weights and effects, so pass it alone.")
        return _of_fit(state_of(variables, "variables"))
    check_choice("effects", effects, ("twoway", "fixed", "time", "pooled"))
    names = [variables] if isinstance(variables, str) else variables
    if data is None or not (isinstance(names, list | tuple | pd.Index) and len(names)):
        raise TypeError("describe() takes a fit, or some columns' names and the data.")
    data = pd.DataFrame(to_pandas(data))
    quoted = {f"Q({name!r})": name for name in names if name in data and not name.isidentifier()}
    terms = " + ".join(f"Q({name!r})" if name in quoted.values() else name for name in names)
    options = {"entity": entity, "time": time, "weights": weights}
    with_ones = pd.DataFrame(data).assign(_described=1.0)
    inputs = FormulaReader(
        f"_described ~ {terms}", with_ones, options, caller_scope(eval_env)
    ).inputs()
    columns = {name: values for name, values in inputs.columns.items() if name != INTERCEPT}
    rows = np.flatnonzero(~np.isnan([*columns.values()]).any(axis=0))
    shares = np.ones(len(data))
    if inputs.weights is not None:
        refuse_bad_weights(inputs.weights, inputs.entity, inputs.time, rows)
        shares = inputs.weights.to_numpy()
        rows = rows[shares[rows] > 0]
    index = PanelIndex.of(inputs.entity.iloc[rows], inputs.time.iloc[rows])
    grids = {quoted.get(name, name): index.grid(values[rows]) for name, values in columns.items()}
    shares = index.grid(shares[rows])
    fixed = FixedEffects(
        shares > 0, Effects.members[effects].dummies, None if weights is None else shares
    )
    return _table(grids, list(grids), fixed)


def _of_fit(state: FitState) -> pd.DataFrame:
    layout, sample = state.layout, state.needing_data("describe()").design.sample
    lags = layout.structure.dynamics.columns(sample, sample.y)
    names = [
        *layout.coef_names,
        *(
            by if name == ONES else own
            for own, (name, _), by in zip(source_names(layout.varying), layout.varying, layout.by)
        ),
    ]
    curved = np.where(layout.smooth_terms, sample.by, sample.varying)
    columns = dict(zip(names, np.moveaxis(np.dstack([sample.exog, lags, curved]), 2, 0)))
    hidden = {layout.intercept, *compress(layout.coef_names, layout.event_columns)}
    grids = {name: grid for name, grid in columns.items() if name not in hidden}
    if (event := layout.event) is not None:
        grids[event.variable] = 1.0 * (
            layout.periods.counts[layout.n_initial :] >= event.starts[:, None]
        )
    regressors = list(grids)
    if sample.instruments is not None:
        grids |= zip(layout.instruments, np.moveaxis(sample.instruments, 2, 0))
    if layout.offset is not None and sample.offset is not None:
        is_size = layout.offset.role == "exposure"
        grids.setdefault(layout.offset.name, np.exp(sample.offset) if is_size else sample.offset)
    fixed = FixedEffects(
        sample.observed, [*layout.structure.effects.dummies, *sample.absorbed], sample.weights
    )
    return _table({layout.outcome: sample.y} | grids, regressors, fixed)


def _table(grids: dict[str, Array], regressors: list[str], fixed: FixedEffects) -> pd.DataFrame:
    observed = fixed.observed
    shares = observed * (1.0 if fixed.weights is None else fixed.weights)
    sizes, rows = shares.sum(axis=1), {}
    for name, grid in grids.items():
        means = (grid * shares).sum(axis=1) / np.maximum(sizes, 1e-300)
        rows[name] = {
            "count": int(observed.sum()),
            "mean": np.average(grid, weights=shares),
            "sd": _deviation(grid, shares),
            "min": grid[observed].min(),
            "max": grid[observed].max(),
            "sd_between": _deviation(means, 1.0 * (sizes > 0) if fixed.weights is None else sizes),
            "sd_within": _deviation(grid - means[:, None], shares),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")
    factors: Any = (
        _inflation(np.dstack([grids[name] for name in regressors]), shares, fixed)
        if regressors
        else []
    )
    return table.assign(vif=pd.Series(factors, regressors, float))


def _deviation(values: Array, shares: Array) -> float:
    """With the divisor n - 1, and weights that average one over the n values that have any."""
    count, centred = np.count_nonzero(shares), values - np.average(values, weights=shares)
    return (
        float(np.sqrt(np.average(centred**2, weights=shares) * count / (count - 1)))
        if count > 1
        else np.nan
    )


def _inflation(columns: Array, shares: Array, fixed: FixedEffects) -> Array:
    """Each column's sum of squares net of the effects, over that net of the other columns too."""
    roots = np.sqrt(shares).reshape(-1, 1)
    values = (flat(columns) - np.average(flat(columns), axis=0, weights=shares.ravel())) * roots
    values /= lengths(values)
    if fixed.count:
        effects = sparse.csr_array(fixed.columns * roots)
        values -= effects @ Factor(sparse.csr_array(effects.T @ effects)).solve(effects.T @ values)
    triangle, found = np.asarray(np.linalg.qr(values, mode="r")), []
    for k, own in enumerate(triangle.T):
        others = np.delete(triangle, k, axis=1)
        others = others[:, np.linalg.norm(others, axis=0) > 1e-9]
        left = np.square(own - others @ np.linalg.lstsq(others, own, rcond=1e-9)[0]).sum()
        found.append(own @ own / left if left > 1e-18 else np.inf)
    return np.array(found)
