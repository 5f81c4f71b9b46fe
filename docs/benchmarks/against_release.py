"""Time each workload here and in another checkout, in turn, and print the ratios.

For example: git worktree add ../released c407e9c && python against_release.py ../released
"""

import argparse
import functools
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from run import CLASSIC, FEATURES, STATIC

HERE = Path(__file__).resolve().parent
LARGE = {"n": 100_000, "t": 10, "smoother": "Spline", "tables": True}
WORK = [
    *(("classic", {"name": n, "kind": kind}) for n in ("ncovr", "produc") for kind in CLASSIC),
    ("bootstrap", {"name": "produc", "reps": 499, "n_jobs": 1}),
    ("bootstrap", {"name": "ncovr", "reps": 999, "n_jobs": 1}),
    ("air_quality", {}),
    *(
        (
            "curved",
            {"kind": kind, "n": 225 if "space" in kind else 900, "t": 10, "smoother": smoother},
        )
        for smoother, more in (("Spline", ["dynamic lag", "quantile"]), ("LocalLinear", []))
        for kind in STATIC + more
    ),
    *(
        ("general", {"kind": kind, "weights": weights, "n": 3_000, "t": 10})
        for weights in ("contiguity", "nearest", "inverse distance")
        for kind in [*CLASSIC, "MESS", "dynamic lag"]
    ),
    *(("curved", {"kind": kind, **LARGE}) for kind in ("lag, fixed", "MESS")),
    ("curved", {"kind": "lag, fixed", "n": 10_000, "t": 10, "smoother": "LocalLinear"}),
    ("classic", {"name": "ncovr", "kind": "error, fixed", "serial": True}),
    *(
        ("general", {"n": 3_000, "t": 30, **own} if "shocks" in own else own)
        for own in FEATURES.values()
    ),
    ("general", {"gaps": 0.05, "missing": "absent"}),
    ("general", {"kind": "error, random"}),
    ("general", {"kind": "lag and error", "effects": "twoway"}),
    *(("general", {"n": n, "t": 5, "gaps": 0.05}) for n in (10_000, 100_000)),
    *(
        (
            "general",
            {"n": 100_000, "t": 10, "weights": "lattice", "impacts": False, "estimator": key},
        )
        for key in ("iv", "robust")
    ),
]


def serve():
    """Run the workload whose row number each line of input holds, and print its time."""
    import workloads

    warnings.simplefilter("ignore")
    prepared = functools.lru_cache(1)(lambda row: getattr(workloads, WORK[row][0])(**WORK[row][1]))
    for line in sys.stdin:
        work, start = prepared(int(line)), time.perf_counter()
        work()
        print(time.perf_counter() - start, flush=True)


def worker(root):
    command = [sys.executable, "-c", "import against_release; against_release.serve()"]
    environment = {**os.environ, "PYTHONPATH": str(root)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, cwd=HERE, env=environment, text=True, **pipes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("--only", nargs="+", type=int, default=range(len(WORK)), help="row numbers")
    options = parser.parse_args()
    workers = [worker(root) for root in (options.other.resolve(), HERE.parents[1])]
    for row in options.only:
        times = np.zeros((0, 2))
        # A machine's speed drifts, so the two take turns. A row that looks slow gets more of them.
        while times.sum() < 4 or (
            np.median(times[:, 1] / times[:, 0]) > 1.08 and len(times) < 3 + 20 / times[0].sum()
        ):
            turn = []
            for process in workers:
                print(row, file=process.stdin, flush=True)
                turn.append(float(process.stdout.readline()))
            times = np.vstack([times, turn])
        (theirs, ours), ratio = np.median(times, axis=0), np.median(times[:, 1] / times[:, 0])
        name = ", ".join(map(str, [WORK[row][0], *WORK[row][1].values()]))
        print(f"{row:2} {name:60} {theirs:8.3g} {ours:8.3g} {ratio:5.2f}", flush=True)


if __name__ == "__main__":
    main()
