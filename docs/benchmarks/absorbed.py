"""Time further effects and observation weights against the two-way fit, and trace their memory."""

import os
import runpy
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spatialpanel as sp

HERE, PERIODS = Path(__file__).resolve().parent, 20
OPTIONS = {
    "two-way": {},
    "region by year": {"absorb": "region:t"},
    "unit trends": {"trends": "i"},
    "weights": {"weights": "pop"},
}


def maps():
    """Each one's name, weights and regions, and the options to time on it."""
    if folder := os.environ.get("SPATIALPANEL_DATA"):
        w = sp.read_weights(Path(folder, "ncovr_queen.gal"))
        yield "3,085 counties", w, np.asarray(w.ids, int) // 1000, list(OPTIONS)
    for side, width in ((56, 8), (112, 16), (112, 8)):
        rows, columns = np.divmod(np.arange(side**2), side)
        yield (
            f"{side**2:,} cells in {(side // width) ** 2} regions",
            sp.Weights.lattice(side, side),
            rows // width * side + columns // width,
            list(OPTIONS)[:2],
        )


def measured(data, w, options):
    def work():
        fresh = sp.Weights(w.sparse, ids=w.ids)
        return str(
            sp.SpatialLag.from_formula("y ~ x", data, w=fresh, entity="i", time="t", **options)
            .fit()
            .summary()
        )

    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.median(times), peak / len(data)


def main():
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(0), []
    for name, w, regions, kinds in maps():
        lasting = pd.DataFrame(
            {"i": w.ids, "region": regions, "pop": rng.lognormal(size=len(regions))}
        )
        data = lasting.merge(pd.DataFrame({"t": range(PERIODS)}), how="cross")
        x, errors = rng.standard_normal((2, len(regions), PERIODS))
        data = data.assign(x=x.ravel(), y=(x + errors + 0.4 * (w.sparse @ (x + errors))).ravel())
        found = {kind: measured(data, w, OPTIONS[kind]) for kind in kinds}
        rows += [
            {
                "Map": name,
                "Fit": kind,
                "Seconds": round(seconds, 2),
                "Two-way fits": round(seconds / found["two-way"][0], 1),
                "Peak bytes a row": round(size),
            }
            for kind, (seconds, size) in found.items()
        ]
    print(table := pd.DataFrame(rows))
    table.to_csv(HERE / "results" / "absorbed.csv", index=False)
    runpy.run_path(str(HERE.parent / "write_tables.py"), run_name="__main__")


if __name__ == "__main__":
    main()
