"""Entity effects that are random, and so are part of the errors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.parts.absorbed import entity_means, is_constant_along
from spatialpanel.parts.effects import Effects, FittedEffects
from spatialpanel.parts.sample import Sample

_SHORT_PANEL = 10


class RandomEffects(Effects):
    """Effects with one variance. Their parameter is the ratio sigma2_entity / sigma2."""

    key = "random"
    entity_df, is_random = 1, True
    box_limit = 30.0
    _n_periods: int

    def names(self, scale: Sequence[str]) -> list[str]:
        return ["sigma2_entity"]

    @property
    def units(self) -> Array:
        return np.array([1 / self._n_periods])

    def scan(self) -> Array:
        return np.array([0.1, 0.7, 1.5, 2.5, 3.5, 4.5, 6, 8, 11.0])

    def from_box(self, point: Array) -> Array:
        # The coordinate is the log of the factor by which the effect inflates a mean's variance.
        return np.expm1(point)

    def to_box(self, values: Array) -> Array:
        return np.log1p(np.maximum(values, 0))

    def to_public(self, values: Array) -> tuple[Array, Array]:
        ratio, sigma2 = values
        return np.array([ratio * sigma2, sigma2]), np.array([[sigma2, ratio], [0, 1]])

    def from_public(self, values: Array) -> Array:
        return np.array([values[0] / values[1], values[1]]) if values[1] > 0 else values

    def curvature(self, values: Array, score: Array) -> Array:
        ratio, sigma2 = values
        return score[0] * np.array([[0, -1], [-1, 2 * ratio]]) / sigma2**2

    def time_forms(self, values: Array, centring: Array) -> tuple[Array, list[Array]]:
        # An entity's errors are L e, where the last column of L carries its effect to all periods.
        root = np.column_stack([centring, [0, np.sqrt(self._n_periods * values[0])]])
        weighted = np.linalg.solve(root @ root.T, root)
        return root.T @ weighted, [self._n_periods * np.outer(weighted[1], weighted[1]) / 2]

    def fitted(
        self, found: FittedEffects, lasting: Array, means: Any, sample: Sample, coefs: Array
    ) -> FittedEffects:
        return replace(found, entity=entity_means(lasting, sample.observed))


class FilteredEffects(RandomEffects):
    """Random effects that spread as the errors do, as in Kapoor, Kelejian and Prucha (2007)."""

    key = "random-spatial"
    filtered = True


class LocationScaleEffects(Effects):
    """Random effects whose deviation is linear in covariates, as in Feng, Li and Zhu.

    The parameters are the coefficients of that deviation, in units of sigma.
    """

    key = "location-scale"
    entity_df, is_random = 1, True
    box_limit: ClassVar[float] = 1e7
    edge_cause: ClassVar[str] = (
        "A scale coefficient cannot be negative: the effects' spread has no such part, or falls "
        "with that covariate. For a dummy the result then depends on its coding. Recode it, so "
        "that the group whose effects vary least is the baseline."
    )
    _scale: Array

    def names(self, scale: Sequence[str]) -> list[str]:
        return [f"scale.{name}" for name in scale]

    def nested_names(self) -> set[str]:
        return {"sigma2_entity"}

    def refuse_idle(self, entities: Iterable[object]) -> None:
        raise ValueError(
            f"The entities {listing(entities)} have no two complete periods in a row, so nothing "
            "tells their effects, which the second stage needs. Drop them."
        )

    def warnings(self, n_periods: int) -> list[str]:
        short = (
            f"The panel is short, with {n_periods} periods. The second stage needs a long one: it "
            "takes each entity's mean residual for its effect, so its quantiles are too spread out."
        )
        return [short] if n_periods < _SHORT_PANEL else []

    def scale_covariates(self, grids: dict[str, Array], known: Array) -> tuple[list[str], Array]:
        names = [name for name, grid in grids.items() if not (grid[known] == 1).all()]
        columns = [np.ones(len(known))]
        for name in names:
            if not is_constant_along(grids[name], known, axis=1):
                raise ValueError(
                    f"The scale covariate {name!r} changes over time. The scale of an entity's "
                    "effect can depend only on time-invariant columns: use its mean or its "
                    "first value."
                )
            columns.append(np.abs(grids[name]).max(axis=1))
        scale = np.column_stack(columns)
        if np.linalg.matrix_rank(scale / np.maximum(scale.max(axis=0), 1e-300)) < len(columns):
            raise ValueError(
                f"The absolute values of the scale covariates {listing(names)} are collinear with "
                "each other or with a constant. Drop one."
            )
        return ["Intercept", *names], scale

    @property
    def units(self) -> Array:
        return 1 / self._scale.mean(axis=0)

    def scan(self) -> Array:
        return np.geomspace(0.05, 200, 7) / self._scale.shape[1]

    def variance(self, values: Array) -> Array:
        return (self._scale @ values) ** 2

    def time_forms(self, values: Array, centring: Array) -> None:
        return None

    def mean_residuals(self, left: Array, observed: Array) -> Array:
        """Equation (3.11) of the paper."""
        return entity_means(left, observed)

    def fitted(
        self, found: FittedEffects, lasting: Array, means: Any, sample: Sample, coefs: Array
    ) -> FittedEffects:
        """An entity's effect is its time-invariant terms plus its mean residual."""
        columns = np.moveaxis(sample.exog, 2, 0)
        invariant = np.array([is_constant_along(x, sample.observed, 1) for x in columns], bool)
        location = self.mean_residuals(sample.exog @ (coefs * invariant), sample.observed)
        return replace(found, entity=location + means, resid=found.resid + lasting - means[:, None])
