"""The figure of one model under many weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import check_choice
from spatialpanel._progress import shown
from spatialpanel._types import Axes, Terms
from spatialpanel.reporting.plots import _axes_for, _draw, _literal


@shown
def plot_weights_comparison(
    table: pd.DataFrame, terms: Terms | None = None, effect: Terms = "total", *, ax: Axes = None
) -> Any:
    """Draw a table of :func:`compare_weights`, and return the matplotlib figure.

    Weights that are named by numbers lie along an axis, with a band. Others have intervals.

    Parameters
    ----------
    table : DataFrame
        What :func:`compare_weights` gave.
    terms : str or list of str, optional
        By default the spatial parameters and all the regressors.
    effect : {"total", "direct", "indirect"}, or a list of them
        The regressors have a panel for each.
    ax : matplotlib axes, optional
        One for each panel.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
    >>> table = sp.compare_weights(res, {"first": w, "second": w.higher_order(2)})
    >>> [axes.get_title() for axes in sp.plot_weights_comparison(table).axes]
    ['rho', 'emp: total impact']
    """
    if not isinstance(table, pd.DataFrame) or table.index.names != ["weights", "term", "effect"]:
        raise TypeError("plot_weights_comparison() takes the table of compare_weights().")
    known = table.index.unique("term").tolist()
    terms = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    effects = [effect] if isinstance(effect, str) else list(effect)
    for name in terms or [""]:
        check_choice("terms", name, known)
    for name in effects or [""]:
        check_choice("effect", name, ("direct", "indirect", "total"))
    rows = table.index.droplevel(0).unique()
    panels = [
        row for term in terms for kind in ("coefficient", *effects) if (row := (term, kind)) in rows
    ]
    names = table.index.unique("weights")
    is_numeric, axes = types.is_any_real_numeric_dtype(names), _axes_for(list(map(str, panels)), ax)
    x = names.to_numpy(float) if is_numeric else np.arange(len(names))
    for axis, (term, kind) in zip(axes, panels):
        own = table.xs((term, kind), level=["term", "effect"]).reindex(names)
        _draw(axis, x, own, "estimate", None, "C0", "o-" if is_numeric else "-", is_numeric)
        axis.axhline(0, color="0.4", lw=0.8, zorder=0)
        title = term if kind == "coefficient" else f"{term}: {kind} impact"
        axis.set(title=_literal(title), xlabel="weights")
        if not is_numeric:
            slant = (
                {"rotation": 30, "ha": "right"}
                if sum(len(str(name)) for name in names) > 40
                else {}
            )
            axis.set_xticks(x, [_literal(str(name)) for name in names], **slant)
            axis.set_xlim(-0.5, len(x) - 0.5)
    return axes[0].figure
