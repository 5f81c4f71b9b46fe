"""Anselin's (1995) local Moran statistics, from esda."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from spatialpanel._checks import check_count, check_probability, listing, require, warn
from spatialpanel._limits import MOST_DRAWS
from spatialpanel._progress import shown
from spatialpanel.diagnostics.moran import cross_sections, read_column
from spatialpanel.panel.scope import caller_scope

_QUADRANTS = ["high-high", "low-high", "low-low", "high-low"]


@shown
def local_moran(
    column: Any,
    data: Any = None,
    *,
    w: Any,
    entity: Any = None,
    time: Any = None,
    reps: int = 999,
    rng: Any = 0,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Where a variable clusters: each entity's local Moran's I in each period. It needs esda.

    Parameters
    ----------
    column, data, w, entity, time
        As for :func:`moran`.
    reps, rng
        The number of random orders of the other entities' values, and their seed. The least p-value
        is 2 / (reps + 1), so many entities need many draws.
    alpha : float
        The false discovery rate, within each period.

    Returns
    -------
    DataFrame
        In rows by period and entity: the ``statistic``; its two-sided ``pvalue``; the ``quadrant``
        of the entity's value and its neighbours'; Benjamini and Hochberg's ``qvalue``; and the
        ``cluster``, which is the quadrant where that is at most ``alpha``. An island has none.
    """
    check_count("reps", reps, 1, MOST_DRAWS)
    check_probability("alpha", alpha)
    esda, libpysal = (require(name, "geo", "local_moran()") for name in ("esda", "libpysal"))
    variable, rng = (
        read_column(column, data, entity, time, caller_scope(0)),
        np.random.default_rng(rng),
    )
    index, tables = variable.index, {}
    for period, section, has in zip(
        index.periods.labels, cross_sections(variable, w), variable.present.T
    ):
        if section is None:
            continue
        (values, matrix), seed = section, int(rng.integers(2**31))
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of islands, which get no value below
            links = libpysal.weights.WSP(sparse.csr_matrix(matrix)).to_W(silence_warnings=True)
            found = esda.Moran_Local(values, links, "O", reps, keep_simulations=False, seed=seed)
        linked, pvalues = np.diff(matrix.indptr) > 0, np.minimum(2 * found.p_sim, 1)
        own = {
            "statistic": found.Is,
            "pvalue": pvalues,
            "quadrant": np.take(_QUADRANTS, found.q - 1),
        }
        table = pd.DataFrame(own, index.entities[has])[linked]
        table["qvalue"] = stats.false_discovery_control(table["pvalue"])
        tables[period] = table.reindex(index.entities[has])
    if lacking := [period for period in index.periods.labels if period not in tables]:
        text = f"{variable.name!r} has no local Moran's I in {listing(lacking)}."
        if not tables:
            raise ValueError(
                f"{text} It needs four entities, a link among them, and values that differ."
            )
        warn(text)
    frame = pd.concat(tables, names=[variable.time_name, variable.entity.name])
    clusters = frame["quadrant"].mask(frame["qvalue"] > alpha, "none")
    return frame.assign(
        quadrant=pd.Categorical(frame["quadrant"], _QUADRANTS),
        cluster=pd.Categorical(clusters, [*_QUADRANTS, "none"]),
    )
