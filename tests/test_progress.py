"""Long calls show their progress, and work that cannot fit in memory is refused."""

import inspect
import sys
import threading
import tracemalloc

import numpy as np
import pytest

import spatialpanel as sp
from spatialpanel import _progress
from spatialpanel.estimators.qml.concentrated import Likelihood
from tests.combinations.calls import public_members
from tests.panels import build, random_weights, simulate

W = random_weights(12)
DATA = simulate(W, 6, rho=0.3)


class Screen:
    """Stands for stderr. Each search waits until its line is written, so nothing is timed."""

    def __init__(self):
        self.text, self.written, self.awaited = "", threading.Condition(), None

    def write(self, text):
        with self.written:
            self.text += text
            self.written.notify()

    def flush(self):
        pass

    def isatty(self):
        return True

    def wait(self):
        with self.written:
            start = len(self.text)
            self.written.wait_for(lambda: self.text.count("\r", start) > 1, self.awaited)


@pytest.fixture
def watched(monkeypatch):
    """Runs a call whose every search lasts until two more lines are shown, and returns them."""
    screen, maximise = Screen(), Likelihood.maximise
    monkeypatch.setattr(_progress, "SECONDS_BEFORE_LINE", 0)
    monkeypatch.setattr(_progress, "_SECONDS_BETWEEN", 0.001)

    def slow(*args):
        screen.wait()
        return maximise(*args)

    def run(call, patience=30):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", screen)
            patch.setattr(Likelihood, "maximise", slow)
            screen.text, screen.awaited = "", patience
            call()
        return screen.text

    with sp.progress(True):
        yield run


def test_a_long_fit_shows_its_stage_and_ends_its_line(watched):
    text = watched(build(sp.SpatialLag, DATA, W).fit)
    assert "fit: estimating [00:0" in text
    assert text.split("\r")[-1].startswith("fit: done") and text.endswith("\n")


def test_loops_show_a_bar_and_the_fits_inside_them_no_line(watched):
    res = build(sp.SpatialLag, DATA, W).fit()
    assert "2/3" in watched(lambda: res.bootstrap(3))
    text = watched(lambda: sp.compare_weights(res, {"a": W, "b": random_weights(12, 1)}))
    assert "1/2" in text and "fit" not in text


def test_a_bar_suits_a_log_of_any_encoding(watched):
    res = build(sp.SpatialLag, DATA, W).fit(estimator="ml")
    assert "#" in (text := watched(lambda: res.bootstrap(3, "wild"))) and text.isascii()


def test_it_can_be_silenced_for_a_call_or_for_all(watched):
    model = build(sp.SpatialLag, DATA, W)
    assert watched(lambda: model.fit(progress=False).bootstrap(2, progress=False), 0.02) == ""
    with sp.progress(False):
        assert watched(model.fit, 0.02) == ""
    assert watched(model.fit)


def test_a_call_that_fails_leaves_no_thread_behind(watched):
    model, before = build(sp.SpatialLag, DATA, W), threading.active_count()
    with pytest.raises(ValueError, match="cov_type"):
        model.fit(cov_type="none")
    assert threading.active_count() == before


def test_every_public_call_that_takes_data_is_watched():
    classes = sp.SpatialLag, sp.SpatialError, sp.MESS, sp.SpatialQuantile, sp.Weights
    names = [(sp, name) for name in sp.__all__ if name not in ("exact", "progress")]
    names += [(cls, name) for cls in (*classes, sp.QuantileResults) for name in public_members(cls)]
    calls = [getattr(owner, name) for owner, name in names]
    bare = [call for call in calls if inspect.isroutine(call) and not hasattr(call, "__wrapped__")]
    assert [call for call in bare if callable(call)] == []


def test_a_fit_that_cannot_be_held_is_refused_with_its_need(monkeypatch):
    w = sp.Weights.lattice(60, 60)
    data = sp.datasets.simulate_random_effects_lag(3_600, 3, w=w, rng=0).data
    model = sp.SpatialLag.from_formula("y ~ z1", data, w=w, entity="entity", time="time")
    monkeypatch.setenv("SPATIALPANEL_MEMORY_GB", "0.2")
    with sp.exact(), pytest.raises(ValueError, match=r"0\.[34] GB .* 0\.2 GB.*outside sp\.exact"):
        model.fit()  # three matrices of 3,600 x 3,600 doubles
    res = model.fit()
    assert np.isfinite(res.bse).all()
    with pytest.raises(ValueError, match="covariance of 10,800 rows would need about 2.8 GB"):
        res.cov_impacts(by="entity")
    monkeypatch.setenv("SPATIALPANEL_MEMORY_GB", "plenty")
    with pytest.raises(ValueError, match="must be a positive number"):
        res.cov_impacts(by="entity")


@pytest.mark.parametrize("cov_type", ["cluster", "spatial"])
def test_an_event_studys_need_is_no_less_than_its_peak(cov_type, monkeypatch):
    w = sp.Weights.lattice(15, 20)
    data = simulate(w.sparse.toarray(), 12).assign(d=lambda d: d["t"] >= 2 + d["id"] % 13)
    model = build(sp.SpatialLag, data, w, "y ~ x + event(d, leads=True)", durbin=True)
    tracemalloc.start()
    model.fit(cov_type=cov_type)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setenv("SPATIALPANEL_MEMORY_GB", str(peak / 1e9))
    with pytest.raises(ValueError, match="GB of memory"):
        model.fit(cov_type=cov_type)


def test_a_fit_is_refused_before_the_map_is_read(monkeypatch):
    # Reading the map factorises W, and OpenBLAS waits for ever for memory that it cannot get.
    w = sp.Weights.lattice(30, 30)
    model = build(sp.SpatialLag, simulate(w.sparse.toarray(), 30), w, "y ~ x")
    monkeypatch.setenv("SPATIALPANEL_MEMORY_GB", "0.0001")
    monkeypatch.setattr("spatialpanel.models.request.Request.of", pytest.fail)
    with pytest.raises(ValueError, match="GB of memory"):
        model.fit()
