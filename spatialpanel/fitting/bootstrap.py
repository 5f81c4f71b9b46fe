"""Replace a fit's covariances by the spread of bootstrap draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialpanel._checks import Array, check_choice, warn
from spatialpanel.estimators.estimator import Estimate
from spatialpanel.fitting.findings import MeanResiduals
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import Record, RhoRecord
from spatialpanel.inference.bootstrap import Params, Statistic, bootstrap
from spatialpanel.inference.curve_table import CurveReader, CurveTable
from spatialpanel.inference.resampling import METHODS


@dataclass(frozen=True)
class _Centre:
    reader: CurveReader

    def __call__(self, estimate: Estimate, y: Array) -> Array:
        return self.reader.read(estimate, y)[1]


def bootstrapped(
    live: LiveFit,
    record: Record,
    reps: int,
    method: str,
    rng: Any,
    n_jobs: int | None,
    progress: bool,
) -> Record:
    """The record with the spread of bootstrap draws in place of its covariances."""
    check_choice("method", method, METHODS)
    estimator, estimate = live.estimator, live.estimate
    method = estimator.bootstrap_methods.get(method, method)
    readers = {"curves": live.reader()} if record.smoother else {}
    if record.rule and (richer := live.band_reader()):
        readers["band_curves"] = richer
    statistics: dict[str, Statistic] = {"params": Params(estimator)}
    statistics.update({name: _Centre(reader) for name, reader in readers.items()})
    if record.mean_residuals is not None:
        statistics["mean_residuals"] = MeanResiduals(estimator)
    found = bootstrap(
        estimator, estimate, [*statistics.values()], reps, method, rng, n_jobs, progress
    )
    draws = dict(zip(statistics, found.values))
    rho_curve, shown = (
        _redrawn_rho(live, record.rho_curve, draws["params"]),
        live.design.layout.shown,
    )
    params = draws["params"] if rho_curve is None or rho_curve.draws is None else rho_curve.draws
    draws["params"] = params[:, shown]
    tables: dict[str, Any] = {}
    bias = None if record.curves is None else record.curves.bias
    for name, reader in readers.items():
        coefs, centre = reader.read(estimate, estimator.sample.y)
        tables[name] = CurveTable.from_draws(
            reader.bases, coefs, centre, draws.pop(name), params, bias
        )
    if record.rule:
        tables.setdefault("band_curves", tables["curves"])
    text = f"{method} bootstrap, {reps - found.n_failed:,} draws"
    if found.n_failed:
        text += f" ({found.n_failed:,} more failed)"
        warn(f"{found.n_failed:,} of {reps:,} bootstrap draws failed to fit and were left out.")
    free = ~record.on_edge
    return replace(
        record,
        cov=np.atleast_2d(np.cov(draws["params"].T)) * np.outer(free, free),
        cov_type="bootstrap",
        cov_options={"reps": reps, "method": method},
        cov_text=text,
        cov_df=None,
        draws=draws,
        assumptions=None,
        rho_curve=rho_curve,
        n_failed=found.n_failed,
        **tables,
    )


def _redrawn_rho(live: LiveFit, found: RhoRecord | None, draws: Array) -> RhoRecord | None:
    """As for other curves, the draws give the spread, and the allowance for smoothing is added."""
    if found is None:
        return None
    own, draws = live.design.layout.hidden, draws.copy()
    eased = draws @ live.scores.easing()[own].T
    noise = np.random.default_rng(0).standard_normal((len(eased), found.bias.shape[1]))
    draws[:, own] = eased - eased.mean(axis=0) + found.centre[own]
    cov = np.cov(draws.T)
    cov[own, own] += found.bias @ found.bias.T
    draws[:, own] += noise @ found.bias.T
    return replace(found, cov=cov, draws=draws)
