"""Link points by distance, on a plane or on the globe."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spatialpanel._checks import Array, check_choice, check_count, listing, plain, warn
from spatialpanel.weights.limits import check_links

EARTH_RADIUS_KM = 6371.0088
# Distances this close are equal: on a grid of tenths they differ by rounding alone.
_SAME_DISTANCE = 1e-9
_FEWER_LINKS = "Limit the neighbours with a smaller k= or radius=."


def check_located(points: Array, labels: pd.Index) -> None:
    """Refuse ``points`` (N, d) that are nowhere, by their ``labels``."""
    if (unknown := ~np.isfinite(points).all(axis=1)).any():
        raise ValueError(f"These have missing or infinite coordinates: {listing(labels[unknown])}.")


def distance_weights(
    points: Array,
    labels: pd.Index,
    *,
    k: int | None,
    radius: Any,
    decay: str | None,
    power: float | None,
    scale: float | None,
    lonlat: bool,
    ties: str | None,
) -> sparse.coo_array:
    """The unnormalised weights among ``points``, of shape (N, d); ``labels`` is for messages."""
    inner, radius = _ring(radius, k)
    _check_options(len(points), k, radius, decay, power, scale, ties)
    check_located(points, labels)
    points = on_globe(points, labels) if lonlat else points
    if k is None:
        (rows, columns), distances = pairs_within(points, radius, lonlat, _FEWER_LINKS)
    else:
        rows, columns = _nearest(KDTree(points), k, _chord(radius, lonlat), ties, labels)
        distances = _distances(points[rows] - points[columns], lonlat)
    if inner:
        beyond = distances > inner * (1 + _SAME_DISTANCE)
        rows, columns, distances = rows[beyond], columns[beyond], distances[beyond]
    if decay == "inverse":
        # Longitudes of 180 and -180 give one place, but for a rounding error.
        if (together := np.flatnonzero(distances <= (1e-9 if lonlat else 0))).size:
            first, second = labels[rows[together[0]]], labels[columns[together[0]]]
            raise ValueError(
                f"{plain(first)!r} and {plain(second)!r} are at the same place, so their inverse "
                "distance is infinite. Correct the coordinates, or use decay='exponential'."
            )
        values = distances ** -float(power or 1)
    elif decay == "exponential":
        values = np.exp(-distances / float(scale or 1))
    else:
        values = np.ones(len(rows))
    alone = np.bincount(rows[values > 0], minlength=len(points)) == 0
    if alone.any():
        option = "scale" if radius is None else "radius"
        warn(
            f"These entities have no neighbours: {listing(labels[alone])}. A "
            f"{'wider' if inner else 'larger'} {option}= would link them."
        )
    return sparse.coo_array((values, (rows, columns)), (len(points),) * 2)


def _ring(radius: Any, k: int | None) -> tuple[float, Any]:
    """The inner and the outer radius."""
    if not isinstance(radius, (tuple, list)):
        return 0.0, radius
    is_pair = len(radius) == 2 and all(isinstance(one, numbers.Real) for one in radius)
    if not (is_pair and 0 <= radius[0] < radius[1]):
        raise ValueError(f"A ring needs radius=(a, b) with 0 <= a < b, not {radius!r}.")
    if k is not None:
        raise ValueError("A ring holds all the points between its two radii, so leave out k=.")
    return float(radius[0]), radius[1]


def _check_options(
    size: int, k: Any, radius: Any, decay: Any, power: Any, scale: Any, ties: Any
) -> None:
    check_choice("decay", decay, (None, "inverse", "exponential"))
    check_choice("ties", ties, (None, "all", "first"))
    if k is None and radius is None and decay is None:
        raise ValueError("Say who the neighbours are: pass k=, radius= or decay=.")
    if k is not None:
        check_count("k", k, 1)
        if k >= size:
            raise ValueError(f"k={k} is too many: each entity has only {size - 1} others.")
    for name, value in (("radius", radius), ("power", power), ("scale", scale)):
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if value is not None and not (real and value > 0):
            raise ValueError(f"{name} must be a positive number, not {plain(value)!r}.")
    if power is not None and decay != "inverse":
        raise ValueError("power= belongs with decay='inverse'.")
    if (scale is not None) != (decay == "exponential"):
        raise ValueError(
            "decay='exponential' and scale= belong together: the weight is exp(-distance / scale)."
        )
    if ties is not None and k is None:
        raise ValueError("ties= belongs with k=.")


def on_globe(degrees: Array, labels: pd.Index) -> Array:
    """Points in space, whose chords rank pairs as great circles do, so that a KD-tree serves."""
    if degrees.shape[1] != 2:
        raise ValueError("With lonlat=True there must be two columns: longitude, then latitude.")
    if (outside := (np.abs(degrees) > [360, 90]).any(axis=1)).any():
        raise ValueError(
            f"These are not on the globe: {listing(labels[outside])}. Give longitude first and "
            "latitude second, in degrees, or pass lonlat=False for projected coordinates."
        )
    lon, lat = np.radians(degrees).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return EARTH_RADIUS_KM * unit


def _chord(radius: float | None, lonlat: bool) -> float:
    """The straight distance up to which points lie within ``radius``."""
    cutoff = np.inf if radius is None else radius * (1 + _SAME_DISTANCE)
    if not lonlat:
        return cutoff
    angle = cutoff / (2 * EARTH_RADIUS_KM)
    return 2 * EARTH_RADIUS_KM * np.sin(angle) if angle < np.pi / 2 else np.inf


def _distances(differences: Array, lonlat: bool) -> Array:
    """Along a straight line, or along a great circle for points that are ``on_globe``."""
    chords, diameter = np.linalg.norm(differences, axis=1), 2 * EARTH_RADIUS_KM
    return diameter * np.arcsin(np.minimum(chords / diameter, 1)) if lonlat else chords


def pairs_within(
    points: Array, radius: float | None, lonlat: bool, advice: str
) -> tuple[tuple[Array, Array], Array]:
    """The rows and columns of the ordered pairs within ``radius``, and their distances."""
    tree, cutoff = KDTree(points), _chord(radius, lonlat)
    count = tree.n**2 if np.isinf(cutoff) else int(tree.count_neighbors(tree, cutoff))
    check_links("Links between points", count - tree.n, advice)
    first, second = tree.query_pairs(cutoff, output_type="ndarray").T
    distances = _distances(points[first] - points[second], lonlat)
    return (np.r_[first, second], np.r_[second, first]), np.tile(distances, 2)


def nearest_distance(points: Array, lonlat: bool) -> float:
    """That between the two nearest points, less what rounding may have added."""
    chord = KDTree(points).query(points, [2])[0].min(keepdims=True)
    return float(_distances(chord, lonlat)[0]) / (1 + _SAME_DISTANCE)


def nearest_links(points: Array, k: int) -> sparse.csr_array:
    """0/1 links from each point to its k nearest, and to any that tie with those."""
    pairs = _nearest(KDTree(points), k, np.inf, "all", pd.RangeIndex(len(points)))
    return sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(points),) * 2)


def _nearest(
    tree: KDTree, k: int, cutoff: float, ties: str | None, labels: pd.Index
) -> tuple[Array, Array]:
    check_links("Links between points", tree.n * int(k), _FEWER_LINKS)
    # Each point finds itself, so its k-th neighbour is the (k + 1)-th point found.
    last = tree.query(tree.data, [k + 1])[0][:, 0]
    # Large coordinates, such as metres on a national grid, carry large rounding errors.
    slack = _SAME_DISTANCE * last + 8 * np.spacing(np.abs(tree.data).max())
    bound = np.minimum(last + slack, cutoff)
    counts = tree.query_ball_point(tree.data, bound, return_length=True)
    advice = "Many points coincide or tie: check the coordinates."
    check_links("Links between points", int(counts.sum()) - tree.n, advice)
    rows = np.repeat(np.arange(tree.n), counts)
    columns = np.concatenate(tree.query_ball_point(tree.data, bound, return_sorted=True))
    rows, columns = rows[rows != columns], columns[rows != columns]
    tied = counts - 1 > k
    if ties == "first" and tied.any():
        distances = np.linalg.norm(tree.data[rows] - tree.data[columns], axis=1)
        order = np.lexsort((columns, distances >= (last - slack)[rows], rows))
        rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
        return rows[order[rank < k]], columns[order[rank < k]]
    if ties is None and tied.any():
        warn(
            f"Several points tie for the last of the {k} places among the neighbours of "
            f"{listing(labels[tied])}, and all were kept. Pass ties='all' to accept that, or "
            "ties='first' to keep the earliest rows."
        )
    return rows, columns
