"""Coefficients that vary over a map, and coefficients that jump at a threshold."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from maps import frame, map_of
from monte_carlo import FIXED, Study, covers, decimals, percent, rejects
from real_panels import FOLDER, panel_of

import spatialpanel as sp
from spatialpanel.curves.tables.frames import summary_frame
from spatialpanel.curves.tables.regimes import critical_ratio, profiles

# Each coefficient of the standardised coordinates s, with the mean absolute error of geographically
# weighted regression (bisquare, at the best of seven bandwidths) on the Italian provinces.
SHAPES = {
    "slope": (lambda s: 1 + 0.3 * s[:, 1], 0.096),
    "peak": (lambda s: 1 + np.exp(-2 * np.square(s - s[40]).sum(axis=1)), 0.133),
    "step": (lambda s: 1 + 0.6 * (s[:, 1] < -0.3), 0.114),
    "flat": (lambda s: np.ones(len(s)), 0.065),
}
# The constants were chosen on the shapes above, and on rough fields and borders among other
# counties.
MAPS = ("states", "indonesia", "mpdta")
FAMILIES = ("smooth field", "rough field", "two peaks", "border", "waves")


@cache
def map_with_points(name):
    """Coordinates by entity, and weights in their order."""
    if name == "states" or not FOLDER:
        points, w = sp.datasets.state_centres(), map_of("states")[0]
    elif name == "unemp_it":
        points = panel_of(name).data[["long", "lat"]].groupby(level=0).first()
        w = sp.Weights(panel_of(name).w.sparse)
    else:
        columns = ["coord_x", "coord_y"] if name == "indonesia" else ["lon", "lat"]
        points = pd.read_csv(Path(FOLDER, f"{name}.csv")).groupby("fips")[columns].first()[1::3]
        w = sp.Weights.from_coordinates(points.to_numpy(), k=6, lonlat=True)
    return points.to_numpy(), w


def random_surface(rng, family, s):
    apart = np.linalg.norm(s[:, None] - s, axis=2)
    if family == "two peaks":
        peaks = np.exp(-np.square(apart[rng.choice(len(s), 2)] / rng.uniform(0.4, 1, (2, 1))))
        return 1 + rng.uniform(-1, 1, 2) @ peaks
    if family == "waves":
        return 1 + rng.uniform(0.1, 0.5) * np.sin(s @ rng.normal(0, 2, 2) + rng.uniform(0, 7))
    if family == "border":
        along = s @ rng.standard_normal(2)
        return 1 + rng.uniform(0.2, 0.6) * (along > np.quantile(along, rng.uniform(0.2, 0.8)))
    reach = apart / rng.uniform(0.7, 2)
    values, axes = np.linalg.eigh(np.exp(-(reach**2) if family == "smooth field" else -reach))
    return 1 + 0.3 * axes * np.sqrt(values.clip(0)) @ axes.T @ rng.standard_normal(len(s))


def draw(rng, shape, place="unemp_it", cov_type="sandwich"):
    """With clusters, x and the errors are AR(0.5)."""
    points, w = map_with_points(rng.choice(MAPS) if place == "other" else place)
    s, n = (points - points.mean(axis=0)) / points.std(axis=0).mean(), len(points)
    truth = SHAPES[shape][0](s) if shape in SHAPES else random_surface(rng, shape, s)
    x, x2, errors = parts = rng.standard_normal((3, n, 10))
    for t in range(1, 10 * (cov_type != "sandwich")):
        parts[:, :, t] = 0.5 * parts[:, :, t - 1] + 0.75**0.5 * parts[:, :, t]
    inputs = truth[:, None] * x + x2 + errors + rng.standard_normal((n, 1))
    y = np.linalg.solve(np.eye(n) - 0.4 * w.sparse.toarray(), inputs)
    data = frame(y=y, x=x, x2=x2, lon=points[:, [0]] + 0 * x, lat=points[:, [1]] + 0 * x)
    model = sp.SpatialLag.from_formula(
        "y ~ x2", data, w=w, varying="0 + x", by=("lon", "lat"), effects="fixed"
    )
    res = model.fit(cov_type=cov_type, estimator="ml")
    narrow, wide = (res.surfaces(band=band).loc["x"] for band in ("pointwise", "simultaneous"))
    return {
        "error": np.abs(narrow["coef"] - truth).mean(),
        "pointwise": covers(narrow["lower"], truth, narrow["upper"]).mean(),
        "at once": covers(wide["lower"], truth, wide["upper"]).min(),
        "half-width": (narrow["upper"] - narrow["lower"]).mean() / 2,
        "rho": res.params["rho"] - 0.4,
        "varies": rejects(summary_frame(res._state, 0.05).loc["x", "p_constant"]),
    }


def summarised(draws):
    return {
        "error": decimals(draws["error"].mean(), 3),
        **{f"% {name}": percent(draws[name]) for name in ("pointwise", "at once")},
        "half-width": decimals(draws["half-width"].mean(), 2),
        "bias of rho": decimals(draws["rho"].mean(), 3),
        "% found to vary": percent(draws["varies"]),
    }


def provinces(study):
    rows = []
    for shape in study.cells(SHAPES):
        draws = study.run(draw, 500, shape=shape)
        ratio = decimals(draws["error"].mean() / SHAPES[shape][1], 2)
        rows.append({"surface": shape, "error over GWR's": ratio, **summarised(draws)})
    study.report("surfaces", rows)


def other_maps(study):
    cells = [(name, "sandwich") for name in FAMILIES] + [
        ("smooth field", "cluster"),
        ("flat", "cluster"),
    ]
    rows = [
        {
            "surface": shape,
            "covariance": kind,
            **summarised(study.run(draw, 500, shape=shape, place="other", cov_type=kind)),
        }
        for shape, kind in study.cells(cells)
    ]
    study.report("surfaces_held_out", rows)


def draw_threshold(rng, jump, cov_type):
    """With clusters, the index, x and the errors are AR(0.7), and the errors' variances differ."""
    w, robust = map_of("states")[0], cov_type != "sandwich"
    q, x, errors = parts = rng.standard_normal((3, 48, 12))
    for t in range(1, 12 * robust):
        parts[:, :, t] = 0.7 * parts[:, :, t - 1] + 0.51**0.5 * parts[:, :, t]
    errors = errors * np.exp(0.3 * robust * rng.standard_normal((48, 1)))
    inputs = (1 + jump * (q > 0.3)) * x + errors + rng.standard_normal((48, 1))
    data = frame(y=np.linalg.solve(np.eye(48) - 0.4 * w.sparse.toarray(), inputs), x=x, q=q)
    options = {"varying": "0 + x", "by": "q", "smoother": sp.Threshold()}
    res = sp.SpatialLag.from_formula("y ~ 1", data, w=w, **FIXED | options).fit(
        cov_type=cov_type, estimator="ml"
    )
    found = rejects(res.test_thresholds(99, rng, 1 + bool(jump))["pvalue"])
    row = {"one is found": found[1]}
    if jump:
        # Any value between two of the index's gives the same regimes as the lower of them.
        values, ratios = profiles(res._state)[0]
        row |= {
            "set covers": ratios[values <= 0.3][-1] <= critical_ratio(0.05),
            "a second is found": found[2],
        }
        slopes = res.curves([-1, 1])
        row["slopes cover"] = (
            covers(slopes["lower"], np.array([1, 1 + jump]), slopes["upper"])
        ).mean()
    return row


def thresholds(study):
    cells = [(jump, kind) for kind in ("sandwich", "cluster") for jump in (0.6, 0.3, 0)] + [
        (0, "spatial")
    ]
    rows = [
        {
            "covariance": kind,
            "jump": jump,
            **study.run(draw_threshold, 500, jump=jump, cov_type=kind)
            .add_prefix("% ")
            .apply(percent),
        }
        for jump, kind in study.cells(cells)
    ]
    study.report("thresholds", rows)


if __name__ == "__main__":
    Study(__doc__, [provinces, other_maps, thresholds])
