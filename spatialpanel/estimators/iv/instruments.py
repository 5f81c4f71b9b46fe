"""The instruments: exogenous columns, their lags in time, and the spatial lags of both."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.columns import Curves, RoughCurves
from spatialpanel.estimators.factors import Components, count_in, free_shape, most_factors
from spatialpanel.estimators.iv.options import IvOptions
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.streamed import joined
from spatialpanel.parts.absorbed import entity_means, is_constant_along
from spatialpanel.parts.dynamics import previous
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.error_covariance import Errors
from spatialpanel.regression.projection import FixedEffects, flat, orthonormal

_ABSORBED = 1e-18  # a share of a sum of squares


def squares(columns: Array) -> Array:
    """Each column's sum of squares."""
    return np.einsum("itk,itk->k", columns, columns)


class Instruments:
    """``endogenous`` marks the sample's constant regressors, and then its varying ones.

    A curve adds few instruments, since many would pull the estimate towards least squares. An
    exogenous one adds the spatial lags of a cubic. An endogenous one adds its basis times the
    regressor's first-stage fit (Cai, Das, Xiong and Wu, 2006).
    """

    def __init__(
        self,
        sample: Sample,
        endogenous: Array,
        effects: FixedEffects,
        options: IvOptions,
        matrices: list[PanelOperator],
    ) -> None:
        self._sample, self._effects, self._options = sample, effects, options
        self.of_exog, self.of_curves = np.split(endogenous, [sample.exog.shape[2]])
        self.outside = sample.exog[:, :, :0] if sample.instruments is None else sample.instruments
        present = joined(sample.exog, sample.varying, self.outside)
        usable = ~np.pad(endogenous, (0, self.outside.shape[2]))
        # What all entities share, such as a trend, says nothing of the neighbours or of the past.
        shared = np.array(
            [is_constant_along(x, sample.observed, 0) for x in present.transpose(2, 0, 1)], bool
        )
        self._factors = np.zeros((sample.y.shape[1], 0))
        blocks = [self._filled(present[:, :, usable & ~shared])]
        start = blocks[0][:, 0] if sample.before is None else sample.before[:, usable & ~shared]
        for _ in range(options.time_lags):
            blocks.append(previous(blocks[-1], start))
        if options.instrument_factors:
            # A lag has factors of its own, which would make its mean an instrument.
            blocks[1:] = [block - block.mean(axis=(0, 1)) for block in blocks[1:]]
            found = [self._factors_in(block) for block in blocks]
            blocks, self._factors = list(map(self._without, blocks, found)), found[0]
        rough = RoughCurves(sample, effects)
        cubics = self._without(rough.columns[:, :, ~self.of_curves[rough.owners()]], self._factors)
        latest = [joined(*blocks, self._filled(cubics))]
        lagged = []
        for _ in range(options.spatial_lags):
            latest = [w.lag(block) for w in matrices for block in latest]
            lagged += latest
        own = self._without(present[:, :, usable & shared], self._factors)
        self._core = joined(own, *blocks, *lagged) * sample.observed[:, :, None]
        self._cubics = cubics

    def _filled(self, values: Array) -> Array:
        """An entity's mean stands in where it has no equation, which keeps a lag relevant."""
        observed = self._sample.observed
        if observed.all():
            return values
        means = entity_means(values, observed)
        return np.where((observed | self._sample.absent)[:, :, None], values, means[:, None])

    def _factors_in(self, block: Array) -> Array:
        """The common factors of some variables, each standardised within each period."""
        asked, effects = self._options.instrument_factors, self._effects
        most = most_factors(effects, asked, "instrument_factors")
        values = effects.remove(block)
        values = values[:, :, squares(values) > _ABSORBED * squares(block)]
        values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
        rows = values.transpose(2, 0, 1).reshape(-1, values.shape[1])
        if not len(rows):
            return self._factors
        count = count_in(rows, (len(rows), free_shape(effects)[1]), most) if asked == "ic" else most
        return Components.of(rows, count).factors

    def _without(self, block: Array, factors: Array) -> Array:
        if not factors.size:
            return block
        sizes, block = squares(block), self._effects.remove(block)
        block = block * (squares(block) > _ABSORBED * sizes)
        return block - factors @ (factors.T @ block)

    def _predicted(self, regressor: Array) -> Array:
        """The part of a regressor (N, T) that the instruments explain, at the regressor's level."""
        observed, known = self._sample.observed, joined(self._core, self._cubics)
        within = flat(self._effects.remove(known))
        scale = np.sqrt(np.maximum(squares(known), 1e-300))
        slopes = np.linalg.lstsq(within / scale, regressor.ravel(), rcond=1e-9)[0] / scale
        fitted = known @ slopes
        return (fitted + (regressor - fitted)[observed].mean()) * observed

    def for_curves(self, curves: Curves, endogenous: bool = True) -> Array:
        """A column for each of the basis; without ``endogenous``, only for the exogenous curves."""
        found = [
            self._without(curves.columns[:, :, ~self.of_curves[curves.owners()]], self._factors)
        ]
        for curve in np.flatnonzero(self.of_curves & endogenous).tolist():
            found.append(
                curves.columns_with(curve, self._predicted(self._sample.varying[:, :, curve]))
            )
        return joined(*found)

    def for_rho(self) -> Array:
        """Where rho varies, its shapes times the first-stage fit of W y."""
        sample = self._sample
        if sample.w.shapes is None:
            return sample.exog[:, :, :0]
        return (
            sample.w.shapes * self._predicted(sample.w.lag(sample.y) * sample.observed)[:, :, None]
        )

    def for_strength(self, curves: Curves) -> Array:
        """Those that count where an instrumented curve is judged by its level alone."""
        shapes = self._sample.w.shapes
        by_group = shapes is not None and np.isin(shapes, (0, 1)).all()
        return joined(
            self.for_curves(curves, False), self.for_rho()[:, :, : None if by_group else 0]
        )

    def defactored_span(self, more: Array) -> Array | None:
        """The basis as Kripfganz and Sarafidis have it in their first stage, if there are factors.

        Standardised factors do not average zero, and the means that they leave are kept.
        """
        return orthonormal(joined(self._core, more)) if self._factors.size else None

    def span(self, errors: Errors, theta: Array, more: Array) -> Array:
        """A basis for the instruments and ``more`` regressors, among the innovations at theta.

        Under random effects, means and deviations are instruments apart (Baltagi's EC2SLS).
        """
        weighted, observed = errors.at(theta), self._sample.observed[:, :, None]
        core = self._core
        if errors.space.effects.is_random:
            means = entity_means(core, self._sample.observed)[:, None] * observed
            core = joined(core - means, means)
        if errors.space.n_filter:
            # The instruments stay unfiltered, but exogenous regressors instrument themselves.
            more = joined(more, self._sample.exog[:, :, ~self.of_exog])
            core = errors.filter_at(theta).colour(core)
        columns = joined(core, more) if more.size else core
        return orthonormal(weighted.innovations(columns), squares(columns))
