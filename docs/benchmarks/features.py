"""The other estimators, factors and wider filters, each beside the plain fit in the same run.

Every fit runs from the formula to the impacts, in new weights that have nothing cached.
"""

import argparse
import csv
import statistics
import time
import warnings
from pathlib import Path

from workloads import real, simulated

import spatialpanel as sp


def seconds(panel, formula, how=None, **options):
    """The median of the runs that start within two seconds."""
    (data, w), times = panel, []
    while sum(times) < 2 and len(times) < 9:
        start = time.perf_counter()
        fresh = sp.Weights(w.sparse, ids=w.ids)
        model = sp.SpatialLag.from_formula(
            formula, data, w=fresh, entity="entity", time="time", **options
        )
        res = model.fit(**(how or {}))
        if not how:  # the impacts need a determinant, which the other estimators are spared
            res.impacts()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def row(work, ours, beside, other):
    return {
        "Work": work,
        "Seconds": f"{ours:.3g}",
        "Beside": beside,
        "Ratio": f"{ours / other:.2f}",
    }


def spillovers():
    data, w, y, x = real("ncovr")
    panel = (
        data.assign(part=data["entity"].rank(pct=True).mul(4).round().clip(1).astype("category")),
        w,
    )
    formula = f"{y} ~ {' + '.join(x)}"
    plain = seconds(panel, formula)
    for work, options in {
        "rho over time": {"rho_by": "time"},
        "rho in four groups": {"rho_by": "part"},
        "second-order neighbours too": {"extra_w": {"second": w.higher_order(2)}},
    }.items():
        yield row(f"ncovr: {work}", seconds(panel, formula, **options), "the plain fit", plain)


def factors():
    data, w = simulated("contiguity", 3_000, 30, flat=True)
    shocks = sum((data["entity"] % k - 1) * (data["time"] % (k + 2) - 2) / 3 for k in (3, 5))
    panel, formula = (data.assign(y=data["y"] + shocks, z1=data["z1"] + shocks), w), "y ~ z1 + z2"
    plain = seconds(panel, formula, effects="twoway")
    yield row(
        "3,000 x 30: two factors", seconds(panel, formula, factors=2), "two-way effects", plain
    )


def estimators():
    panel, formula = simulated("lattice", 100_000, 10, flat=True), "y ~ z1 + z2"
    plain = seconds(panel, formula, {"estimator": "ml"})
    for name, estimator in (("2SLS", "iv"), ("the robust estimator", "robust")):
        ours = seconds(panel, formula, {"estimator": estimator})
        yield row(f"100,000 x 10: {name}, without impacts", ours, "the likelihood", plain)


def main():
    tables = {table.__name__: table for table in (spillovers, factors, estimators)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--out", type=Path, help="a folder for the table")
    options, rows = parser.parse_args(), []
    for cells in (cells for name in options.only for cells in tables[name]()):
        print(" | ".join(cells.values()), flush=True)
        rows.append(cells)
    if options.out:
        with (options.out / "features.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
