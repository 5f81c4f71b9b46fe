"""Time and memory of the fits on the performance page, each in a process of its own.

It needs spreg, and Linux or macOS. It uses the real panels in SPATIALPANEL_DATA, if that is set.
"""

import argparse
import csv
import json
import subprocess
import sys
from functools import cache
from pathlib import Path

CLASSIC = ["lag, fixed", "error, fixed", "lag, random"]
STATIC = [*CLASSIC, "lag and error", "MESS", "error, random", "space-time error"]


@cache
def measure(workload, **arguments):
    script = Path(__file__).with_name("workloads.py")
    command = [sys.executable, script, workload, json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def row(work, ours, other=None, beside=""):
    cells = {"Work": work, "Seconds": f"{ours['seconds']:.3g}", "Peak MB": f"{ours['peak']:.0f}"}
    if other is None:
        return cells
    ratio = other["seconds"] / ours["seconds"]
    theirs = f"{beside}: {other['seconds']:.3g} s, {other['peak']:.0f} MB"
    return {**cells, "Compared with": theirs, "Its time over ours": f"{ratio:.3g}"}


def best_spreg(name, kind):
    both = [measure("in_spreg", name=name, kind=kind, generation=k) for k in (0, 1)]
    return min(both, key=lambda figures: figures["seconds"])


def against_spreg():
    for name in ("ncovr", "produc"):
        for kind in CLASSIC:
            ours = measure("classic", name=name, kind=kind)
            yield row(f"{name}: {kind}", ours, best_spreg(name, kind), "spreg")
    draws = measure("bootstrap", name="produc", reps=499, n_jobs=1)
    one = best_spreg("produc", "lag, fixed")
    fifty = {**one, "seconds": 50 * one["seconds"]}
    yield row("produc: 499 bootstrap draws", draws, fifty, "50 spreg fits")


def large():
    size = {"n": 100_000, "t": 10, "smoother": "Spline", "tables": True}
    lag, mess = (measure("curved", kind=kind, **size) for kind in ("lag, fixed", "MESS"))
    work = "100,000 x 10, two splines, bands and impacts"
    yield row(f"Lag, {work}", lag, measure("bare_search", n=100_000), "log-determinant search")
    yield row(f"MESS, {work}", mess, lag, "the lag model")
    fast, dense = (measure("small_kernel", dense=flag) for flag in (False, True))
    yield row("Local linear, 4,000 rows", fast, dense, "the dense version")
    size = {"kind": "lag, fixed", "n": 10_000, "t": 10, "smoother": "LocalLinear"}
    yield row("Local linear, 100,000 rows, cross-validation", measure("curved", **size))
    yield row("The same with bands and impacts", measure("curved", **size, tables=True))
    serial = measure("classic", name="ncovr", kind="error, fixed", serial=True)
    yield row("ncovr: space-time error", serial)
    yield row("aqi: SpatialQuantile, nine quantiles", measure("air_quality"))
    one, two = (measure("bootstrap", name="ncovr", reps=999, n_jobs=k) for k in (1, 2))
    yield row("ncovr: 999 bootstrap draws, two workers", two, one, "one process")


def smoothers():
    size = {"kind": "lag, fixed", "n": 100_000, "t": 10}
    for work, workload, arguments in [
        ("ncovr", "real_curves", {}),
        ("100,000 x 10", "curved", size),
    ]:
        default, spline = (
            measure(workload, smoother=s, **arguments) for s in ("default", "Spline")
        )
        yield row(f"{work}: two default curves", default, spline, "Spline()")


def weights():
    for kind in ["lag, fixed", "error, fixed", "lag, random", "MESS", "dynamic lag"]:
        cells = {"Model": kind}
        for name in ("contiguity", "nearest", "inverse distance"):
            found = measure("plain", kind=kind, weights=name, n=3_000, t=10)
            cells[name] = f"{found['seconds']:.2g} s, {found['peak']:.0f} MB"
        yield cells


def scaling():
    cells = [(kind, "Spline") for kind in [*STATIC, "dynamic lag", "quantile"]]
    for kind, smoother in cells + [(kind, "LocalLinear") for kind in STATIC]:
        n = 225 if kind == "space-time error" else 900
        base = measure("curved", kind=kind, n=n, t=10, smoother=smoother)
        found = {"Model": kind, "Smoother": smoother, "N": n, "Seconds": f"{base['seconds']:.2g}"}
        for name, size in (("10 T", {"n": n, "t": 100}), ("10 N", {"n": 10 * n, "t": 10})):
            larger = measure("curved", kind=kind, smoother=smoother, **size)
            found[f"{name}: time"] = f"{larger['seconds'] / base['seconds']:.1f}"
            growth = (larger["peak"] - larger["idle"]) / (base["peak"] - base["idle"])
            found[f"{name}: memory"] = f"{growth:.1f}"
        yield found


def main():
    tables = {
        table.__name__: table for table in (against_spreg, large, smoothers, weights, scaling)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--out", type=Path, help="a folder for the tables")
    options = parser.parse_args()
    for name in options.only:
        rows = []
        for cells in tables[name]():
            print(" | ".join(map(str, cells.values())), flush=True)
            rows.append(cells)
        if options.out:
            options.out.mkdir(parents=True, exist_ok=True)
            with (options.out / f"{name}.csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, rows[0], lineterminator="\n")
                writer.writeheader()
                writer.writerows(rows)


if __name__ == "__main__":
    main()
