"""Maps and panels that the scripts on robust estimators share."""

from functools import cache

import numpy as np
import pandas as pd
from monte_carlo import covers

import spatialpanel as sp


@cache
def map_of(name):
    """Row-normalised weights, and each entity's number of links."""
    kind, _, size = name.partition(" ")
    rng = np.random.default_rng(5)
    if kind == "ring":
        links = np.zeros((400, 400))
        for i in range(400):
            reach = 1 if 133 <= i < 267 else 5
            links[i, (i + np.r_[-reach:0, 1 : reach + 1]) % 400] = 1
    elif kind == "states":
        links = sp.datasets.munnell()[1].sparse.toarray()
    elif kind == "towns":  # crowded in the middle, with one-way links at the margin
        points = rng.standard_normal((int(size), 2))
        near = ({"k": 2}, {"radius": 0.35})
        links = sum(sp.Weights.from_coordinates(points, **rule).sparse.toarray() for rule in near)
    elif kind == "groups":  # of 2 to 12 members, who all see each other
        member = np.repeat(np.arange(int(size)), rng.integers(2, 13, int(size)))[: int(size)]
        member[-1] = member[-2]
        links = (member[:, None] == member) & ~np.eye(len(member), dtype=bool)
    else:
        links = sp.Weights.lattice(int(size), int(size)).sparse.toarray()
    return sp.Weights(1.0 * (links > 0)), (links > 0).sum(axis=1)


@cache
def multiplier(name, rho):
    w = map_of(name)[0].sparse.toarray()
    return np.linalg.inv(np.eye(len(w)) - rho * w)


def frame(**columns):
    """From arrays (N, T) to rows by entity and period."""
    labels = pd.MultiIndex.from_product(map(range, columns["y"].shape))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, labels)


def errors_of(res, truth, prefix=""):
    """The error of each parameter that ``truth`` names, and whether its interval covers."""
    limits, row = res.conf_int(), {}
    for name, value in truth.items():
        row[f"{prefix}error {name}"] = res.params[name] - value
        row[f"{prefix}covers {name}"] = covers(limits.loc[name, 0], value, limits.loc[name, 1])
    return row


def parameters_of(draws):
    return [column.removeprefix("error ") for column in draws if column.startswith("error ")]
