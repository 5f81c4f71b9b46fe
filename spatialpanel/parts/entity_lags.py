"""The spatial lag with a rho for each entity, and how its outcome answers its inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.eigenvalues import extreme_eigenvalue
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.parts.lag_filter import LagFilter

NOT_FOR_ENTITIES = (
    "This is not available with heterogeneous=True, where each entity has its own parameters. See "
    "entity_params() and impacts(), or refit(heterogeneous=False)."
)


class LagByEntity(LagFilter):
    """Its one parameter is the entities' mean, which describes no filter."""

    key, title = "lag by entity", "heterogeneous spatial lag"


@dataclass(frozen=True)
class EntitySystem:
    """Each entity has its ``rho``, and its ``lags`` (periods back, 2, N) of y and of W y."""

    w: Array
    rho: Array
    lags: Array

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(np.eye(len(self.w)) - self.rho[:, None] * self.w)

    def solve(self, inputs: Array, before: Array | None = None, dynamic: bool = True) -> Array:
        """The outcome (N, H), from rest or from y and W y ``before`` (N, 1 or H, 2 p)."""
        if not self.lags.any():
            return self.inverse @ inputs
        coefs, y = self.lags.reshape(-1, len(self.w)).T, np.array(inputs, float)
        if not dynamic:
            return self.inverse @ (
                inputs + (0 if before is None else (before * coefs[:, None]).sum(2))
            )
        past = np.zeros(coefs.shape) if before is None else before[:, 0]
        for t in range(y.shape[1]):
            y[:, t] = self.inverse @ (inputs[:, t] + (past * coefs).sum(axis=1))
            past = np.column_stack([y[:, t], self.w @ y[:, t], past[:, :-2]])
        return y

    def largest_root(self) -> float | None:
        """That of the companion form; None in a static model."""
        if not self.lags.any():
            return None
        size = len(self.w)
        blocks = [self.inverse @ (np.diag(own) + near[:, None] * self.w) for own, near in self.lags]
        companion = np.vstack(
            [np.hstack(blocks), np.eye((len(blocks) - 1) * size, len(blocks) * size)]
        )
        dense_size = size_limits().dense_filter_eigenvalues
        return float(abs(extreme_eigenvalue(companion, "LM", dense_size, tol=1e-6)))
