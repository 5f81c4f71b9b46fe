"""Effects that are parameters of their own, and so are projected out of the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.parts.absorbed import ENTITY_DUMMIES, TIME_DUMMIES, Dummies
from spatialpanel.parts.part import Part
from spatialpanel.parts.sample import Sample


@dataclass(frozen=True)
class FittedEffects:
    """A fit's effects, each empty where there are none, and the residuals (N, T) they leave."""

    entity: Array
    time: Array
    resid: Array


class Effects(Part):
    """No effects. The random kinds add the parameters of their variance to the errors'."""

    key = "pooled"
    dummies: ClassVar[tuple[Dummies, ...]] = ()
    # One if each entity has a level of its own, fixed or random, which its residuals then lose.
    entity_df: ClassVar[int] = 0
    is_random: ClassVar[bool] = False  # whether they are a component of the errors
    # The number of directions in each period that the dummies remove.
    period_df: ClassVar[int] = 0
    # Whether all that differs between entities is lost. That also ties y(t-1) to later errors.
    absorbs_entities: ClassVar[bool] = False
    filtered: ClassVar[bool] = False  # whether they pass through the errors' spatial filter
    edge_cause: ClassVar[str] = "The data show no such variation between the entities' effects."

    @property
    def n_innovations(self) -> int:
        """The number of innovations that each entity has beside those of its periods."""
        return int(self.is_random)

    def names(self, scale: Sequence[str]) -> list[str]:
        return []

    def nested_names(self) -> set[str]:
        """The parameters of other effects that are a special case of these."""
        return set()

    def scale_covariates(
        self, grids: dict[str, Array], known: Array
    ) -> tuple[list[str], Array | None]:
        """The names and the columns (N, q) on which the effects' deviation depends."""
        return [], None

    def warnings(self, n_periods: int) -> list[str]:
        """Warnings about a panel of this length."""
        return []

    def refuse_idle(self, entities: Iterable[object]) -> None:
        """Raise if these effects cannot do without an equation for each of the ``entities``."""

    # The variance parameters. Inside the estimators they are in units of the errors' variance.

    def on(self, sample: Sample) -> Self:
        return self._with(_n_periods=sample.y.shape[1], _scale=sample.scale)

    @property
    def units(self) -> Array:
        """A natural size for each parameter."""
        return np.zeros(0)

    box_limit: ClassVar[float] = 0.0  # the search runs over [0, box_limit] in each coordinate

    def scan(self) -> Array:
        """Coordinates from which the search may start."""
        return np.zeros(0)

    def from_box(self, point: Array) -> Array:
        """From the search's coordinates to the parameters over their units."""
        return point

    def to_box(self, values: Array) -> Array:
        return values

    def variance(self, values: Array) -> Array:
        """The random effect's variance over sigma2: shape (1,), or (N,) if it differs by entity."""
        return values

    def to_public(self, values: Array) -> tuple[Array, Array]:
        """From (these parameters, sigma2) to those that users see, with the Jacobian."""
        return values, np.eye(len(values))

    def from_public(self, values: Array) -> Array:
        return values

    def curvature(self, values: Array, score: Array) -> Array | float:
        """What the second derivatives of ``from_public`` add to a Hessian, at this ``score``."""
        return 0.0

    def time_forms(self, values: Array, centring: Array) -> tuple[Array, list[Array]] | None:
        """The scores' quadratic forms along time, if they are the same for every entity.

        Their coordinates are any contrast in time, the scaled mean, and then a random effect.
        ``centring`` (2, 2) removes the fixed effects. The first form serves the spatial parameters
        and sigma2, and the list has one for each parameter of these effects.
        """
        return centring, []

    # Reading the effects off a fit.

    def mean_residuals(self, left: Array, observed: Array) -> Array | None:
        """What a second stage is fitted to, from effects and errors ``left`` (N, T, ...)."""
        return None

    def fitted(
        self, found: FittedEffects, lasting: Array, means: Any, sample: Sample, coefs: Array
    ) -> FittedEffects:
        """The effects as reported, from the dummies' ``found`` and the predicted random part.

        ``means`` are the ``mean_residuals``.
        """
        return found


class EntityEffects(Effects):
    """One parameter for each entity."""

    key = "fixed"
    dummies: ClassVar[tuple[Dummies, ...]] = (ENTITY_DUMMIES,)
    entity_df, absorbs_entities = 1, True


class TimeEffects(Effects):
    """One parameter for each period."""

    key = "time"
    dummies, period_df = (TIME_DUMMIES,), 1


class TwoWayEffects(EntityEffects):
    """One parameter for each entity and one for each period."""

    key = "twoway"
    dummies, period_df = (ENTITY_DUMMIES, TIME_DUMMIES), 1
