"""Replace a fit's covariances by the spread of bootstrap draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialpanel._checks import Array, check_choice, warn
from spatialpanel.estimators.estimator import Estimate
from spatialpanel.fitting.findings import MeanResiduals
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import Record
from spatialpanel.inference.bootstrap import Params, Statistic, bootstrap
from spatialpanel.inference.curve_table import CurveReader, CurveTable, around_centre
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
    own = estimator.parameters.on_basis
    allowance = None if record.undersmoothed is None else record.undersmoothed.bias
    params = draws["params"] @ live.scores.undersmoothing().T
    params, cov = around_centre(params, record.centre[own], allowance, own)
    draws["params"] = params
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
        cov=cov * np.outer(free, free),
        cov_type="bootstrap",
        cov_options={"reps": reps, "method": method},
        cov_text=text,
        cov_df=None,
        draws=draws,
        working_cov=None,
        assumptions=None,
        precise_cov=None,
        n_failed=found.n_failed,
        **tables,
    )
