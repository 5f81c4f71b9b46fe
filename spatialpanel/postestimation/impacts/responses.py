"""The engine of all impacts: the fitted system's mean response to changes of its equations.

Let P be the matrix of the outcomes' responses, at one horizon, to a unit in each equation. A change
has the direct impact tr(P diag(left) L diag(right)) / N, and its total impact is that matrix's mean
row sum. P itself is never formed on a large map: its product with coloured probes holds the entries
between near entities, which are all that those traces need. A term's change is a unit everywhere,
and takes the closed form of ``multipliers.py``.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from spatialpanel._checks import Array
from spatialpanel.curves.tables.frames import unknowable
from spatialpanel.curves.tables.values import CurveValues, stored_table
from spatialpanel.fitting.state import FitState
from spatialpanel.numerics.derivatives import first_derivatives, gradient_and_hessian
from spatialpanel.numerics.probes import colour_count, spread_probes
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.postestimation.impacts.changes import IN_EACH_CELL, MODEL_WEIGHTS, Change
from spatialpanel.postestimation.impacts.estimates import Estimates
from spatialpanel.postestimation.impacts.long_run import lag_weights
from spatialpanel.postestimation.impacts.multipliers import Multipliers, net_direct


@dataclass(frozen=True)
class Responses:
    """Each of the ``rows`` holds one variable's changes. Each period's weights are held for good.

    ``horizons`` is the number of periods to follow, or None for the steady state. With ``lasting``
    the change stays, and otherwise it is undone after one period. The changes are linear in the
    values: the parameters, and then the ``curves``, which by default are the basis coefficients.
    """

    state: FitState
    rows: Sequence[Sequence[Change]]
    closed_form: Multipliers
    horizons: int | None = 1
    lasting: bool = False
    curves: CurveValues | None = None

    @classmethod
    def at_once(
        cls,
        state: FitState,
        rows: Sequence[Sequence[Change]],
        closed_form: Multipliers,
        curves: CurveValues | None = None,
    ) -> Self:
        """At the horizon of the closed form."""
        return cls(state, rows, closed_form, None if closed_form.long_run else 1, curves=curves)

    @cached_property
    def _is_closed(self) -> bool:
        of_terms = all(change.right is None for row in self.rows for change in row)
        return of_terms and self.horizons in (1, None)

    @cached_property
    def _weights(self) -> Array:
        return lag_weights(self.state)

    @cached_property
    def _probes(self) -> Array:
        """Of shape (N, m), with one sign in each row."""
        links = self.state.operator.all_links
        if not links.sparse.nnz:  # P is then diagonal
            return np.ones((links.size, 1))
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

    def _entries(self, image: Array, t: int, now: int) -> "Entries":
        """For a change in period t that is felt in the period ``now``."""
        w = self.state.operator
        links = {key: one.period(t).sparse for key, one in {**w.durbin, MODEL_WEIGHTS: w}.items()}
        shares = self.state.shares[:, now] if self.state.is_weighted else 1.0
        colours, signs = self._colours
        return Entries(image, colours, signs * shares, links, self._kinds == self._kinds[t])

    @cached_property
    def _kinds(self) -> Array:
        """Periods are of one kind if they have the same matrices and observation weights."""
        kinds, shares = self.state.operator.kinds, self.state.shares
        return (
            kinds
            if not self.state.is_weighted or (shares == shares[:, :1]).all()
            else np.arange(len(kinds))
        )

    def _multipliers(self, params: Array, n_values: int) -> Array:
        """The impacts (rows, horizons, direct and total, values) of a unit of each value."""
        state, count = self.state, self.horizons or 1
        shares = state.shares
        found = np.zeros((len(self.rows), count, 2, n_values))
        changes = [(row, change) for row, own in enumerate(self.rows) for change in own]
        for t in np.unique(self._kinds, return_index=True)[1]:
            inputs = np.column_stack([self._probes, shares[:, t]])
            for age, image in enumerate(self._transposed(params, [t] * count, inputs)):
                entries = self._entries(image, t, t)
                for row, change in changes:
                    horizon = 0 if self.horizons is None else age + change.lag
                    if horizon < count:
                        found[row, horizon][:, change.places] += entries.sums(change)
        return (found.cumsum(axis=1) if self.lasting else found) / shares.sum()

    @cached_property
    def _curves(self) -> CurveValues | None:
        needs_basis = self.curves is None and self.state.layout.varying and not self._is_closed
        return basis_coefficients(self.state) if needs_basis else self.curves

    def _values(self, of_params: Array, of_curves: Callable[[CurveValues], Array]) -> Array:
        curves = self._curves
        return of_params if curves is None else np.hstack([of_params, of_curves(curves)])

    @cached_property
    def _centre(self) -> Array:
        """The values around which intervals lie, unless only the smoother ones have a long run."""
        record, form = self.state.record, self.closed_form
        is_lost = (
            record.undersmoothed and not np.isfinite(self._closed(form.picks @ record.centre)).all()
        )
        return self._values(record.params if is_lost else record.centre, lambda one: one.centre)

    @cached_property
    def _known(self) -> dict[bytes, Array]:
        return {}

    def _closed(self, ar_params: Array) -> Array:
        """The closed form. It is kept for when rho's index has left with the data."""
        form = self.closed_form
        if (key := ar_params.tobytes()) not in self._known:
            compute = partial(form, ar_params)
            is_plain = form.system.outcome.w.shapes is None and (
                form.shares is None or form.entities
            )
            self._known[key] = (
                compute() if is_plain else self.state.outliving(form.key(ar_params), compute)
            )
        return self._known[key]

    @cached_property
    def _autoregressive(self) -> tuple[Array, Array]:
        """The matrix that picks from the values those on which P depends, and their sizes."""
        state, form = self.state, self.closed_form
        picks, units = form.picks, form.units
        if form.system.outcome.w.shapes is not None:  # they then depend on rho's index
            units = state.outliving(f"autoregressive units {form.long_run}", lambda: form.units)
        if not self._is_closed:
            units = np.zeros(len(state.record.params))
            if self.horizons != 1:
                units = np.abs(self._weights).max(axis=0).T @ [1.0, state.operator.bound]
            units[state.layout.filter_span] = state.system().outcome.units
            picks, units = np.eye(len(units))[units != 0], units[units != 0]
        return np.pad(picks, ((0, 0), (0, len(self._centre) - picks.shape[1]))), units

    @cached_property
    def _of_terms(self) -> sparse.csr_array:
        """The matrix from the values to each row's weights on the closed form's columns."""
        keys = {key: k for k, key in enumerate([False, *self.state.operator.durbin])}
        beyond, n_values = len(keys) - len(self.state.record.params), len(self._centre)
        width = beyond + n_values if self.closed_form.scales else len(keys)
        entries = [
            (
                width * k
                + (beyond + at if one.lagged == IN_EACH_CELL else keys.get(one.lagged, 0)),
                at,
            )
            for k, row in enumerate(self.rows)
            for one in row
            for at in one.places
        ]
        places = tuple(np.reshape(entries, (-1, 2)).astype(int).T)
        return sparse.csr_array((np.ones(len(entries)), places), (width * len(self.rows), n_values))

    def _effects(self, ar_params: Array, values: Array) -> Array:
        """The rows of ``estimates`` for the values (last axis), with P at ``ar_params``."""
        state, shape = self.state, values.shape[:-1]
        if self._is_closed:
            multipliers = self._closed(ar_params)
            coefs = (self._of_terms @ values.T).T.reshape(
                *shape, len(self.rows), multipliers.shape[1]
            )
            return (coefs @ multipliers.T).reshape(*shape, len(self.rows) * len(multipliers))
        params = (ar_params @ self._autoregressive[0])[: len(state.inward)] * state.inward
        direct, total = np.moveaxis(self._multipliers(params, values.shape[-1]), 2, 0)
        direct = net_direct(direct, total, state.net_entities)
        return (
            values
            @ np.stack([direct, total - direct, total], axis=2).reshape(-1, values.shape[-1]).T
        )

    def _at(self, values: Array) -> Array:
        return self._effects(self._autoregressive[0] @ values, values)

    def _at_rate(self, rate: Array) -> Array:
        """The rows if the weights had another rate of decay."""
        state, form = self.state.with_weights_at(rate[0]), self.closed_form
        system = replace(form.system, outcome=form.system.outcome.on(state.operator))
        return replace(self, state=state, closed_form=replace(form, system=system))._at(
            self._centre
        )

    def smoothest(self) -> Array:
        """The rows at the smoother's own estimates, which are not the centres of the intervals."""
        return self._at(self._values(self.state.record.params, lambda one: one.coef))

    def curvatures(self, found: Estimates) -> Array:
        """Each row's second derivative along its likeliest error, in standard deviations."""
        se, (picks, units), centre = found.se, self._autoregressive, self._centre
        if not len(units):
            return np.zeros(len(se))
        moves = found.gradients @ found.of / np.where(se > 0, se, np.inf)[:, None]

        def rows(ar_params: Array) -> Array:
            design = self._effects(ar_params, np.eye(len(centre))).T
            return np.array([design @ centre, (design * moves).sum(axis=1)])

        anywhere, along = np.full(len(units), np.inf), picks @ moves.T
        slopes, bends = gradient_and_hessian(
            rows, picks @ centre, 3e-4 * units, -anywhere, anywhere
        )
        return ((2 * slopes[:, 1] + (bends[:, :, 0] * along).sum(axis=1)) * along).sum(axis=0)

    def kept_estimates(self, key: str) -> Estimates:
        """``estimates``, as ``FitState.outliving`` keeps them."""

        def found() -> dict[str, Any]:
            estimates = self.estimates()
            return {one.name: getattr(estimates, one.name) for one in fields(estimates)[1:]}

        return Estimates(self.state, **self.state.outliving(key, found))

    def estimates(self) -> Estimates:
        """In the order of row, horizon or split, and direct, indirect and total effect."""
        record, curves, centre = self.state.record, self._curves, self._centre
        (picks, units), coef = self._autoregressive, self._at(centre)
        marks = self._marks(len(coef))
        if (draws := self._draws()) is not None:
            deviations = draws - draws.mean(axis=1, keepdims=True)
            of = np.eye(draws.shape[1]) / (draws.shape[1] - 1)
            errors = draws.std(axis=1, ddof=1)
            return Estimates(self.state, coef, deviations, *marks, of, errors=errors, draws=draws)
        moves = linalg.block_diag(
            np.eye(len(record.params)), *([curves.design.T] if curves else [])
        )
        slopes = first_derivatives(
            partial(self._effects, values=centre), picks @ centre, 1e-6 * units
        )
        gradients = self._effects(picks @ centre, moves)
        gradients = gradients + moves @ picks.T @ slopes.reshape(len(units), len(coef))
        if self.state.layout.decay is not None and not (anchor := self.state.layout.anchor).held:
            gradients[self.state.layout.filter_span.stop] = first_derivatives(
                self._at_rate, np.array([anchor.rate]), np.array([1e-3 * anchor.rate])
            )[0]
        table = record if curves is None else curves.table
        # An estimated decay leaves rho so vague that its multiplier is skewed too.
        layout = self.state.layout
        is_ratio = self.closed_form.long_run or (layout.decay and self.state.system().values.size)
        logs = np.tile(self._log_slopes(), (len(coef) // 3, 1)) if is_ratio else None
        return Estimates(
            self.state, coef, gradients.T, *marks, table.cov, table.precise_cov, log_slopes=logs
        )

    def _marks(self, size: int) -> tuple[Array, Array, Array]:
        """Which of so many rows are blank, which are withheld, and the most df of each."""
        state, curves, form = self.state, self._curves, self.closed_form
        # On an edge only a direct impact that is net of the period's mean has any meaning.
        is_immediate = self.horizons == 1 and not (form.entities or form.orders)
        is_net = (np.arange(size) % 3 == 0) & (is_immediate and state.net_entities > 0)
        worst = np.zeros((3, size))
        if curves is not None and self.rows:
            marks = np.array([curves.blank, curves.withheld, 1 / curves.df])
            marks = self._of_terms @ np.pad(marks.T, ((len(state.record.params), 0), (0, 0)))
            worst = marks.reshape(len(self.rows), -1, 3).max(axis=1).T
            worst = np.repeat(worst, size // len(self.rows), axis=1)
        blank = (worst[0] > 0) | (~is_net & state.explodes)
        blank |= (np.arange(size) % 3 > 0) & state.holds_rho
        return blank, worst[1] > 0, 1 / np.maximum(worst[2], 1e-300)

    def _draws(self) -> Array | None:
        """The rows (rows, draws) in a bootstrap's draws, where those are quick and all stable.

        An unstable draw has no impacts, but counts in the covariance that the delta method uses.
        """
        params, curves = self.state.record.draws.get("params"), self._curves
        if params is None or not self._is_closed or self.closed_form.long_run:
            return None
        if self.state.layout.decay or (curves is not None and curves.table.draws is None):
            return None
        draws = np.transpose(
            [*map(self._at, self._values(params, lambda one: np.asarray(one.draws)))]
        )
        return draws if np.isfinite(draws).all() else None

    def _log_slopes(self) -> Array:
        """The derivatives (3, parameters) of the log of each effect's long-run multiplier.

        Indirect impacts take the total's multiplier, since their own can be zero.
        """
        form = self.closed_form

        def multipliers(ar_params: Array) -> Array:
            return self._closed(ar_params)[:, 0].reshape(-1, 3).sum(axis=0)[[0, 2, 2]]

        at = form.picks @ self._centre[: form.picks.shape[1]]
        return (
            first_derivatives(multipliers, at, 1e-6 * form.units) / multipliers(at)
        ).T @ form.picks


def basis_coefficients(state: FitState) -> CurveValues:
    """The varying terms' coefficients on their bases, as values that changes are linear in."""
    table = stored_table(state)
    withheld = np.repeat(unknowable(table), [basis.df for basis in table.bases])
    values = CurveValues.of(state, table, np.eye(len(withheld)))
    return replace(values, withheld=withheld, df=np.full(len(withheld), np.inf))


@dataclass(frozen=True)
class Entries:
    """P' times the probes and, in the last column, times the rows' weights."""

    image: Array
    colours: Array
    signs: Array  # times each entity's weight, so that direct impacts have it too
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
        right = np.asarray(change.right)[:, self.periods]
        if change.left is None:
            return self.by_entity(change.lagged) @ right.sum(axis=1)
        links, sent = self.links[change.lagged], self.image[:, -1]
        images = [self._near(links) @ right[:, :, 0], sent[:, None] * (links @ right[:, :, 0])]
        return np.einsum("eit,itk->ek", images, change.left[:, self.periods])
