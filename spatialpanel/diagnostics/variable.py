"""One variable of a panel, as the functions that describe the data take it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, warn
from spatialpanel._frames import to_pandas
from spatialpanel.panel.columns import aligned_with
from spatialpanel.panel.formulas.reader import FormulaReader
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.inputs import from_arrays
from spatialpanel.panel.roster import Roster


@dataclass(frozen=True)
class Variable:
    """The rows in which the variable has a value."""

    name: str
    values: Array
    index: PanelIndex
    entity: pd.Series
    time_name: str
    all_entities: pd.Series  # those of every row, with or without a value
    known: Array  # which of those rows have a value
    roster: Roster

    @property
    def present(self) -> Array:
        """The cells (N, T) that have a value."""
        return self.index.grid(np.ones(len(self.values), bool))


def read_variable(
    variable: Any, data: Any, entity: Any, time: Any, scope: Mapping[str, Any], strict: bool = False
) -> Variable:
    """From a column's name, an expression in ``scope``, or the values themselves.

    ``strict`` says that the result depends on the order of the periods.
    """
    variable, data = to_pandas(variable), to_pandas(data)
    if isinstance(variable, pd.DataFrame) and isinstance(data, str):
        variable, data = data, variable
    if data is None and isinstance(variable, str):
        raise ValueError(f"{variable!r} names a column, so pass the data that hold it.")
    name = None
    if data is not None:
        data = pd.DataFrame(data)
        if isinstance(variable, (pd.Series, pd.DataFrame)):
            variable = aligned_with(data, variable, "variable")
        if not isinstance(variable, str):
            variable, data = "series", data.assign(series=variable)
        if variable in data and not variable.isidentifier():
            name, variable = variable, f"Q({variable!r})"
        inputs = FormulaReader(
            f"{variable} ~ 1", data, {"entity": entity, "time": time}, scope
        ).inputs()
    else:
        inputs = from_arrays(variable, None, entity, time)
    known = ~np.isnan(inputs.y)
    if not known.any():
        raise ValueError(f"{inputs.outcome!r} has no values.")
    index = PanelIndex.of(inputs.entity[known], inputs.time[known])
    warn(inputs.lag_gaps, *index.order_warnings(strict))
    return Variable(
        name or inputs.outcome,
        inputs.y[known],
        index,
        inputs.entity[known],
        str(inputs.time.name),
        inputs.entity,
        known,
        inputs.roster,
    )
