"""A basis for smooth surfaces: the leading eigenfunctions of a Matérn kernel.

With a ridge penalty on their coefficients, the fit is low-rank kriging (Kammann and Wand, 2003).
The kernel is taken on a few hundred knots, and extended to other points by Nyström's formula.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree, distance

from spatialpanel._checks import Array
from spatialpanel.curves.bases.b_splines import shares_of
from spatialpanel.parts.sites import Sites

_KNOTS_EACH, _FEWEST_KNOTS = 4, 300  # for each basis function, and in all
_RANGES_ACROSS = 3.0  # the kernel's range is the map's width over this
_PROBES, _AT_ONCE = 120, 10_000
_FAR, _HANDFUL = 0.5, 5  # in ranges of the kernel, and in sites


@dataclass(frozen=True)
class SurfaceBasis:
    """The functions sum to one, as B-splines do: the first is one less all the others.

    A point is either the number of one of the ``sites``, or a row of the index's own values.
    ``knots`` are such numbers, each as far as can be from the ones before it.
    """

    sites: Sites
    scale: Array  # of each axis, so that the kernel's range is one
    knots: Array
    loadings: Array  # (knots, df - 1), from the kernel to the eigenfunctions

    degree, n_slopes = 3, 0

    @classmethod
    def on(cls, sites: Sites, codes: Array, df: int) -> SurfaceBasis:
        """With so many functions, or as many as the sites with these ``codes`` allow."""
        used = np.unique(codes).astype(int)
        points, scale = _with_ranges(sites, used)
        knots = _farthest(points / scale, max(_KNOTS_EACH * df, _FEWEST_KNOTS))
        kernel = _matern(points[knots] / scale, points[knots] / scale)
        kernel -= kernel.mean(axis=0)
        kernel -= kernel.mean(axis=1, keepdims=True)
        count = min(df, len(knots)) - 1
        values, axes = linalg.eigh(kernel, subset_by_index=(len(knots) - count, len(knots) - 1))
        kept = values > 1e-9 * values[-1]
        return cls(sites, scale, used[knots], (axes[:, kept] / np.sqrt(values[kept]))[:, ::-1])

    @property
    def df(self) -> int:
        return self.loadings.shape[1] + 1

    @property
    def probes(self) -> Array:
        """Sites that are spread over the whole surface."""
        return 1.0 * np.sort(self.knots[:_PROBES])

    def _scaled(self, at: Array) -> Array:
        points = self.sites.points[np.rint(at).astype(int)] if at.ndim == 1 else at.copy()
        if (axis := self.sites.time_axis) is not None:  # later periods keep the last one's values
            known = self.sites.points[self.knots, axis]
            points[:, axis] = points[:, axis].clip(known.min(), known.max())
        return _in_space(self.sites, points) / self.scale

    @cached_property
    def _knots(self) -> Array:
        return self._scaled(self.knots)

    def _functions(self, at: Array) -> Array:
        parts = np.split(self._scaled(at), range(_AT_ONCE, len(at), _AT_ONCE))
        own = np.vstack([_matern(part, self._knots) @ self.loadings for part in parts])
        return np.column_stack([1 - own.sum(axis=1), own])

    @cached_property
    def _at_sites(self) -> Array:
        return self._functions(np.arange(len(self.sites.points)))

    def derivative(self, at: Array, order: int) -> Array:
        """The functions (points, df) themselves. A surface has no one derivative."""
        if order:
            raise ValueError("A surface has no derivative along one index. Use surfaces().")
        return self._at_sites[np.rint(at).astype(int)] if at.ndim == 1 else self._functions(at)

    def __call__(self, at: Array) -> sparse.csr_array:
        values = self.derivative(at, 0)
        places = np.tile(np.arange(self.df, dtype=np.int32), len(at))
        return sparse.csr_array(
            (values.ravel(), places, np.arange(len(at) + 1) * self.df), values.shape
        )

    def means(self, at: Array, weights: Array | None = None) -> Array:
        """The functions' means over the points, and zeros in place of their slopes'."""
        shares = np.bincount(
            np.rint(at).astype(int), shares_of(at, weights), len(self.sites.points)
        )
        return np.array([shares @ self._at_sites, np.zeros(self.df)])

    def level_and_wiggles(self, at: Array) -> Array:
        """The map (df, df) to the functions' coefficients. The wiggles average zero over ``at``."""
        columns = np.eye(self.df) - self.means(at)[0]
        columns[:, 0] = 1
        return columns

    def between(self, at: Array, probes: Array, values: Array) -> Array:
        """The ``values`` of the nearest of the ``probes``."""
        return values[KDTree(self._scaled(probes)).query(self._scaled(at))[1]]

    def is_far(self, at: Array) -> Array:
        """Which points lie so far from all sites that the surface there is mostly its mean."""
        own = KDTree(self._knots)
        return own.query(self._scaled(at))[0] > max(_FAR, own.query(self._knots, 2)[0].max())


def _with_ranges(sites: Sites, used: Array) -> tuple[Array, Array]:
    """These sites as points in space, and the kernel's range along each axis."""
    points = _in_space(sites, sites.points[used])
    n_map = points.shape[1] - (len(sites.columns) - 2)
    scale = np.maximum(points.std(axis=0), 1e-300)
    if sites.metric != "scaled":
        scale[:n_map] = np.linalg.norm(scale[:n_map])
    first = _farthest(points[:, :n_map] / scale[:n_map], 30)
    scale[:n_map] *= max(distance.pdist((points / scale)[first, :n_map]).max(initial=0), 1e-9)
    scale[n_map:] = np.maximum(np.ptp(points[:, n_map:], axis=0), 1e-300)
    return points, scale / _RANGES_ACROSS


def uninformed_sites(sites: Sites, used: Array, informs: Array) -> Array:
    """Those of the ``used`` sites at which a surface would only repeat what others show.

    Such a site does not inform it, and lies far from all that do: by half the kernel's range, or
    beyond more silent sites than chance explains. A handful of sites inform only themselves.
    """
    if informs.all() or not informs.any():
        return used[:0]
    if informs.sum() <= _HANDFUL:
        return used[~informs]
    points, scale = _with_ranges(sites, used)
    points = points / scale
    gaps = KDTree(points[informs]).query(points[~informs])[0]
    nearer = KDTree(points).query_ball_point(points[~informs], gaps * 0.999, return_length=True)
    return used[~informs][(gaps > _FAR) | (nearer * informs.mean() > _HANDFUL)]


def _in_space(sites: Sites, points: Array) -> Array:
    """Longitudes and latitudes become points on the unit sphere."""
    if sites.metric != "globe":
        return points
    lon, lat = np.radians(points[:, [sites.across, 1 - sites.across]]).T
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.column_stack([*unit, points[:, 2:]])


def _matern(points: Array, knots: Array) -> Array:
    apart = 3**0.5 * distance.cdist(points, knots)
    return (1 + apart) * np.exp(-apart)


def _farthest(points: Array, count: int) -> Array:
    """Points of which each is the farthest from those before, from the most central one on."""
    # Rounding breaks the ties of a regular grid in the same way in any units.
    nearest = np.linalg.norm(points - points.mean(axis=0), axis=1)
    chosen, nearest = [int(nearest.round(8).argmin())], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        nearest = np.minimum(nearest, distance.cdist(points[chosen[-1:]], points)[0].round(8))
        if not nearest.any():
            break
        chosen.append(int(nearest.argmax()))
    return np.array(chosen)
