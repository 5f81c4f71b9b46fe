"""The real panels and the made-up regressors on which standard errors are judged."""

import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spatialpanel as sp

FOLDER = os.environ.get("SPATIALPANEL_DATA")
KEYS = {
    "aqi": ("ID", "week"),
    "banks": ("ID", "TIME"),
    "cigar": ("state", "year"),
    "flu": ("district", "week"),
    "glasgow": ("IZ", "year"),
    "homicide_south": ("fips", "year"),
    "indonesia": ("fips", "year"),
    "insurance": ("code", "year"),
    "mpdta": ("fips", "year"),
    "ncovr": ("fips", "year"),
    "produc": ("state", "year"),
    "rice": ("id", "time"),
    "unemp_it": ("prov", "year"),
}
COORDINATES = {
    "indonesia": ["coord_x", "coord_y"],
    "mpdta": ["lon", "lat"],
    "unemp_it": ["long", "lat"],
}


@dataclass(frozen=True)
class Panel:
    """Rows by entity and period, in the order of the weights."""

    data: pd.DataFrame
    w: sp.Weights

    @property
    def shape(self):
        return self.data.index.levshape

    @cached_property
    def links(self):
        """0/1 and symmetric. Dense weights keep each entity's six strongest."""
        sizes = self.w.sparse.toarray()
        if (sizes > 0).mean() > 0.5:
            sizes = sizes >= np.sort(sizes, axis=1)[:, [-6]]
        return 1.0 * ((sizes + sizes.T) > 0)

    @cache  # noqa: B019, since the panels live as long as the script
    def _field(self, strength):
        scale = np.maximum(self.links.sum(axis=1), 1) ** -0.5
        matrix = np.eye(len(scale)) - strength * scale[:, None] * self.links * scale
        factor = splu(sparse.csc_matrix(matrix))
        return factor, np.linalg.norm(factor.solve(np.eye(len(scale))), axis=1)

    def fields(self, rng, count, strength=0.97):
        """Independent draws (N, count) of a spatial autoregression with unit variances."""
        factor, deviations = self._field(strength)
        return factor.solve(rng.standard_normal((self.shape[0], count))) / deviations[:, None]

    __hash__ = object.__hash__


@cache
def panel_of(name, weights="own"):
    """``weights`` are the panel's "own", the six "nearest" or "inverse" distances."""
    if name == "produc":
        data, w = sp.datasets.munnell()
    else:
        data = pd.read_csv(Path(FOLDER, f"{name}.csv"))
    if name == "ncovr":
        data = data[data["south"] == 1]
    if name == "flu":
        data = data.merge(pd.read_csv(Path(FOLDER, "flu_districts.csv")))
    data = data.set_index(list(KEYS[name])).sort_index()
    data = data.reindex(pd.MultiIndex.from_product(data.index.levels))
    if weights != "own":
        points = data[COORDINATES[name]].groupby(level=0).first().set_axis(["x", "y"], axis=1)
        rule = {"k": 6, "ties": "all"} if weights == "nearest" else {"decay": "inverse"}
        w = sp.Weights.from_coordinates(points, normalize="row", lonlat=name != "unemp_it", **rule)
    elif name in ("ncovr", "homicide_south"):
        w = sp.read_weights(Path(FOLDER, "ncovr_queen.gal"))
    elif name in ("flu", "glasgow"):
        w = sp.read_weights(Path(FOLDER, f"{name}_edges.csv"))
    elif name != "produc":
        w = sp.read_weights(Path(FOLDER, f"{name}_w.csv"))
    return Panel(data, w.subset(data.index.levels[0]))


def trend(rng, panel):
    """A sum of new fields, plus noise."""
    return panel.fields(rng, panel.shape[1]).cumsum(axis=1) + 0.3 * rng.standard_normal(panel.shape)


def policy(rng, panel):
    """The 40% that rank lowest in a field adopt it, one after another."""
    n, t = panel.shape
    ranks = panel.fields(rng, 1).argsort(axis=0).argsort(axis=0) / n
    return 1.0 * ((ranks < 0.4) & (np.arange(t) >= np.round(t * (0.3 + ranks))))


def mild(rng, panel):
    """AR(0.9) in time, through (I - 0.6 W)^-1."""
    x = rng.standard_normal(panel.shape)
    x[:, 0] /= (1 - 0.9**2) ** 0.5
    for t in range(1, x.shape[1]):
        x[:, t] += 0.9 * x[:, t - 1]
    return splu(sparse.csc_matrix(sparse.eye_array(len(x)) - 0.6 * panel.w.sparse)).solve(x)


def noise(rng, panel):
    return rng.standard_normal(panel.shape)


def shift_share(rng, panel):
    """A skewed exposure that is clustered on the map, times a national random walk."""
    return np.exp(0.7 * panel.fields(rng, 1, 0.9)) * rng.standard_normal(panel.shape[1]).cumsum()


def region(rng, panel):
    """The quarter of the entities around a random one are all treated from one period on."""
    n, t = panel.shape
    closeness = panel._field(0.9)[0].solve(np.eye(n)[rng.integers(n)]) + 1e-12 * rng.random(n)
    start = rng.integers(max(1, t // 4), t - t // 4)
    return 1.0 * np.outer(closeness > np.quantile(closeness, 0.75), np.arange(t) >= start)


def slopes(rng, panel):
    """Linear trends whose slopes are a very smooth field, plus noise."""
    lines = panel.fields(rng, 1, 0.99) * np.linspace(-1, 1, panel.shape[1])
    return lines + 0.1 * rng.standard_normal(panel.shape)


# The outcomes on which the covariance's constants were chosen, with trend and policy.
TUNED = [
    ("cigar", "np.log(sales)"),
    ("produc", "np.log(gsp)"),
    *(("unemp_it", name) for name in ("unrate", "serv")),
    *(("ncovr", name) for name in ("hr", "ue", "dv")),
]
# These were fixed before the covariance was written, and so were shift_share, region and slopes.
# Each has its panel, its outcome, its weights and the share of its rows that is dropped.
HELD_OUT = [
    ("cigar", "np.log(price)", "own", 0),
    ("cigar", "np.log(ndi)", "own", 0.05),
    ("cigar", "np.log(pop)", "own", 0),
    ("produc", "np.log(emp)", "own", 0),
    ("produc", "unemp", "own", 0.05),
    ("produc", "np.log(hwy)", "own", 0),
    ("produc", "np.log(water)", "own", 0),
    ("unemp_it", "agri", "own", 0),
    ("unemp_it", "ind", "nearest", 0),
    ("unemp_it", "cons", "inverse", 0),
    ("unemp_it", "partrate", "own", 0.05),
    ("unemp_it", "ln_popdens", "inverse", 0),
    ("ncovr", "rd", "own", 0),
    ("ncovr", "ma", "own", 0),
    ("homicide_south", "ln_population", "own", 0),
    ("insurance", "np.log(ppcd)", "own", 0),
    ("insurance", "np.log(bank)", "own", 0.05),
    ("rice", "np.log(goutput)", "own", 0),
    ("rice", "np.log(wage)", "own", 0),
    ("aqi", "AQI", "own", 0),
    ("banks", "NPL", "own", 0),
    ("indonesia", "ln_pov", "nearest", 0),
    ("indonesia", "mys", "nearest", 0),
    ("mpdta", "lemp", "nearest", 0),
]


SIZES = {"produc": "emp", "cigar": "pop", "unemp_it": "popdens * area"}


@cache
def frame_of(name):
    """The panel, with its sizes and with regions of about six neighbours each."""
    panel = panel_of(name)
    count, n_periods = panel.shape
    closeness = panel._field(0.9)[0].solve(np.eye(count))
    seeds = [0]
    while len(seeds) < count // 6:
        seeds.append(closeness[:, seeds].max(axis=1).argmin())
    data = panel.data.assign(
        region=np.repeat(closeness[:, seeds].argmax(axis=1), n_periods),
        pop=panel.data.eval(SIZES[name]),
    )
    return panel, data.rename_axis(["entity", "time"])
