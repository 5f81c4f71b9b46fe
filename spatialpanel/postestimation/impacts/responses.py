"""The fitted system's mean direct and total response to changes of its equations.

Let P be the matrix of the outcomes' responses, at one horizon, to a unit in each equation. A change
has the direct impact tr(P diag(left) L diag(right)) / N, and its total impact is that matrix's mean
row sum. P itself is never formed on a large map: its product with coloured probes holds the entries
between near entities, which are all that those traces need.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.curves.tables.frames import unknowable
from spatialpanel.curves.tables.values import joint_values, stored_table
from spatialpanel.fitting.state import FitState
from spatialpanel.numerics.derivatives import first_derivatives, gradient_and_hessian
from spatialpanel.numerics.probes import colour_count, spread_probes
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.postestimation.impacts.changes import MODEL_WEIGHTS, Change
from spatialpanel.postestimation.impacts.estimates import Estimates
from spatialpanel.postestimation.impacts.long_run import lag_weights
from spatialpanel.postestimation.impacts.multipliers import net_direct


@dataclass(frozen=True)
class Responses:
    """Each of the ``rows`` holds one variable's changes. Each period's weights are held for good.

    ``horizons`` is the number of periods to follow, or None for the steady state. With ``lasting``
    the change stays, and otherwise it is undone after one period.
    """

    state: FitState
    rows: Sequence[Sequence[Change]]
    horizons: int | None = 1
    lasting: bool = False

    @cached_property
    def _weights(self) -> Array:
        return lag_weights(self.state)

    @cached_property
    def _probes(self) -> Array:
        """Of shape (N, m), with one sign in each row."""
        links = self.state.operator.all_links
        if links.size <= size_limits().exact_impact_entities:
            return np.eye(links.size)
        return spread_probes(links, 2 * colour_count(links))

    @property
    def has_memory(self) -> bool:
        """Whether the outcome depends on its own past."""
        return bool(self._weights.any())

    def _transposed(self, params: Array, periods: Sequence[int], inputs: Array) -> Iterator[Array]:
        """P' times ``inputs`` at each horizon, under the weights of these ``periods`` in turn."""
        system, polynomial = self.state.system(params=params), self._weights @ params
        outcome = system.outcome
        if self.horizons is None:
            gamma, delta = polynomial.sum(axis=0)
            values = (system.values + delta * getattr(outcome, "plain", 0)) / (1 - gamma)
            yield outcome.solve_period(values, periods[0], inputs, True) / (1 - gamma)
            return
        past: list[Array] = []
        for t in periods:
            if past:
                matrix = self.state.operator.period(t)
                inputs = 0 * inputs + sum(
                    g * x + (d and d * matrix.times(x, True)) for (g, d), x in zip(polynomial, past)
                )
            past = [outcome.solve_period(system.values, t, inputs, True), *past][: len(polynomial)]
            yield past[0]

    @cached_property
    def _colours(self) -> tuple[Array, Array]:
        """Each entity's probe, and its sign there."""
        return np.abs(self._probes).argmax(axis=1), self._probes.sum(axis=1)

    def _entries(self, image: Array, t: int) -> "Entries":
        w = self.state.operator
        links = {key: one.period(t).sparse for key, one in {**w.durbin, MODEL_WEIGHTS: w}.items()}
        return Entries(image, *self._colours, links, w.kinds == w.kinds[t])

    def _multipliers(self, params: Array, n_values: int) -> Array:
        """The impacts (rows, horizons, direct and total, values) of a unit of each value."""
        state, count = self.state, self.horizons or 1
        w, exists = state.operator, ~state.layout.absent[:, state.layout.n_initial :]
        found = np.zeros((len(self.rows), count, 2, n_values))
        changes = [(row, change) for row, own in enumerate(self.rows) for change in own]
        for t in w.kind_periods[0]:
            inputs = np.column_stack([self._probes, exists[:, t]])
            for age, image in enumerate(self._transposed(params, [t] * count, inputs)):
                entries = self._entries(image, t)
                for row, change in changes:
                    horizon = 0 if self.horizons is None else age + change.lag
                    if horizon < count:
                        found[row, horizon][:, change.places] += entries.sums(change)
        return (found.cumsum(axis=1) if self.lasting else found) / exists.sum()

    @cached_property
    def _values(self) -> tuple[Array, Array, Array]:
        return joint_values(self.state)

    @cached_property
    def _units(self) -> Array:
        """The scale of each parameter that P depends on, and zero for the others."""
        state, units = self.state, np.zeros(len(self.state.record.params))
        if self.horizons != 1:
            units = np.abs(self._weights).max(axis=0).T @ [1.0, state.operator.bound]
        units[state.layout.parameters.span("outcome")] = state.system().outcome.units
        return units

    def _design(self, params: Array) -> Array:
        """The matrix that turns the values into the rows of ``estimates``."""
        size = len(self._values[0])
        direct, total = np.moveaxis(self._multipliers(params * self.state.inward, size), 2, 0)
        direct = net_direct(direct, total, self.state.net_entities)
        return np.stack([direct, total - direct, total], axis=2).reshape(-1, size)

    def curvatures(self, found: Estimates) -> Array:
        """Each row's second derivative along its likeliest error, in standard deviations."""
        se, free, centre = found.se, np.flatnonzero(self._units), self._values[1]
        if not len(free):
            return np.zeros(len(se))
        moves = found.gradients @ found.of / np.where(se > 0, se, np.inf)[:, None]

        def rows(own: Array) -> Array:
            params = self.state.record.centre.copy()
            params[free] = own
            design = self._design(params)
            return np.array([design @ centre, (design * moves).sum(axis=1)])

        steps, anywhere = 3e-4 * self._units[free], np.full(len(free), np.inf)
        slopes, bends = gradient_and_hessian(rows, centre[free], steps, -anywhere, anywhere)
        along = moves[:, free].T
        return ((2 * slopes[:, 1] + (bends[:, :, 0] * along).sum(axis=1)) * along).sum(axis=0)

    def kept_estimates(self, key: str) -> Estimates:
        """``estimates``, as ``FitState.outliving`` keeps them."""

        def found() -> dict[str, Any]:
            estimates = self.estimates()
            return {one.name: getattr(estimates, one.name) for one in fields(estimates)[1:]}

        return Estimates(self.state, **self.state.outliving(key, found))

    def estimates(self) -> Estimates:
        """In the order of row, horizon, and direct, indirect and total effect."""
        state, record, (coefs, centre, cov) = self.state, self.state.record, self._values
        n_params, table = len(record.params), stored_table(state) if state.layout.varying else None
        at = self._design(record.params)
        around = at if record.undersmoothed is None else self._design(record.centre)
        steps, gradients = 1e-6 * self._units, around.copy()
        if steps.any():
            slopes = first_derivatives(lambda one: self._design(one) @ centre, record.centre, steps)
            gradients[:, np.flatnonzero(steps)] += slopes.T
        precise = record.precise_cov if table is None else table.precise_cov
        found = Estimates(state, at @ coefs, around @ centre, gradients, cov, precise=precise)
        found = replace(found, is_immediate=self.horizons == 1)
        if table is not None:
            unknown = np.repeat(unknowable(table), [basis.df for basis in table.bases])
            found = replace(found, withheld=(gradients[:, n_params:] != 0) @ unknown)
        return found


@dataclass(frozen=True)
class Entries:
    """P' times the probes and, in the last column, times ones."""

    image: Array
    colours: Array
    signs: Array
    links: dict[bool | str, sparse.csr_array]
    periods: Array  # those that have this P

    def at(self, rows: Array, columns: Array) -> Array:
        """The entries of P', for entities that lie near each other."""
        return self.image[rows, self.colours[columns]] * self.signs[columns]

    def _near(self, links: sparse.csr_array) -> sparse.csr_array:
        """Each link times its entry of P'."""
        rows = np.repeat(np.arange(len(self.colours)), np.diff(links.indptr))
        values = links.data * self.at(rows, links.indices)
        return sparse.csr_array((values, links.indices, links.indptr), links.shape)

    def by_entity(self, lagged: bool | str) -> Array:
        """What a unit of each entity's regressor does to itself, and to all (2, N)."""
        links, sent = self.links.get(lagged), self.image[:, -1]
        if links is None:
            return np.array([self.at(*[np.arange(len(sent))] * 2), sent])
        return np.array([self._near(links).sum(axis=0), sent @ links])

    def sums(self, change: Change) -> Array:
        """The trace and the sum (2, k) of a change's impact matrices, over the ``periods``."""
        right = change.right[:, self.periods]
        if change.left is None:
            return self.by_entity(change.lagged) @ right.sum(axis=1)
        links, sent = self.links[change.lagged], self.image[:, -1]
        images = [self._near(links) @ right[:, :, 0], sent[:, None] * (links @ right[:, :, 0])]
        return np.einsum("eit,itk->ek", images, change.left[:, self.periods])
