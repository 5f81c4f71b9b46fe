"""The index of a surface: its distinct points, which the sample then knows by their numbers."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from spatialpanel._checks import Array

_AXES = {
    "globe": (r"lon|long|longitude|lng", r"lat|latitude"),
    "plane": (r"x|xcoord|coordx|east|easting", r"y|ycoord|coordy|north|northing"),
}
_DISTANCES = {
    "globe": "distances on the globe",
    "plane": "distances in the coordinates' common unit",
    "scaled": "each column in units of its deviation",
}


@dataclass(frozen=True)
class Sites:
    """``points`` (sites, 2 or 3) are sorted, and ``codes`` (N, T) number each cell's, or are -1.

    The first two columns are a map if their names say so, and ``across`` is then its x axis.
    """

    columns: tuple[str, ...]
    points: Array
    codes: Array
    time_axis: int | None
    metric: str
    across: int

    @classmethod
    def of(
        cls, columns: tuple[str, ...], grid: Array, known: Array, time_axis: int | None
    ) -> "Sites":
        """From the columns' values (N, T, d) in the ``known`` cells."""
        points, own = np.unique(grid[known], axis=0, return_inverse=True)
        codes = np.full(known.shape, -1)
        codes[known] = own.ravel()
        words = [re.split(r"[^a-z]+", name.casefold()) for name in columns[:2]]
        for metric, axes in _AXES.items():
            for across in (0, 1):
                named = zip(axes, (words[across], words[1 - across]))
                if all(any(re.fullmatch(axis, word) for word in own) for axis, own in named):
                    # Projected coordinates often keep the names of degrees.
                    inside = (np.abs(points[:, [across, 1 - across]]) <= [360, 90]).all()
                    return cls(
                        columns, points, codes, time_axis, metric if inside else "plane", across
                    )
        return cls(columns, points, codes, time_axis, "scaled", 0)

    @property
    def data_columns(self) -> list[str]:
        """The columns but time."""
        return [name for k, name in enumerate(self.columns) if k != self.time_axis]

    @cached_property
    def is_by_entity(self) -> bool:
        """Whether each entity stays at one site."""
        return bool(
            ((self.codes == self.codes.max(axis=1, keepdims=True)) | (self.codes < 0)).all()
        )

    def describe(self) -> str:
        return f"{', '.join(self.columns)}, with {_DISTANCES[self.metric]}"

    def nearest(self, points: Array) -> Array:
        """The numbers of the sites that are, or are nearest to, these points (..., d)."""
        scale = np.maximum(self.points.std(axis=0), 1e-300)
        return 1.0 * KDTree(self.points / scale).query(points / scale)[1]
