"""Replace a fit's covariances by the spread of bootstrap draws."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spatialpanel._checks import Array, check_choice, warn
from spatialpanel._types import Seed
from spatialpanel.curves.smoothers.curve_table import CurveReader, CurveTable, around_centre
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import Record
from spatialpanel.inference.bootstrap import Statistic, bootstrap
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.covariance_types import covariance_class, covariance_for
from spatialpanel.inference.resampling import METHODS
from spatialpanel.inference.widening import for_percentiles, widened_draws


def _params(estimator: Estimator, estimate: Estimate, y: Array) -> Array:
    return estimator.to_params(estimate.psi)[0]


def _centre(reader: CurveReader, estimate: Estimate, y: Array) -> Array:
    return reader.read(estimate, y)[1]


def _mean_residuals(estimator: Estimator, estimate: Estimate, y: Array) -> Array:
    left = estimator.left(estimate, y)[:, :, None]
    return np.asarray(estimator.second_stage_outcome(left, estimate.theta))[:, 0]


def bootstrapped(
    live: LiveFit,
    record: Record,
    reps: int,
    method: str | None,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Record:
    """The record with the spread of bootstrap draws in place of its covariances."""
    options: dict[str, Any] = {"reps": reps}
    if live.estimator.reweighs and method in live.estimator.bootstrap_methods:
        raise ValueError(
            f"method={method!r} draws new errors, whose distribution this model does not "
            "describe. Use 'entity', or leave it out."
        )
    if method is None:
        method, kept = _following(live, record)
        options |= {"keeps": kept} if kept else {}
    check_choice("method", method, METHODS)
    estimator, estimate = live.estimator, live.estimate
    method = estimator.bootstrap_methods.get(method, method)
    readers = {"curves": live.reader()} if record.smoother else {}
    if record.rule and (richer := live.band_reader()):
        readers["band_curves"] = richer
    statistics: dict[str, Statistic] = {"params": partial(_params, estimator)}
    statistics.update({name: partial(_centre, reader) for name, reader in readers.items()})
    if record.mean_residuals is not None:
        statistics["mean_residuals"] = partial(_mean_residuals, estimator)
    found = bootstrap(
        estimator, estimate, [*statistics.values()], reps, method, rng, n_jobs, progress
    )
    draws = dict(zip(statistics, found.values))
    own = estimator.parameters.on_basis
    allowance = None if record.undersmoothed is None else record.undersmoothed.bias
    params = draws["params"] @ live.scores.undersmoothing().T
    if estimator.reweighs:  # whose draws have the effects' bias once more
        params += record.centre - params.mean(axis=0)
    params, cov = around_centre(params, record.centre[own], allowance, own)
    draws["params"] = params
    tables: dict[str, Any] = {}
    bias = None if record.curves is None else record.curves.bias
    for name, reader in readers.items():
        coefs, centre = reader.read(estimate, estimator.sample.y)
        tables[name] = CurveTable.from_draws(
            reader.bases, coefs, centre, draws.pop(name), params, bias
        )
    text = f"{method} bootstrap, {reps - found.n_failed:,} draws"
    if "keeps" in options:
        covariance = (
            covariance_for(live.scores, *options["keeps"])
            if record.cov_type == "bootstrap"
            else live.covariance
        )
        draws["params"], tables = _widened(live, covariance, record, params, readers, tables, rng)
        cov = np.atleast_2d(np.cov(draws["params"].T))
        text += f", keeping {options['keeps'][0]} dependence"
    if record.rule:
        tables.setdefault("band_curves", tables["curves"])
    if found.n_failed:
        text += f" ({found.n_failed:,} more failed)"
        warn(f"{found.n_failed:,} of {reps:,} bootstrap draws failed to fit and were left out.")
    free = ~record.on_edge
    return replace(
        record,
        cov=cov * np.outer(free, free),
        cov_type="bootstrap",
        cov_options=options | {"method": method},
        cov_text=text,
        cov_df=None,
        draws=draws,
        working_cov=None,
        derived={key: one for key, one in record.derived.items() if key == "deviance"},
        precise_cov=None,
        n_failed=found.n_failed,
        **tables,
    )


def _following(live: LiveFit, record: Record) -> tuple[str, tuple[str, dict[str, Any]] | None]:
    """The method that suits a fit's covariance, and that covariance if it allows for more."""
    options, count = record.cov_options, len(live.design.sample.y)
    if record.cov_type == "bootstrap":
        return options["method"], options.get("keeps")
    kind = covariance_class(record.cov_type).variant(live.design.layout.structure, options)
    if not kind.allows_serial_correlation:
        return "wild" if kind.allows_heteroskedasticity else "residual", None
    is_by_entity = len(set(options.get("clusters", ()))) == count
    # Swapped histories take the weights for precisions, and cross the further terms' groups.
    layout = live.design.layout
    is_by_entity &= live.estimator.reweighs or not (layout.weighted_by or layout.absorbed)
    return "entity", None if is_by_entity else (record.cov_type, options)


def _widened(
    live: LiveFit,
    covariance: Covariance,
    record: Record,
    params: Array,
    readers: dict[str, CurveReader],
    tables: dict[str, CurveTable],
    rng: Seed,
) -> tuple[Array, dict[str, Any]]:
    """The draws of the parameters and the curves' tables, with the covariance's dependence."""
    rng, count, df = np.random.default_rng(rng), len(record.params), covariance.df
    if not readers:
        target = for_percentiles(covariance.joint(), covariance.precise_joint(), df)
        return widened_draws(params, record.centre, live.of_params(target), rng), {}
    draws, wider = {}, {}
    for name, table in tables.items():
        formula = readers[name].table(covariance)
        target = for_percentiles(formula.cov, formula.precise_cov, df)
        assert table.draws is not None
        both, centre = np.hstack([params, table.draws]), np.append(record.centre, table.centre)
        draws[name] = both = widened_draws(both, centre, target, rng)
        wider[name] = replace(table, draws=both[:, count:], cov=np.cov(both.T))
    return draws["curves"][:, :count], wider
