"""Time each workload here and in another checkout, in turn, and print the ratios.

For example: git worktree add ../released c407e9c && python against_release.py ../released
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from run import CLASSIC, STATIC

HERE = Path(__file__).resolve().parent
LARGE = {"n": 100_000, "t": 10, "smoother": "Spline", "tables": True}
WORK = [
    *(("classic", {"name": n, "kind": kind}) for n in ("ncovr", "produc") for kind in CLASSIC),
    ("bootstrap", {"name": "produc", "reps": 499, "n_jobs": 1}),
    ("bootstrap", {"name": "ncovr", "reps": 999, "n_jobs": 1}),
    ("small_kernel", {"dense": False}),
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
        ("plain", {"kind": kind, "weights": weights, "n": 3_000, "t": 10})
        for weights in ("contiguity", "nearest", "inverse distance")
        for kind in [*CLASSIC, "MESS", "dynamic lag"]
    ),
    *(("curved", {"kind": kind, **LARGE}) for kind in ("lag, fixed", "MESS")),
    ("curved", {"kind": "lag, fixed", "n": 10_000, "t": 10, "smoother": "LocalLinear"}),
    ("classic", {"name": "ncovr", "kind": "error, fixed", "serial": True}),
]


def seconds(root, workload, arguments):
    command = [sys.executable, HERE / "workloads.py", workload, json.dumps(arguments)]
    environment = {**os.environ, "PYTHONPATH": str(root)}
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout
    return json.loads(output)["seconds"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("--only", nargs="+", type=int, default=range(len(WORK)), help="row numbers")
    options = parser.parse_args()
    for row in options.only:
        times = [[], []]
        # A busy machine only ever adds time, so a row that looks slow gets two more turns.
        while not times[0] or (min(times[1]) > 1.1 * min(times[0]) and len(times[0]) < 3):
            for found, root in zip(times, (options.other.resolve(), HERE.parents[1])):
                found.append(seconds(root, *WORK[row]))
        theirs, ours = map(min, times)
        name = ", ".join(map(str, [WORK[row][0], *WORK[row][1].values()]))
        print(f"{row:2} {name:60} {theirs:8.3g} {ours:8.3g} {ours / theirs:5.2f}", flush=True)


if __name__ == "__main__":
    main()
