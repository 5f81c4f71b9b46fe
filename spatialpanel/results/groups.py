"""The same model in each group of rows, and the test that the groups differ."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from spatialpanel._checks import plain, warn
from spatialpanel._progress import counted
from spatialpanel._types import Terms
from spatialpanel.diagnostics.group_difference import difference_test
from spatialpanel.fitting.state import FitState, state_of
from spatialpanel.inference.hypothesis import (
    HypothesisTest,
)
from spatialpanel.panel.columns import column_of
from spatialpanel.panel.formulas.subset import Subset
from spatialpanel.panel.inputs import as_column
from spatialpanel.results.refit import call_of, refitted

MOST_GROUPS = 100


class GroupFits(dict[Any, Any]):
    """A mapping from each group to its fit, which :func:`compare` takes."""

    def __init__(self, fits: dict[Any, Any], whole: FitState) -> None:
        super().__init__(fits)
        self._whole = whole

    def test_difference(self, terms: Terms | None = None) -> HypothesisTest:
        """Wald's test that these parameters or terms are the same in all the groups.

        By default it tests all the coefficients and spatial parameters. The groups' estimates may
        be correlated, as far as the covariance of the whole sample's fit allows.
        """
        states = {group: state_of(fit, "Each group") for group, fit in self.items()}
        return difference_test(self._whole, states, terms)


def fits_by_group(model: Any, state: FitState, column: Any) -> GroupFits:
    """Each is the refit with its rows as the subset."""
    call = call_of(state, "by_group()")
    if (data := call.data) is None:
        raise ValueError("by_group() needs a model from a formula, since it chooses rows of data.")
    labels = (
        column_of(data, column, "by_group")
        if np.ndim(column) == 0
        else as_column(column, "column", "group", data.index, data)
    )
    used = Subset.of(data, call.options.get("subset")).chosen
    codes = np.full(len(data), -1)
    codes[used], levels = labels.iloc[used].factorize(sort=True)
    if not 2 <= len(levels) <= MOST_GROUPS:
        raise ValueError(
            f"by_group() needs 2 to {MOST_GROUPS} groups, but {labels.name!r} has {len(levels):,}."
        )
    if blank := int((codes[used] < 0).sum()):
        warn(f"{blank:,} rows have no {labels.name!r}, and are in no group.")
    fits, whole = {}, replace(call, is_excerpt=False)  # whose rows hold all the groups
    for code, level in enumerate(counted(levels.tolist(), len(levels), "groups")):
        try:
            fits[level] = refitted(model, whole, {"subset": codes == code})
        except ValueError as error:
            raise ValueError(f"In the group {plain(level)!r}: {error}") from error
    return GroupFits(fits, state)
