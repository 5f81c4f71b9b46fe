"""The types of the public arguments that take several forms."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
from numpy.random import Generator, RandomState
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import matplotlib.axes
    import polars

Frame: TypeAlias = "pd.DataFrame | polars.DataFrame | Mapping[str, ArrayLike]"
Columns: TypeAlias = "ArrayLike | pd.Series | Frame"  # with a row for each entity and period
Key: TypeAlias = "Hashable | Columns"  # a column's name, or its values
Terms: TypeAlias = "str | Sequence[str]"
Seed: TypeAlias = "int | Generator | RandomState | None"
Axes: TypeAlias = "matplotlib.axes.Axes | Sequence[matplotlib.axes.Axes] | None"
FileName: TypeAlias = "str | os.PathLike[str]"
