"""Weights that fall with distance, at a rate that is not known."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from spatialpanel._checks import Array, check_choice, listing, plain
from spatialpanel._progress import shown
from spatialpanel.numerics.eigenvalues import spectral_radius
from spatialpanel.weights.core import Weights
from spatialpanel.weights.distances import check_located, on_globe, pairs_within
from spatialpanel.weights.frames import as_pandas
from spatialpanel.weights.maps import read_points
from spatialpanel.weights.normalize import normalize_rows

_POWERS = np.geomspace(0.5, 8, 5)
_LEAST_EXPONENT = -600.0  # which keeps the farthest links from rounding to zero


@shown
class Decay:
    """Weights that fall with distance, for the ``w`` of a model that is to estimate their rate.

    Parameters
    ----------
    coordinates : DataFrame, GeoSeries or array_like
        A point for each entity, as for :meth:`Weights.from_coordinates`.
    form : {"power", "exponential"}
        The weight is ``distance ** -decay`` or ``exp(-decay * distance)``.
    radius : float, optional
        Entities farther apart have no link, which keeps a large map sparse.
    normalize : {"row", "spectral"}
        Whether each row sums to one, or the largest eigenvalue is one.
    lonlat, ids
        As for :meth:`Weights.from_coordinates`. On the globe, distances are in kilometres.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_decay(rng=0)
    >>> sim.options["w"]
    Decay(100 points, form='power')
    >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
    >>> res.params.index.tolist()
    ['x', 'rho', 'decay', 'sigma2']
    """

    def __init__(
        self,
        coordinates: Any,
        form: str = "power",
        *,
        radius: float | None = None,
        normalize: str = "row",
        lonlat: bool | None = None,
        ids: Any = None,
    ) -> None:
        check_choice("form", form, ("power", "exponential"))
        check_choice("normalize", normalize, ("row", "spectral"))
        check_choice("lonlat", lonlat, (None, True, False))
        if radius is not None and not (isinstance(radius, numbers.Real) and radius > 0):
            raise ValueError(f"radius must be a positive number, not {plain(radius)!r}.")
        frame = as_pandas(coordinates)
        self._points, self._lonlat, self._names = read_points(
            frame, ids, lonlat, frame is not coordinates
        )
        self._form, self._normalize = form, normalize
        self._radius = None if radius is None else float(radius)
        labels = self._labels
        check_located(self._points, labels)
        pairs, _ = pairs_within(self._places, 1e-9 * self._lonlat, self._lonlat, "Check them.")
        if len(pairs[0]):
            raise ValueError(
                f"These entities share a place with another: {listing(labels[np.unique(pairs)])}. "
                "Correct their coordinates, or merge them."
            )

    def __repr__(self) -> str:
        radius = "" if self._radius is None else f", radius={self._radius:g}"
        return f"Decay({len(self._points):,} points, form={self._form!r}{radius})"

    def __deepcopy__(self, memo: Any) -> Decay:
        return self  # it never changes

    def weights(self, decay: float) -> Weights:
        """The weights at one rate."""
        if not (isinstance(decay, numbers.Real) and 0 <= decay < np.inf):
            raise ValueError(f"decay must be a number that is not negative, not {plain(decay)!r}.")
        return Weights(self._unscaled(decay), self._names, self._normalize)

    @property
    def _labels(self) -> pd.Index:
        labels = self._names.labels
        return pd.RangeIndex(len(self._points)) if labels is None else labels

    @property
    def _places(self) -> Array:
        """The points in the space in which their distances are taken."""
        return on_globe(self._points, self._labels) if self._lonlat else self._points

    @cached_property
    def _distances(self) -> sparse.csr_array:
        pairs, found = pairs_within(self._places, self._radius, self._lonlat, "Give a radius=.")
        if not len(found):
            raise ValueError(f"No two entities lie within radius={self._radius:g} of each other.")
        return sparse.csr_array((found, pairs), (len(self._points),) * 2)

    @cached_property
    def _nearest(self) -> float:
        """The typical distance to the nearest neighbour."""
        starts = np.unique(self._distances.indptr)[:-1]
        return float(np.median(np.minimum.reduceat(self._distances.data, starts)))

    def _falling(self, rate: float, distances: Array) -> Array:
        """Weights before normalisation, which are one at the typical neighbour's distance."""
        ratios = distances / self._nearest
        lengths = np.log(ratios) if self._form == "power" else distances - self._nearest
        return np.exp(np.maximum(-rate * lengths, _LEAST_EXPONENT))

    def _unscaled(self, rate: float) -> sparse.csr_array:
        links = self._distances
        values = self._falling(rate, links.data)
        return sparse.csr_array((values, links.indices, links.indptr), links.shape)

    @cached_property
    def _rates(self) -> Array:
        """Rates from nearly equal weights to nearly the nearest neighbour's alone."""
        if self._form == "power":
            return _POWERS
        return np.geomspace(1 / np.median(self._distances.data), 4 / self._nearest, len(_POWERS))

    @property
    def _range(self) -> tuple[float, float]:
        return self._rates[0] / 2, self._rates[-1] * 2

    def _half_distance(self, rate: float) -> float:
        """The distance within which half of all the weight lies."""
        links = self._unscaled(rate)
        values = (normalize_rows(links) if self._normalize == "row" else links).data
        distances, places = np.unique(self._distances.data.astype("f4"), return_inverse=True)
        shares = np.bincount(places, values) / values.sum()
        return float(np.interp(0.5, shares.cumsum() - shares / 2, distances))

    def _typical_weights(self, rate: float, distances: Array) -> Array:
        """Those at these distances, in a row whose divisor is the geometric mean of all."""
        links = self._unscaled(rate)
        values = self._falling(rate, distances) * (distances <= (self._radius or np.inf))
        if self._normalize == "spectral":
            return values / spectral_radius(links, exact=True)
        sums = links.sum(axis=1)
        return values / stats.gmean(sums[sums > 0])

    def _among(self, places: Array, labels: pd.Index) -> Decay:
        """The same for the points at these places, under these labels."""
        return self._from_state(self._state() | {"points": self._points[places]}, labels)

    def _state(self) -> dict[str, Any]:
        options = {"radius": self._radius, "normalize": self._normalize, "lonlat": self._lonlat}
        return {"points": self._points, "form": self._form, **options}

    @classmethod
    def _from_state(cls, state: dict[str, Any], labels: pd.Index | None = None) -> Decay:
        options = {name: value for name, value in state.items() if name != "points"}
        return cls(state["points"], **options, ids=labels)
