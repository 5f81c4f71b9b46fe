"""Quick tests on a fit's innovations (N, T). Each gives a statistic and its p-value, or NaNs.

Each allows for the departures that the others look for, as far as that is cheap.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.numerics.panel_operator import PanelOperator

NO_TEST = (np.nan, np.nan)
# The Tracy-Widom law of a largest eigenvalue, as a shifted gamma law (Chiani, 2014).
_TRACY_WIDOM = {"a": 46.446, "loc": -9.84801, "scale": 0.186054}
# A small panel's share is noisy, so it gets more copies with random signs, which are then cheap.
_SIGN_ENTRIES, _FEWEST_DRAWS, _MOST_DRAWS = 400_000, 10, 500
# However many the entities, a component must exceed noise's by a few times this share to count.
_MATERIAL = 0.03
_PERSISTENT = 0.1  # the same for an autocorrelation


class ResidualChecks:
    """With ``demeaned``, each entity's level has been estimated, and is left out of every test."""

    def __init__(self, innovations: Array, observed: Array, demeaned: bool) -> None:
        self._observed, self._demeaned = observed, demeaned
        self._counts = np.maximum(observed.sum(axis=1), 1)
        means = (innovations * observed).sum(axis=1) / self._counts
        self.errors = (innovations - demeaned * means[:, None]) * observed
        self._free = observed.sum(axis=1) - demeaned
        self._variances = np.square(self.errors).sum(axis=1) / np.maximum(self._free, 1)

    def serial(self, consecutive: Array, lost: Array | None = None) -> tuple[float, float]:
        """Each entity's first autocovariance, plus what its lost mean takes (Born and Breitung).

        ``lost`` (T, a) is a basis of all that each entity has lost, if that is more than its mean.
        """
        pairs = self._observed[:, 1:] & self._observed[:, :-1] & consecutive
        terms = (self.errors[:, 1:] * self.errors[:, :-1] * pairs).sum(axis=1)
        if lost is None:
            terms += self._demeaned * pairs.sum(axis=1) * self._variances / self._counts
        else:
            taken = np.vdot(lost[1:][consecutive], lost[:-1][consecutive])
            terms += taken * self._variances * self._free / (len(lost) - lost.shape[1])
        used = (self._free > 1) & pairs.any(axis=1) & (self._variances > 0)
        terms = terms[used] / self._variances[used]
        if len(terms) < 3 or terms.std() < 1e-9:
            return NO_TEST
        statistic = terms.mean() / stats.sem(terms)
        return float(statistic), float(2 * stats.t.sf(abs(statistic), len(terms) - 1))

    def persists(self, lag: int) -> bool:
        """Whether the mean autocorrelation at this lag is clearly and materially positive."""
        pairs = (self._observed[:, lag:] & self._observed[:, :-lag]).sum(axis=1)
        used = (pairs > 0) & (self._variances > 0)
        products = (self.errors[:, lag:] * self.errors[:, :-lag]).sum(axis=1)[used]
        found = products / (pairs * self._variances)[used] + self._demeaned / self._counts[used]
        return len(found) > 2 and found.mean() > max(_PERSISTENT, 2 * stats.sem(found))

    def unequal(self) -> tuple[float, float]:
        """Levene's test between entities, on differences of disjoint pairs of periods.

        Those are independent whatever the errors' distribution, which residuals are not.
        """
        end = self.errors.shape[1] // 2 * 2
        known = self._observed[:, :end:2] & self._observed[:, 1:end:2]
        sizes = np.sqrt(np.abs(self.errors[:, :end:2] - self.errors[:, 1:end:2])) * known
        counts = known.sum(axis=1)
        between_df, within_df = (counts > 0).sum() - 1, known.sum() - (counts > 0).sum()
        if min(between_df, within_df) < 2:
            return NO_TEST
        explained = (sizes.sum(axis=1) ** 2 / np.maximum(counts, 1)).sum()
        between = explained - sizes.sum() ** 2 / known.sum()
        within = np.square(sizes).sum() - explained
        statistic = between / between_df / max(within / within_df, 1e-300)
        return float(statistic), float(stats.f.sf(statistic, between_df, within_df))

    def following(self, w: PanelOperator) -> tuple[float, float]:
        """The rank correlation of the entities' variances with their feedback, diag(W W)."""
        matrix, used = w.period(0).sparse, self._free > 0
        feedback = np.round((matrix * matrix.T).sum(axis=1) * w.bound**2, 10)[used]
        if used.sum() < 5 or not np.ptp(feedback) or not np.ptp(self._variances[used]):
            return NO_TEST
        statistic, pvalue = stats.spearmanr(feedback, self._variances[used])
        return float(statistic), float(pvalue)

    def moran(self, w: PanelOperator) -> tuple[float, float]:
        """Moran's statistic about each period's mean, with a variance for unequal variances."""
        observed = self._observed
        present = np.maximum(observed.sum(axis=0), 1)
        errors = (self.errors - self.errors.sum(axis=0) / present) * observed
        links = (observed * w.lag(1.0 * observed)).sum(axis=0)
        shift = links * np.square(errors).sum(axis=0) / present / np.maximum(present - 1, 1)
        variance = 0.0
        counts = np.bincount(w.which, present / len(observed) * observed.any(axis=0))
        for count, matrix in zip(counts, w.matrices):
            pairs = matrix.sparse * (matrix.sparse + matrix.sparse.T)
            variance += count * self._variances @ (pairs @ self._variances)
        variance *= 1 - self._demeaned / observed.any(axis=0).sum()
        if variance <= 0:
            return NO_TEST
        statistic = (np.vdot(errors, w.lag(errors)) + shift.sum()) / np.sqrt(variance)
        return float(statistic), float(2 * stats.norm.sf(abs(statistic)))

    def common(self) -> tuple[float, float]:
        """The first principal component's share of the variance, against pure noise's.

        Gaps, heavy tails and volatile periods all raise that share. Its law under the null is
        therefore placed by copies of the residuals with random signs.
        """
        used = (self._free > 0) & (self._variances > 0)
        errors, observed = self.errors[used], self._observed[used]
        rows, columns = len(errors), observed.any(axis=0).sum() - self._demeaned
        if min(rows, columns) < 2:
            return NO_TEST

        def shares(values: Array) -> Array:
            means = values.sum(axis=2) / self._counts[used]
            units = (values - self._demeaned * means[:, :, None]) * observed
            units /= np.maximum(np.linalg.norm(units, axis=2, keepdims=True), 1e-300)
            turned = units.transpose(0, 2, 1)
            gram = turned @ units if rows > columns else units @ turned
            return np.linalg.eigvalsh(gram)[:, -1] / rows

        rng, batch = probe_rng(), min(max(_SIGN_ENTRIES // errors.size, 1), _MOST_DRAWS)
        null = np.concatenate(
            [
                shares(errors * (2 * rng.integers(0, 2, (batch, *errors.shape), np.int8) - 1))
                for _ in range(0, _FEWEST_DRAWS, batch)
            ]
        )
        law, roots = stats.gamma(**_TRACY_WIDOM), np.sqrt(np.array([rows, columns]) - 0.5)
        unit = roots.sum() * (1 / roots).sum() ** (1 / 3) / (rows * columns)
        unit = max(unit * (1 + 1 / len(null)) ** 0.5, _MATERIAL * float(np.mean(null)))
        found = float(shares(errors[None])[0])
        return found, float(law.sf(law.mean() + (found - np.mean(null)) / unit))

    def shared(self) -> tuple[float, float]:
        """Whether the periods' means differ, as a chi-squared statistic."""
        variances = self._variances @ self._observed
        totals = self.errors.sum(axis=0)
        used, df = variances > 0, np.count_nonzero(variances) - 1
        if df < 1:
            return NO_TEST
        totals = totals - variances * totals.sum() / variances.sum()
        statistic = float((totals[used] ** 2 / variances[used]).sum())
        return statistic, float(stats.chi2.sf(statistic, df))

    def levels(self) -> float:
        """The p-value of the F test that the entities' means differ."""
        within = (
            self.errors - self.errors.sum(axis=1, keepdims=True) / self._counts[:, None]
        ) * self._observed
        df = len(within) - 1, max(self._observed.sum() - len(within), 1)
        between = np.vdot(self.errors, self.errors) / max(np.vdot(within, within), 1e-300) - 1
        return float(stats.f.sf(between * df[1] / df[0], *df))

    def slope(self) -> float:
        """The first autocorrelation, or zero where the panel is too short to tell."""
        pairs = self._observed[:, 1:] & self._observed[:, :-1]
        length = self._observed.sum() / self._observed.any(axis=1).sum()
        later, earlier = self.errors[:, 1:] * pairs, self.errors[:, :-1] * pairs
        if length < 4 or not earlier.any():
            return 0.0
        slope = np.vdot(later, earlier) / np.vdot(earlier, earlier)
        if self._demeaned:
            slope = (slope * (length - 1) + 1) / (length - 2)  # Nickell's bias, undone
        return float(np.clip(slope, -1, 1))

    def without_persistence(self) -> ResidualChecks:
        """The checks on what is new in each period. Persistence alone looks like a common shock."""
        if not (slope := self.slope()):
            return self
        pairs = self._observed[:, 1:] & self._observed[:, :-1]
        fresh = np.pad((self.errors[:, 1:] - slope * self.errors[:, :-1]) * pairs, ((0, 0), (1, 0)))
        return ResidualChecks(fresh, np.pad(pairs, ((0, 0), (1, 0))), self._demeaned)
