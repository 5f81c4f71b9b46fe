"""Where rho is a curve, the parts that join it to the list of a fit's curves."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array
from spatialpanel.curves.smoothers.curve_table import CurveTable
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import ByValues
from spatialpanel.fitting.state import FitState
from spatialpanel.fitting.support import values_of
from spatialpanel.panel.design import Design
from spatialpanel.panel.other_weights import widened
from spatialpanel.parts.dynamics import System
from spatialpanel.parts.lag_filter import LagFilter


class ParameterCurve:
    """A curve that is a linear function of the parameters, so its errors follow from theirs."""

    def __init__(self, state: FitState) -> None:
        layout, rho, found = state.layout, state.layout.rho, state.record.undersmoothed
        assert rho and rho.basis and rho.mapping is not None and found
        self._state, self._rho, self._found, self._map = state, rho, found, rho.mapping
        self._own, self._bases, self.df = layout.parameters.on_basis, [rho.basis], found.df
        exists = ~layout.absent[:, layout.n_initial :]
        self.index = np.broadcast_to(rho.values, exists.shape)[exists]

    @cached_property
    def by(self) -> ByValues:
        def found() -> dict[str, Array]:
            return vars(values_of(self.index, self._rho.is_time))

        return ByValues(**self._state.outliving("rho's index", found))

    @cached_property
    def means(self) -> Array:
        return self._state.outliving("rho's means", lambda: self._bases[0].means(self.index))

    @property
    def table(self) -> CurveTable:
        record, own, mapping = self._state.record, self._own, self._map
        return CurveTable(
            self._bases,
            mapping @ record.params[own],
            mapping @ record.centre[own],
            mapping @ record.cov[np.ix_(own, own)] @ mapping.T,
            record.draws["params"][:, own] @ mapping.T if record.draws else None,
            mapping @ self._found.bias,
        )

    @property
    def band_table(self) -> CurveTable:
        """The curve without a penalty, around which simultaneous bands lie."""
        record, found, own = self._state.record, self._found, self._own
        lift, cov = self._map @ found.lift, record.cov[np.ix_(own, own)] - found.bias @ found.bias.T
        coefs, centre = self._map @ record.params[own], self._map @ found.rough
        return CurveTable(self._bases, coefs, centre, lift @ cov @ lift.T)

    def held_constant(self) -> float:
        """The estimate of rho when it does not vary; NaN once the data are gone."""
        live, layout = self._state.live, self._state.layout
        if live is None:
            return np.nan
        outcome = self.constant_system(self._state.system()).outcome
        layout = replace(layout, rho=None, structure=replace(layout.structure, outcome=outcome))
        design = Design(layout, replace(live.design.sample, w=outcome.w), live.design.rows)
        plain = LiveFit(design, live.selection.smoother, replace(live.options, start_params=None))
        return float(plain.estimate.outcome[0])

    def constant_system(self, system: System) -> System:
        """The system in which one rho serves all cells."""
        w = system.outcome.w
        plain = widened(LagFilter(), list(w.others), None).on(w.carrying(w.others, None))
        return replace(system, outcome=plain)

    def to_constant(self, system: System, point: float) -> Array:
        """The matrix that turns the system's lags and filter parameters into those of the constant
        system whose rho is the curve's value at this point."""
        row = self._rho.shapes(np.array([point]))
        return linalg.block_diag(np.eye(len(system.lags)), row, np.eye(len(system.outcome.w.extra)))


def parameter_curves(state: FitState) -> list[ParameterCurve]:
    """Those that follow the varying terms in ``Layout.curves``."""
    if state.record.undersmoothed is not None and not state.parameter_curves:
        state.parameter_curves.append(ParameterCurve(state))
    return state.parameter_curves
