"""The results of a model with a link."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from spatialpanel._checks import check_choice
from spatialpanel._frames import new_rows
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Frame
from spatialpanel.panel.inputs import as_column
from spatialpanel.panel.offset import OFFSET_ROLES, Offset
from spatialpanel.parts.links import LinkResponse
from spatialpanel.results.results import Results, either

_GIVEN = "`given`"  # a name that no column of the user's has


@shown
class GLMResults(Results):
    """The results of :class:`SpatialGLM`.

    ``resid`` and ``fittedvalues`` are on the outcome's scale. An effect is infinite if its
    outcomes are always zero, or always one.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_counts(rng=0)
    >>> res = sp.SpatialGLM.from_formula(sim.formula, sim.data, **sim.options).fit()
    >>> res.impacts(scale="response").loc["x", "coef"].round(2).tolist()
    [0.63, 0.15, 0.78]
    """

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood's distance from that of a perfect fit."""
        return float(self._state.record.derived["deviance"])

    def predict(
        self,
        new_data: Frame | None = None,
        transform: bool = True,
        *,
        offset: Columns | None = None,
        exposure: Columns | None = None,
        which: str = "mean",
        **options: Any,
    ) -> pd.Series:
        """The mean of the outcome or, with ``which="linear"``, the index.

        ``offset`` or ``exposure`` gives the values for ``new_data``, in place of the fit's column.
        The other arguments are those of :meth:`Results.predict`.
        """
        check_choice("which", which, ("mean", "linear"))
        results, data = self._shifted(either(new_data, options.pop("exog", None)), offset, exposure)
        mean = Results.predict(results, data, transform, **options)
        with np.errstate(divide="ignore"):
            response = cast(LinkResponse, self._state.layout.structure.response)
            return mean if which == "mean" else response.link(mean)

    def get_prediction(
        self,
        new_data: Frame | None = None,
        transform: bool = True,
        *,
        offset: Columns | None = None,
        exposure: Columns | None = None,
        **options: Any,
    ) -> Any:
        """``predict`` with standard errors and intervals for the mean, in a ``summary_frame``."""
        results, data = self._shifted(either(new_data, options.pop("exog", None)), offset, exposure)
        return Results.get_prediction(results, data, transform, **options)

    def _shifted(
        self, data: Frame | None, offset: Columns | None, exposure: Columns | None
    ) -> tuple[Results, Any]:
        """Results that read these values from a column, and the data with that column."""
        if offset is None and exposure is None:
            return self, data
        if data is None or not (offset is None or exposure is None):
            raise ValueError("Pass new_data, with either offset= or exposure=.")
        role, rows = "offset" if exposure is None else "exposure", new_rows(data)
        values: Any = offset if exposure is None else exposure
        values = values if np.ndim(values) else np.full(len(rows), values)
        layout, twin = self._state.layout, Results.__new__(Results)
        formulas = {key: one for key, one in layout.formulas.items() if key not in OFFSET_ROLES}
        layout = replace(layout, offset=Offset(role, _GIVEN, True), formulas=formulas)
        twin._state = replace(self._state, layout=layout)
        return twin, rows.assign(**{_GIVEN: as_column(values, role, role, rows.index, rows).array})
