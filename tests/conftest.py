from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

import spatialpanel as sp

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real panels in ../shared/data are not part of a checkout")
    return folder


@pytest.fixture
def munnell():
    data, w = sp.datasets.munnell()
    return data, {"w": w, "entity": "state", "time": "year"}
