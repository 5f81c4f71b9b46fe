"""Small seeded panels, simulated without the package."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

import spatialpanel as sp
from spatialpanel.curves.tables.values import stored_table

PRODUC = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"


def random_weights(n, seed=0, kind="symmetric"):
    """Row-normalised symmetric links, nearest neighbours, or unnormalised links with an island."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    distance = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(n, np.inf))
    links = 1.0 * (distance <= np.sort(distance, axis=1)[:, [2]])
    if kind != "asymmetric":
        links = np.maximum(links, links.T)
    if kind == "raw":
        links[0] = links[:, 0] = 0
        return links * rng.uniform(0.1, 0.3, (n, n))
    return links / links.sum(axis=1, keepdims=True)


def curve(u):
    return 1 + np.sin(2 * u)


def simulate(
    w,
    t,
    seed=0,
    rho=0.0,
    alpha=0.0,
    lam=0.0,
    phi=0.0,
    gamma=0.0,
    delta=0.0,
    effect=1.0,
    shock=0.0,
    bend=True,
    filtered=False,
):
    """y on x (coefficient 1) and z (coefficient ``curve(u)``), with skewed errors.

    ``w`` is a matrix, or a list with one for each period. The column s is time-invariant.
    """
    rng = np.random.default_rng(seed)
    matrices = w if isinstance(w, list) else [w] * t
    n = len(matrices[0])
    effects, lasting = effect * rng.standard_normal(n), rng.uniform(0.5, 2, n)
    y, v, before, frames = np.zeros(n), np.zeros(n), matrices[0], []
    for period in range(-30, t):
        matrix = matrices[max(period, 0)]
        x, z, u = rng.standard_normal(n), rng.standard_normal(n) + 0.5, rng.uniform(-1, 1, n)
        spatial = np.eye(n) - lam * matrix
        v = np.linalg.solve(spatial, phi * v + (rng.chisquare(6, n) - 6) / 12**0.5 * 0.7)
        own = np.linalg.solve(spatial, effects) if filtered else effects
        mean = x + (curve(u) if bend else 1) * z + own + shock * rng.standard_normal()
        mean += gamma * y + delta * before @ y
        outcome = linalg.expm(alpha * matrix) if alpha else np.eye(n) - rho * matrix
        y, before = np.linalg.solve(outcome, mean + v), matrix
        if period >= 0:
            columns = {"y": y, "x": x, "z": z, "u": u, "s": lasting}
            frames.append(pd.DataFrame({"id": np.arange(n), "t": period, **columns}))
    return pd.concat(frames, ignore_index=True)


def build(model, data, w, formula="y ~ x + z", **options):
    """The model with the effects that ``simulate`` has, unless the options name others."""
    if isinstance(w, list):
        w = dict(enumerate(w))
    if model is not sp.SpatialQuantile:
        options.setdefault("effects", "fixed")
    return model.from_formula(formula, data, w=w, entity="id", time="t", **options)


def quietly(function, *args, **kwargs):
    """For tests whose subject is not the warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(*args, **kwargs)


def small_fit(model=sp.SpatialLag, formula="y ~ x + z", n=20, t=6, truth=None, fit=None, **options):
    w = random_weights(n)
    data = simulate(w, t, **(truth or {"rho": 0.4}))
    return build(model, data, w, formula, **options).fit(**QML | (fit or {})), data, w


# The likelihood with its textbook covariance, to which most reference values belong.
QML = {"estimator": "ml", "cov_type": "sandwich"}
CURVED = {"formula": "y ~ x", "varying": "z", "by": "u"}


def as_fitted(res):
    """The fit with its intervals, and so its impacts, at the very curves that predictions use."""
    state = res._state
    record = replace(state.record, derived={})
    if state.layout.varying:
        table = stored_table(state)
        record.curves = replace(table, centre=table.coefs)
    if record.undersmoothed:
        record.undersmoothed = replace(record.undersmoothed, centre=record.params)
    return res.model._results_from(replace(state, record=record))
