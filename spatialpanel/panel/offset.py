"""An offset or an exposure, and the outcomes that a response can take."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.panel.columns import refuse_rows
from spatialpanel.parts.response import Response

OFFSET = "`offset`"  # among the columns of new rows, under a name that no regressor can have
OFFSET_ROLES = ("offset", "exposure")


@dataclass(frozen=True)
class Offset:
    """A term with the coefficient one. ``is_column`` says whether new data hold it by ``name``."""

    role: str
    name: str
    is_column: bool

    def in_index(self, values: Array) -> Array:
        return np.log(values) if self.role == "exposure" else values


def offset_values(offset: Offset, values: Array, entity: pd.Series, time: pd.Series) -> Array:
    """What it adds to the index of each row."""
    subject = f"The {offset.role} {offset.name!r} is"
    advice = "Set it to NaN there, to treat those rows as missing."
    refuse_rows(np.isinf(values), f"{subject} infinite", advice, entity, time)
    if offset.role == "exposure":
        refuse_rows(values <= 0, f"{subject} zero or negative", advice, entity, time)
    return offset.in_index(values)


def refuse_outcomes_beyond(
    response: Response, y: Array, name: str, entity: pd.Series, time: pd.Series
) -> None:
    """Name the first row whose outcome lies outside the response's bounds."""
    (lowest, highest), advice = response.bounds, f"A {response.title} model takes {response.takes}."
    refuse_rows(y < lowest, f"{name!r} is negative", advice, entity, time)
    refuse_rows(y > highest, f"{name!r} is above {highest:g}", advice, entity, time)
