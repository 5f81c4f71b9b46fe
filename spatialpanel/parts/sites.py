"""The index of a surface: its distinct points, which the sample then knows by their numbers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from spatialpanel._checks import Array
from spatialpanel.weights.maps import map_axes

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
        if (axes := map_axes(columns[:2])) is None:
            return cls(columns, points, codes, time_axis, "scaled", 0)
        # Projected coordinates often keep the names of degrees.
        is_globe = axes[2] and (np.abs(points[:, axes[:2]]) <= [360, 90]).all()
        return cls(columns, points, codes, time_axis, "globe" if is_globe else "plane", axes[0])

    @cached_property
    def is_by_entity(self) -> bool:
        """Whether each entity stays at one site."""
        return bool(
            ((self.codes == self.codes.max(axis=1, keepdims=True)) | (self.codes < 0)).all()
        )

    @property
    def holds_rows(self) -> bool:
        """Whether the points are more than the entities' places and the periods."""
        own = [k for k in range(len(self.columns)) if k != self.time_axis]
        first = np.take_along_axis(self.codes, (self.codes >= 0).argmax(axis=1)[:, None], 1)
        moved = (self.points[self.codes][..., own] != self.points[first][..., own]).any(axis=2)
        return bool((moved & (self.codes >= 0)).any())

    def keeping(self, kept: Array) -> "Sites":
        """With each site at the nearest of the ``kept`` ones, and with no cell at any."""
        few = replace(self, points=self.points[kept])
        points = few.points[few.nearest(self.points).astype(int)]
        return replace(self, points=points, codes=np.full_like(self.codes, -1))

    def describe(self) -> str:
        return f"{', '.join(self.columns)}, with {_DISTANCES[self.metric]}"

    def nearest(self, points: Array) -> Array:
        """The numbers of the sites that are, or are nearest to, these points (..., d)."""
        scale = np.maximum(self.points.std(axis=0), 1e-300)
        return 1.0 * KDTree(self.points / scale).query(points / scale)[1]
