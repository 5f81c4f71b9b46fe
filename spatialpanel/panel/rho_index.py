"""What rho varies along: groups, time or a number."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing, plain, warn
from spatialpanel._limits import MOST_RHO_GROUPS
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.bases.penalty import following_the_data, level_slope_and_wiggles
from spatialpanel.panel.columns import is_text, refuse_numbers_as_text, to_numbers
from spatialpanel.panel.curve_label import CurveLabel
from spatialpanel.weights.labels import as_labels

# Each function costs factorisations along a number, but nothing along time.
_DF_ALONG_TIME, _DF_ALONG_NUMBER, _OUTLINE = 40, 10, 200


def read_rho_index(column: pd.Series, time: pd.Series) -> tuple[Array | None, pd.Index | None]:
    """The rows' values, or None for time; and the levels, if the values are codes of those."""
    name, is_category = str(column.name), isinstance(column.dtype, pd.CategoricalDtype)
    same = column.equals(time) or np.array_equal(column.to_numpy(), time.to_numpy())
    if same and (column.dtype == time.dtype or not is_category):
        return None, None
    if not (is_category or is_text(column) or column.dtype.kind == "b"):
        return to_numbers(name, column), None
    if not is_category and is_text(column):
        refuse_numbers_as_text(name, column)
    codes, levels = column.factorize(sort=True)
    return np.where(codes < 0, np.nan, codes), as_labels(levels)


@dataclass(frozen=True)
class RhoIndex:
    """``values`` (N or 1, T) are codes of ``levels``, or points on which ``basis`` has a curve.

    ``mapping`` leads from the curve's level, slope and wiggles to the basis's coefficients.
    """

    name: str
    is_time: bool
    values: Array
    levels: pd.Index | None = None
    basis: Basis | None = None
    mapping: Array | None = None
    is_stand_in: bool = False  # whether ``values`` only span the index, whose rows are gone

    @classmethod
    def on(
        cls, name: str, is_time: bool, values: Array, levels: pd.Index | None, linked: Array
    ) -> RhoIndex:
        """``linked`` (N, T) marks the cells that have an equation and a neighbour."""
        used = np.broadcast_to(values, linked.shape)[linked]
        distinct = np.unique(used)
        if len(distinct) < 2:
            raise ValueError(f"rho_by={name!r} has a single value, so rho cannot vary along it.")
        if levels is None:
            df = _DF_ALONG_TIME if is_time else _DF_ALONG_NUMBER
            basis = following_the_data(used, df, 3, "quantile")
            mapping = level_slope_and_wiggles(basis, used)
            return cls(name, is_time, values.clip(distinct[0], distinct[-1]), None, basis, mapping)
        if len(distinct) > MOST_RHO_GROUPS:
            raise ValueError(
                f"rho_by={name!r} has {len(distinct):,} categories, past the limit of "
                f"{MOST_RHO_GROUPS}. Merge some, or pass numbers for a curve."
            )
        codes = np.searchsorted(distinct, values).clip(max=len(distinct) - 1)
        codes = codes[:1] if (codes == codes[:1]).all() else codes
        return cls(name, False, codes, levels[distinct.astype(int)])

    @property
    def names(self) -> list[str]:
        if self.levels is not None:
            return [f"rho[{plain(level)}]" for level in self.levels]
        return [f"rho, term {k}" for k in range(self.shapes(self.values[:1, :1]).shape[-1])]

    def without_rows(self) -> RhoIndex:
        """Periods' values and entities' groups are labels, and stay."""
        values = self.values
        if len(values) == 1 or (self.levels is not None and (values == values[:, :1]).all()):
            return self
        spread = np.linspace(
            values.min(), values.max(), 9 if self.levels is None else len(self.levels)
        )
        return replace(self, values=np.resize(spread, values.shape), is_stand_in=True)

    def slopes(self, values: Array) -> Array:
        """The derivatives of a curve's ``shapes``, which are zero beyond its ends."""
        assert self.basis is not None
        inside = values.clip(self.values.min(), self.values.max())
        slopes = self.basis.derivative(inside.ravel(), 1) @ self.mapping
        return slopes.reshape(*values.shape, -1) * (inside == values)[..., None]

    def shapes(self, values: Array) -> Array:
        """What each of rho's parameters adds to it at these values, along a new last axis."""
        if self.basis is None:
            return 1.0 * (values[..., None] == np.arange(len(self.names)))
        return (self.basis(values.ravel()) @ self.mapping).reshape(*values.shape, -1)

    def new_shapes(self, values: Array, given: Array) -> Array:
        """``shapes`` for new rows (N or 1, H), whose ``given`` cells (N, H) have values."""
        if self.basis is None:
            codes = values.round()
            # Groups of periods, such as before and after a reform, keep the form that the fit has.
            return self.shapes(
                np.where(given, codes, 0).max(axis=0)[None] if len(self.values) == 1 else codes
            )
        low, high = self.values.min(), self.values.max()
        if len(self.values) == 1 and not self.is_time:
            values = np.where(given, values, values.min()).max(axis=0)[None]
        if (((values < low) | (values > high)) & given).any():
            warn(
                f"Some values of {self.name!r} are outside the fitted range. rho is held at its "
                "end values there."
            )
        return self.shapes(values.clip(low, high))

    @property
    def curves(self) -> list[CurveLabel]:
        """The label of rho, if it is a curve."""
        label = CurveLabel(["rho"], self.name, self.is_time, "spillover of")
        return [] if self.basis is None else [label]

    def outline(self) -> Array | None:
        """A curve's shapes at its own points, or for many of those all along its range."""
        if self.basis is None:
            return None
        points = np.unique(self.values)
        if len(points) > _OUTLINE:
            breaks = np.unique(self.basis.knots)
            points = np.interp(
                np.linspace(0, len(breaks) - 1, _OUTLINE), range(len(breaks)), breaks
            )
        return self.shapes(points)

    def codes(self, column: Any) -> Array:
        """New rows' values as codes of the levels; NaN where they are missing."""
        assert self.levels is not None
        codes = self.levels.get_indexer(as_labels(column.astype(object)))
        if (unseen := (codes < 0) & column.notna().to_numpy()).any():
            raise ValueError(
                f"{self.name!r} has categories that the fit did not see: "
                f"{listing(column[unseen].unique())}."
            )
        return np.where(codes < 0, np.nan, codes)
