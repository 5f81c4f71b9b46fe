"""Time the Poisson, quantile, decay and heterogeneous models, beside peers and the linear fit.

It needs pyfixest, hetsar, the real panels, and Linux or macOS. Each job has a process of its own.
"""

import os
import resource
import runpy
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
KEYS = {"entity": "i", "time": "t"}


def million():
    rng, shape = np.random.default_rng(0), (50_000, 20)
    x = rng.standard_normal((3, *shape))
    effects = rng.standard_normal((shape[0], 1)) + 0.3 * rng.standard_normal(shape[1])
    y = rng.poisson(np.exp(0.3 * x[0] - 0.2 * x[1] + effects) * rng.gamma(4, 0.25, shape))
    i, t = np.indices(shape).reshape(2, -1)
    return pd.DataFrame({"i": i, "t": t, "y": y.ravel(), **dict(zip("abc", x.reshape(3, -1)))})


def in_pyfixest():
    import pyfixest

    data = million()
    return lambda: pyfixest.fepois("y ~ a + b + c | i + t", data, vcov={"CRV1": "i"}).se()


def poisson():
    import spatialpanel as sp

    data = million()
    return lambda: sp.SpatialGLM.from_formula("y ~ a + b + c", data, **KEYS).fit().bse


def on_counties(kind, periods):
    """A fit on the US counties, whose simulated outcome identifies rho."""
    import spatialpanel as sp

    w = sp.read_weights(Path(os.environ["SPATIALPANEL_DATA"], "ncovr_queen.gal"))
    data = pd.MultiIndex.from_product([w.ids, range(periods)], names=["i", "t"]).to_frame(False)
    x, errors = (rng := np.random.default_rng(0)).standard_normal((2, len(w.ids), periods))
    index = 0.5 * (x + 0.4 * (w.sparse @ x))
    y = rng.poisson(np.exp(1 + index)) if kind == "SpatialGLM" else index + errors / 2
    data = data.assign(x=x.ravel(), y=y.ravel())

    def work():
        fresh = sp.Weights(w.sparse, ids=w.ids)
        res = getattr(sp, kind).from_formula("y ~ x", data, w=fresh, **KEYS).fit()
        assert np.isfinite(res.bse["rho"])
        return res.quantile_coefs() if kind == "SpatialQuantReg" else res

    return work


def on_cities(has_decay):
    import spatialpanel as sp

    sim = sp.datasets.simulate_decay(300, 20, rng=0)
    points = sim.data.groupby("entity")[["east", "north"]].first()

    def work():
        w = (
            sp.Decay(points)
            if has_decay
            else sp.Weights.from_coordinates(points, decay="inverse", normalize="row")
        )
        return (
            sp.SpatialLag.from_formula("y ~ x", sim.data, **sim.options | {"w": w}).fit().impacts()
        )

    return work


def within_radius(has_decay):
    import spatialpanel as sp

    points = pd.read_csv(Path(os.environ["SPATIALPANEL_DATA"], "county_centres.csv"), index_col=0)
    points = points[["lon", "lat"]].iloc[:3085]
    w = sp.Decay(points, radius=100).weights(2)
    data = pd.MultiIndex.from_product([w.ids, range(4)], names=["i", "t"]).to_frame(False)
    x, errors = np.random.default_rng(0).standard_normal((2, len(w.ids), 4))
    data = data.assign(x=x.ravel(), y=(x + errors + 0.4 * (w.sparse @ (x + errors))).ravel())

    def work():
        decay = sp.Decay(points, radius=100)
        own = decay if has_decay else decay.weights(2)
        return sp.SpatialLag.from_formula("y ~ x", data, w=own, **KEYS).fit().impacts()

    return work


def on_cigar(in_hetsar):
    folder = Path(os.environ["SPATIALPANEL_DATA"])
    data = pd.read_csv(folder / "cigar.csv").set_index(["state", "year"])
    levels = data[["price", "ndi"]].div(data["cpi"], axis=0).assign(y=data["sales"])
    data = (
        (100 * np.log(levels))
        .groupby("state")
        .diff()
        .dropna()
        .rename_axis(["i", "t"])
        .reset_index()
    )
    w = pd.read_csv(folder / "cigar_w.csv", index_col=0).to_numpy(float)
    w /= w.sum(axis=1, keepdims=True)
    if in_hetsar:
        import hetsar

        return lambda: hetsar.Hetsar().fit(data, "y", ["price", "ndi"], "i", "t", w)
    import spatialpanel as sp

    options = {"w": w, "heterogeneous": True, **KEYS}
    return lambda: sp.SpatialLag.from_formula("y ~ price + ndi", data, **options).fit()


def long_panel(heterogeneous):
    import spatialpanel as sp

    sim = sp.datasets.simulate_heterogeneous_lag(1000, 100, rng=0)
    options = sim.options | {"heterogeneous": heterogeneous}
    return lambda: sp.SpatialLag.from_formula("y ~ x", sim.data, **options).fit().impacts()


JOBS = {
    f"{job.__name__} {flag}": partial(job, flag)
    for job in (on_cities, within_radius, on_cigar, long_panel)
    for flag in (False, True)
}
JOBS |= {"pyfixest": in_pyfixest, "poisson": poisson} | {
    f"{kind} {periods}": partial(on_counties, kind, periods)
    for kind in ("SpatialLag", "SpatialGLM", "SpatialQuantReg")
    for periods in (4, 20, 80)
}
ROWS = [
    ("Poisson, a million rows, two-way, clusters", "poisson", "pyfixest", "pyfixest's fepois"),
    ("Poisson with rho, 3,085 x 4", "SpatialGLM 4", "SpatialLag 4", "the linear fit"),
    (
        "Nine quantiles with rho, 3,085 x 20",
        "SpatialQuantReg 20",
        "SpatialLag 20",
        "the linear fit",
    ),
    (
        "Nine quantiles with rho, 3,085 x 80",
        "SpatialQuantReg 80",
        "SpatialLag 80",
        "the linear fit",
    ),
    ("Decay, 300 x 20", "on_cities True", "on_cities False", "fixed inverse distances"),
    ("Decay within 100 km, 3,085 x 4", "within_radius True", "within_radius False", "a fixed rate"),
    ("Heterogeneous, cigar", "on_cigar False", "on_cigar True", "hetsar"),
    ("Heterogeneous, 1,000 x 100", "long_panel True", "long_panel False", "the linear fit"),
]


def run_here(name):
    """Print the least CPU seconds of three runs, and the process's peak in GB."""
    warnings.simplefilter("ignore")
    work, times = JOBS[name](), []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(min(times), peak / (1e9 if sys.platform == "darwin" else 1e6))


def measured(name):
    one_thread = dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1"
    )
    text = subprocess.check_output([sys.executable, __file__, name], env=os.environ | one_thread)
    return map(float, text.split()[-2:])


def main():
    rows = []
    for title, ours, theirs, beside in ROWS:
        (seconds, peak), (other, _) = measured(ours), measured(theirs)
        rows.append(
            [title, round(seconds, 2), round(peak, 2), beside, float(f"{seconds / other:.2g}")]
        )
    table = pd.DataFrame(rows, columns=["Work", "Seconds", "Peak GB", "Beside", "Ratio of times"])
    print(table)
    table.to_csv(HERE / "results" / "responses.csv", index=False)
    runpy.run_path(str(HERE.parent / "write_tables.py"), run_name="__main__")


if __name__ == "__main__":
    run_here(sys.argv[1]) if sys.argv[1:] else main()
