"""No call changes what belongs to the whole process, in threads either."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

import spatialpanel as sp
from spatialpanel._memory import group_limit
from tests.panels import small_fit


def settings():
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    # pandas sets filters for its own deprecations and casts, and those can outlast its threads.
    filters = [one for one in warnings.filters if issubclass(UserWarning, one[2])]
    return filters, threads, np.random.get_state()[1].tobytes(), np.geterr()  # noqa: NPY002


def test_calls_in_threads_leave_filters_threads_and_generators_alone():
    res, data, w = small_fit(formula="y ~ x + lag(z)", dynamic=True, t=10)
    keys = {"w": w, "entity": "id", "time": "t"}
    calls = [
        lambda: res.placebo("x", 4, 0),
        lambda: res.backtest(1, 2),
        lambda: res.bootstrap(4, rng=0),
        lambda: res.marginal_impacts(),
        lambda: res.save(io.BytesIO(), True),
        lambda: sp.compare_weights(res, {"same": w}),
        lambda: sp.local_moran("y", data, **keys),
        lambda: sp.specification_tests("y ~ x", data, **keys),
    ]
    for call in calls:  # so that each library has been imported
        call()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = settings()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda call: call(), 3 * calls))
        assert settings() == before


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/slurm/job/step", {"memory.max": "max", "slurm/job/memory.max": "2000"}),
        ("0::/", {"memory.max": "2000"}),
        (
            "5:cpu:/other\n4:blkio,memory:/job",
            {"memory/memory.limit_in_bytes": "9000", "memory/job/memory.limit_in_bytes": "2000"},
        ),
    ],
)
def test_the_least_limit_of_nested_control_groups_counts(groups, files, tmp_path):
    files = {Path("sys/fs/cgroup", name): text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert group_limit(tmp_path) == 2000
