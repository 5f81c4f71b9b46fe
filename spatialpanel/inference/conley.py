"""Conley's (1999) covariance, for errors that are correlated up to a distance."""

import numbers

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, check_choice, check_count, plain
from spatialpanel.estimators.equations import EstimatingEquations, bartlett_weights
from spatialpanel.inference.coordinates import entity_points
from spatialpanel.inference.covariance import Options
from spatialpanel.inference.dependent import CellCovariance
from spatialpanel.inference.driscoll_kraay import check_order_of_periods
from spatialpanel.panel.design import Design
from spatialpanel.weights.distances import nearest_distance, pairs_within

_FEW_REGIONS = 10


class ConleyCovariance(CellCovariance):
    """Two entities' histories count by their distance, in all pairs of periods.

    With ``maxlags``, only pairs in one period count by their distance, and pairs in one entity
    count by their lag.
    """

    key, keywords = "conley", ("coordinates", "cutoff", "kernel", "maxlags", "lonlat")
    why_withheld = "fewer than three entities inform them"
    remedy = "Use kernel='bartlett', a smaller cutoff, or cov_type='spatial'."

    @classmethod
    def read(
        cls, given: Options, design: Design, frame: pd.DataFrame | None
    ) -> tuple[Options, str]:
        points, lonlat = entity_points(given, design, frame)
        cutoff, kernel = given.get("cutoff"), given.get("kernel", "bartlett")
        unit = "kilometres" if lonlat else "the coordinates' unit"
        if (
            isinstance(cutoff, bool)
            or not isinstance(cutoff, numbers.Real)
            or not 0 < float(cutoff) < np.inf
        ):
            raise ValueError(
                f"cov_type='conley' needs a positive 'cutoff' in {unit}, not {plain(cutoff)!r}. "
                "cov_type='spatial' needs none."
            )
        check_choice("kernel", kernel, ("bartlett", "uniform"))
        if (least := nearest_distance(points, lonlat)) > cutoff:
            raise ValueError(
                f"No two entities lie within the cutoff of {float(cutoff):g}: the nearest are "
                f"{least:.4g} apart, in {unit}. For no correlation between entities, use "
                "cov_type='cluster'."
            )
        options = {"points": points, "lonlat": lonlat, "cutoff": float(cutoff), "kernel": kernel}
        text = f"conley, {kernel} to {float(cutoff):g}{' km' * lonlat}"
        if (lags := given.get("maxlags")) is None:
            return options, text
        check_count("maxlags", lags, 0)
        if design.layout.structure.effects.is_random:
            raise ValueError("A random effect lasts through all periods, so leave out maxlags.")
        check_order_of_periods(design)
        times = design.layout.periods.counts[design.layout.n_initial :]
        return options | {"lags": lags, "times": times}, f"{text}, {lags} lags"

    @classmethod
    def lags_allowed(cls, options: Options) -> int | None:
        return options.get("lags")

    def __init__(
        self,
        scores: EstimatingEquations,
        points: Array,
        lonlat: bool,
        cutoff: float,
        kernel: str,
        lags: int | None = None,
        times: Array | None = None,
    ) -> None:
        size, n_each = scores.residuals.innovations.shape
        pairs, distances = pairs_within(points, cutoff, lonlat, "Use a smaller cutoff.")
        values = np.maximum(1 - distances / cutoff * (kernel == "bartlett"), 0)
        self._in_space = sparse.csr_array((values, pairs), (size, size))
        self._in_time = None if lags is None else bartlett_weights(n_each, lags, times)
        # For a uniform kernel that joins blocks of equal size, this is the number of blocks.
        self._regions = float(size**2 / (size + np.square(values).sum()))
        super().__init__(scores, size)
        self.df = max(round(self._regions) - 1, 1)

    def products(self, terms: Array) -> Array:
        cells = terms.reshape(*self._groups.shape, -1)
        if self._in_time is None:
            histories = cells.sum(axis=1)
            return histories.T @ (self._in_space @ histories + histories)
        nearby = (self._in_space @ cells.reshape(len(cells), -1)).reshape(cells.shape)
        return terms.T @ (nearby + self._in_time @ cells).reshape(terms.shape)

    def weight_on(self, links: sparse.csr_array) -> float:
        share = 1.0 if self._in_time is None else self.same_period
        return float((links * self._in_space).sum()) * share

    def warnings(self) -> list[str]:
        wide = (
            f"The cutoff leaves the equivalent of under {_FEW_REGIONS} independent regions. "
            "Conley errors are then very noisy, and often too small. Use a smaller cutoff, or "
            "cov_type='spatial'."
        )
        return ([wide] if self._regions < _FEW_REGIONS else []) + super().warnings()
