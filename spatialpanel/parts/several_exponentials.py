"""The matrix exponential of several matrices: A = exp(sum of alpha_k W_k)."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from spatialpanel._checks import Array, check_size
from spatialpanel.parts.exponential_filter import ExponentialFilter
from spatialpanel.parts.outcome import OutcomeFilter

# The sum of |alpha_k| times each spectral radius stays below the first, which matches rho = 0.95.
# There the series' last term is below 1e-7.
_LIMIT, _ORDER = 3.0, 18
MOST_MATRICES, MOST_ENTRIES = 3, 200_000_000


class SeveralExponentials(OutcomeFilter):
    """A y is a power series in the alphas, with a column for each product of their powers."""

    key, title = "several exponentials", ExponentialFilter.title
    is_linear, is_costly, has_multipliers = False, True, False
    refuse_gaps, series = ExponentialFilter.refuse_gaps, ExponentialFilter.series  # type: ignore[assignment]
    solve_period = ExponentialFilter.solve_period  # type: ignore[assignment]

    def __init__(self, names: Sequence[str]) -> None:
        if len(names) > MOST_MATRICES:
            raise ValueError(
                f"MESS takes at most {MOST_MATRICES} matrices. For more, use SpatialLag."
            )
        self.names = tuple(names)

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "names": self.names}

    @property
    def units(self) -> Array:
        return np.array([w.bound for w in self.operators])

    def contains(self, values: Array) -> bool:
        return bool(np.abs(values / self.units).sum() < _LIMIT)

    @cached_property
    def _powers(self) -> Array:
        powers = product(range(_ORDER + 1), repeat=len(self.names))
        return np.array([one for one in powers if sum(one) <= _ORDER])

    def columns(self, y: Array) -> Array:
        size = y.size * len(self._powers)
        check_size(
            "The rows times the terms of the series",
            size,
            MOST_ENTRIES,
            32.0 * size,
            "Use SpatialLag.",
        )
        found = {(0,) * len(self.names): y}
        for powers in self._powers[1:]:
            lower = powers - np.eye(len(powers), dtype=int)
            parts = [
                w.lag(found[tuple(one)]) * w.bound
                for w, one in zip(self.operators, lower)
                if one.min() >= 0
            ]
            found[tuple(powers)] = sum(parts) / powers.sum()
        return np.stack(list(found.values()), axis=2)

    def coefficients(self, values: Array) -> Array:
        powers, units, each = self._powers, self.units, np.eye(len(values), dtype=int)
        orders = np.vstack([0 * each[:1], each, *(one + each for one in each)])[:, None]
        factors = np.where(orders > 0, powers, 1) * np.where(orders > 1, powers - 1, 1)
        terms = factors * (values / units) ** np.maximum(powers - orders, 0) / units**orders
        return terms.prod(axis=2)

    def spread(self, values: Array, t: int) -> Any:
        matrices = [w.period(t) for w in self.operators]
        same = len({matrix.is_dense for matrix in matrices}) == 1
        return -sum(a * (m.values if same else m.sparse) for a, m in zip(values, matrices))

    def _exponential(
        self, values: Array, inputs: Array, transpose: bool = False, slopes: bool = False
    ) -> list[Array]:
        """A times the inputs, and with ``slopes`` then each derivative of A times them."""
        terms: list[Any] = [inputs, *[0 * inputs] * (len(values) * slopes)]
        totals = list(terms)
        for k in range(1, 60):
            lags = [[w.lag(term, transpose) for w in self.operators] for term in terms]
            terms = [sum(a * one for a, one in zip(values, own)) / k for own in lags]
            terms[1:] = [term + first / k for term, first in zip(terms[1:], lags[0])]
            totals = [total + term for total, term in zip(totals, terms)]
            if max(np.abs(term).max() for term in terms) <= 1e-14 * np.abs(inputs).max():
                break
        return totals

    def apply(self, values: Array, y: Array) -> Array:
        return self._exponential(values, y)[0]

    def regressors(self, values: Array, y: Array) -> Array:
        return -np.stack(self._exponential(values, y, slopes=True)[1:], axis=2)

    def invert(self, values: Array, inputs: Array) -> Array:
        return self._exponential(-values, inputs)[0]

    def feedbacks(self, values: Array, errors: Array, transpose: bool = False) -> list[Array]:
        if not transpose:
            return [
                -one
                for one in self._exponential(values, self.invert(values, errors), False, True)[1:]
            ]
        slopes = self._exponential(values, errors, True, True)[1:]
        return [-self._exponential(-values, one, True)[0] for one in slopes]
