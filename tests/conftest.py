import os
from contextlib import ExitStack
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

import spatialpanel as sp
from spatialpanel.numerics.size_limits import override

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def no_progress():
    """What a test prints must not depend on the machine's speed."""
    with sp.progress(False):
        yield


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    """The real panels that are not bundled. docs/evidence/index.rst says where they come from."""
    if not (name := os.environ.get("SPATIALPANEL_DATA")):
        pytest.skip("SPATIALPANEL_DATA does not name a folder of the real panels")
    if not Path(name).is_dir():
        pytest.fail(f"SPATIALPANEL_DATA is {name!r}, which is not a folder")
    return Path(name).resolve()


@pytest.fixture
def set_limits():
    """Changes size limits until the test ends."""
    with ExitStack() as stack:
        yield lambda **sizes: stack.enter_context(override(**sizes))


@pytest.fixture
def munnell():
    data, w = sp.datasets.munnell()
    return data, {"w": w, "entity": "state", "time": "year"}
