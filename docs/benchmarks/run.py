"""Time and memory of the fits on the performance page, each row in a process of its own.

It needs spreg, mgwr, pyxthreg and pydynpd, and Linux or macOS.
It uses the real panels in SPATIALPANEL_DATA, if that is set.
"""

import argparse
import csv
import json
import os
import runpy
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

CLASSIC = ["lag, fixed", "error, fixed", "lag, random"]
STATIC = [*CLASSIC, "lag and error", "MESS", "error, random", "space-time error"]
FEATURES = {
    "5% gaps": {"gaps": 0.05},
    "error, two-way": {"kind": "error, fixed", "effects": "twoway"},
    "robust estimator": {"estimator": "robust"},
    "2SLS": {"estimator": "iv"},
    "two factors": {"factors": 2, "shocks": True},
    "rho over time": {"rho_by": "time"},
    "rho in four groups": {"rho_by": "part"},
    "second-order neighbours too": {"extra_w": True},
}
NEWER = {
    "two lags": {"kind": "dynamic lag", "lags": 2},
    "lag with serial errors": {"serial": True},
    "spatial standard errors": {"cov_type": "spatial"},
    "2% gaps, random effects": {"kind": "lag, random", "gaps": 0.02},
    "2% gaps, two factors": {"gaps": 0.02, "factors": 2, "shocks": True},
}
TWO_WAY, GAPS = {"effects": "twoway"}, {"gaps": True}
DURBIN, SHORT = (
    {**GAPS, **TWO_WAY, "durbin": True},
    {**GAPS, "dynamic": True, "estimator": "robust"},
)
ABSENT, RANDOM = {**DURBIN, "missing": "absent"}, {"effects": "random"}
# The panel, the job, its options, and its goal as a multiple of the plain fit.
ORDINARY = [
    ("cities", "gaps, two-way Durbin", DURBIN, 15),
    ("cities", "gaps, two-way Durbin, dynamic", {**DURBIN, "dynamic": True}, 15),
    ("cities", "absent entities, two-way Durbin", ABSENT, 30),
    ("cities", "absent entities, two-way Durbin, dynamic", {**ABSENT, "dynamic": True}, 30),
    ("cities", "gaps, two-way error", {**GAPS, **TWO_WAY, "model": "SpatialError"}, 25),
    ("cities", "gaps, random effects", {**GAPS, **RANDOM}, 25),
    ("cities", "gaps, two-way lag and error", {**GAPS, **TWO_WAY, "spatial_error": True}, 25),
    ("cities", "gaps, dynamic, M-estimator", SHORT, 40),
    ("cities", "rho along a number", {"rho_by": "u"}, 100),
    ("daily", "gaps, random effects", {**GAPS, **RANDOM}, 25),
    ("daily", "gaps, dynamic, M-estimator", SHORT, 40),
    ("daily", "rho along a number", {"rho_by": "u"}, 100),
    ("daily", "rho over time, two-way", {"rho_by": "time", **TWO_WAY}, None),
    ("counties", "gaps, dynamic, M-estimator", SHORT, 40),
    ("counties", "gaps, random effects", {**GAPS, **RANDOM}, 25),
    ("counties", "a second matrix", {"extra_w": True}, 60),
]
# The workloads' bare calls, each with the periods that it starts from.
BARE = dict.fromkeys(
    ("lag", "dynamic lag", "regression", "region by year", "unit trends", "weights", "Poisson"), 10
) | {"logit": 10, "quantile of the outcome": 10, "decay": 10, "heterogeneous": 25}


def job(workload="general", **arguments):
    return workload, arguments


def measure(*jobs, checkout=None):
    """The first job's figures, and the times of any others, which take turns with it."""
    return _measure(json.dumps(jobs), checkout)


@cache
def _measure(jobs, checkout):
    command = [sys.executable, Path(__file__).with_name("workloads.py"), jobs]
    env = {**os.environ, "PYTHONPATH": str(checkout)} if checkout else None
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=env).stdout)


def in_turn(*jobs):
    """The middle of three runs of each long job. They take turns, in processes of their own."""
    runs = [[_measure.__wrapped__(json.dumps([one]), None) for one in jobs] for _ in range(3)]
    return [sorted(own, key=lambda run: run["seconds"])[1] for own in zip(*runs)]


def row(work, ours, beside="", seconds=None):
    """Memory is shown only where the process did nothing else."""
    seconds = seconds or min(ours["others"], default=None)
    return {
        "Work": work,
        "Seconds": f"{ours['seconds']:.3g}",
        "Peak MB": "" if ours["others"] else f"{ours['peak']:.0f}",
        "Beside": f"{beside}: {seconds:.3g} s" if seconds else "",
        "Ratio": f"{ours['seconds'] / seconds:.3g}" if seconds else "",
    }


def beside_spreg(workload, name, kind):
    theirs = [job("in_spreg", name=name, kind=kind, generation=k) for k in (0, 1)]
    return measure(job(workload, name=name, kind=kind), *theirs)


def against_spreg():
    for name in ("ncovr", "produc"):
        for kind in CLASSIC:
            both = beside_spreg("classic", name, kind)
            yield row(f"{name}: {kind}", both, "spreg")
    for kind in ("lag, fixed", "error, fixed"):
        both = beside_spreg("from_arrays", "produc", kind)
        yield row(f"produc: {kind}, from spreg's arrays", both, "spreg")
    both = measure(
        job("least_squares", name="produc"),
        job("in_spreg", name="produc", kind="error, fixed", generation=0),
    )
    yield row("produc: statsmodels' OLS from the formula", both, "spreg's error model")


def defaults():
    for name in ("ncovr", "cities"):
        both = measure(*(job("with_defaults", name=name, is_plain=one) for one in (False, True)))
        yield row(f"{name}: lag model with no option", both, "plain")


def beyond_plain():
    two_way = {"effects": "twoway"}
    for work, options in [
        ("5% of rows missing", FEATURES["5% gaps"]),
        ("the same, as absent entities", {"gaps": 0.05, "missing": "absent"}),
        ("error, two-way", FEATURES["error, two-way"]),
        ("error, random", {"kind": "error, random"}),
        ("lag and error, two-way", {"kind": "lag and error", **two_way}),
        ("rho over time", FEATURES["rho over time"]),
        ("rho in four groups", FEATURES["rho in four groups"]),
        ("second-order neighbours too", FEATURES["second-order neighbours too"]),
    ]:
        yield row(f"ncovr: {work}", measure(job(**options), job()), "plain")
    for n in (10_000, 100_000):
        both = measure(job(n=n, t=5, gaps=0.05), job(n=n, t=5))
        yield row(f"{n:,} x 5: 5% of rows missing", both, "plain")
    size = {"n": 3_000, "t": 30, "shocks": True}
    both = measure(job(**size, factors=2), job(**size, **two_way))
    yield row("3,000 x 30: two factors", both, "two-way effects")
    million = partial(job, n=100_000, t=10, weights="lattice", impacts=False)
    for name, estimator in (("2SLS", "iv"), ("the M-estimator", "robust")):
        work, plain = f"100,000 x 10: {name}, without impacts", measure(million())["seconds"]
        yield row(work, measure(million(estimator=estimator)), "the likelihood", plain)


def ordinary():
    for name, work, options, goal in ORDINARY:
        own, is_random = job("ordinary", name=name, **options), name == "daily" and "random" in work
        if goal is None:
            found = row(f"{name}: {work}", measure(own))
        else:
            both = measure(own, job("ordinary", name=name, **(RANDOM if is_random else {})))
            found = row(f"{name}: {work}", both, "complete, random" if is_random else "plain")
        yield found | {"Goal": goal or "1,000 MB"}


def policies():
    size = {"n": 3_000, "t": 20}
    plain = measure(job(**size, summary=True))["seconds"]
    for cov_type in ("cluster", "spatial"):
        own = measure(job("event_study", **size, cohorts=10, cov_type=cov_type))
        yield row(f"3,000 x 20, ten cohorts: event study, {cov_type}", own, "plain", plain)
    both = measure(job("probabilities"), job(summary=True))
    yield row("ncovr: six models under ten matrices", both, "plain")


def maps():
    if os.environ.get("SPATIALPANEL_DATA"):
        both, work = measure(job("surfaces"), job(summary=True)), "ncovr: three surfaces with bands"
        yield row(work, both, "plain")
        yield row(work, both, "mgwr", measure(job("in_mgwr"))["seconds"])
        both = measure(job("threshold"), job("threshold", in_pyxthreg=True))
        yield row("invest: a threshold with 300 draws", both, "pyxthreg")
    for name, work in (("surfaces", "a surface with bands"), ("threshold", "a threshold")):
        for n in (2_000, 20_000):
            yield row(f"{n:,} x 10: {work}", measure(job(f"simulated_{name}", n=n, t=10)))


def gmm():
    both = measure(job("system_gmm", n=3_000), job("system_gmm", n=3_000, in_pydynpd=True))
    yield row("3,000 x 10: system GMM", both, "pydynpd")
    yield row("100,000 x 10: system GMM", measure(job("system_gmm", n=100_000)))


def dense(release=None):
    for work, one in [
        ("ncovr: space-time error", job(kind="space-time error")),
        ("3,000 x 10: inverse distance", job(n=3_000, t=10, weights="inverse distance")),
    ]:
        before = release and measure(one, checkout=release)["seconds"]
        yield row(work, measure(one), "version 0.1.0", before)
    both = measure(job("second_fit", n=3_000, t=10), job(n=3_000, t=10))
    yield row("A second fit on those weights", both, "plain, on contiguity")
    yield row("50,000 x 4: space-time error", measure(job(kind="space-time error", n=50_000)))


def large():
    curved = partial(job, "curved", kind="lag, fixed", n=100_000, tables=True)
    for smoother, name in (("default", "default curves"), ("Spline", "Spline() curves")):
        million, search = in_turn(curved(t=10, smoother=smoother), job("bare_search", n=100_000))
        work = f"100,000 x 10: two {name}"
        yield row(work, million, "a bare search", search["seconds"])
        ten = measure(curved(t=100, smoother=smoother))
        yield row("The same in 100 periods", ten, "10 periods", million["seconds"])
    kernel = partial(curved, n=10_000, t=10, smoother="LocalLinear")
    alone = measure(kernel(tables=False))["seconds"]
    yield row("10,000 x 10: two local linear curves", measure(kernel()), "its fit", alone)
    yield row("aqi: SpatialQuantile, nine quantiles", measure(job("air_quality")))
    one, two = (measure(job("bootstrap", name="ncovr", reps=999, n_jobs=k)) for k in (1, 2))
    yield row("ncovr: 999 bootstrap draws, two workers", two, "one process", one["seconds"])


def growth(model, smoother, work, n, t=10):
    base = measure(work(n=n, t=t))
    found = {"Model": model, "Curves": smoother, "N": n, "Seconds": f"{base['seconds']:.2g}"}
    for name, size in (("10 T", {"n": n, "t": 10 * t}), ("10 N", {"n": 10 * n, "t": t})):
        larger = measure(work(**size))
        found[f"{name}: time"] = f"{larger['seconds'] / base['seconds']:.1f}"
        memory = (larger["peak"] - larger["idle"]) / (base["peak"] - base["idle"])
        found[f"{name}: memory"] = f"{memory:.1f}"
    return found


def scaling():
    cells = [(kind, "default") for kind in [*STATIC, "dynamic lag", "quantile"]]
    for kind, smoother in [*cells, ("lag, fixed", "Spline"), ("lag, fixed", "LocalLinear")]:
        yield growth(kind, smoother, partial(job, "curved", kind=kind, smoother=smoother), 1_200)
    for name, options in FEATURES.items():
        yield growth(name, "none", partial(job, **options), 1_200)


def scaling_of_tools():
    works = {name: partial(job, **options) for name, options in NEWER.items()} | {
        "Conley errors": partial(job, "conley"),
        "system GMM": partial(job, "system_gmm"),
        "an event study of three cohorts": partial(
            job, "event_study", cohorts=3, cov_type="cluster"
        ),
        "the same with spatial standard errors": partial(
            job, "event_study", cohorts=3, cov_type="spatial"
        ),
        "a surface with bands": partial(job, "simulated_surfaces"),
        "a threshold with its test": partial(job, "simulated_threshold"),
        "marginal impacts and responses": partial(job, "responses"),
    }
    for name, work in works.items():
        yield {key: cell for key, cell in growth(name, "", work, 1_200).items() if key != "Curves"}


def scaling_of_defaults():
    for name in BARE:
        entities = 120 if name == "heterogeneous" else 1_200  # whose work is cubic in them
        found = growth(name, "", partial(job, "bare", name=name), entities, BARE[name])
        yield {"Model": name, "N": found.pop("N"), "T": BARE[name]} | {
            key: cell for key, cell in found.items() if key != "Curves"
        }


def long_panels():
    jobs = [("plain", {}), ("gaps, two-way Durbin", DURBIN), ("serial errors", {"serial": True})]
    jobs += [(work, options) for name, work, options, _ in ORDINARY if name == "daily"]
    for work, options in jobs:
        found = growth(work, "", partial(job, "ordinary", name="daily", **options), 20, 1_000)
        yield {key: cell for key, cell in found.items() if key != "Curves"}


def main():
    ratios = defaults, against_spreg, beyond_plain, ordinary, policies, maps, gmm, dense, large
    growths = scaling, scaling_of_tools, scaling_of_defaults, long_panels
    tables = {one.__name__: one for one in (*ratios, *growths)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--out", type=Path, help="a folder for the tables")
    parser.add_argument("--release", type=Path, help="a checkout of version 0.1.0")
    options = parser.parse_args()
    tables["dense"] = partial(dense, options.release)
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
            runpy.run_path(str(Path(__file__).parents[1] / "write_tables.py"), run_name="__main__")


if __name__ == "__main__":
    main()
