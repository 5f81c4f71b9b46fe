import copy
import dataclasses
import io
import json
import pickle
import pickletools
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import spatialpanel as sp
from spatialpanel.storage import schema as storage
from tests.panels import QML, build, quietly
from tests.release.saved.make import DATA, FOLDER, SPECS, W, fingerprint

EXPECTED = {
    name: values
    for file in FOLDER.glob("*.json")
    for name, values in json.loads(file.read_text()).items()
}


def fit(name, data=DATA, **options):
    return quietly(build(getattr(sp, name), data, W, **SPECS[name]).fit, **options, estimator="ml")


def reloaded(res):
    return pickle.loads(pickle.dumps(res))


@pytest.mark.parametrize("name", SPECS)
@pytest.mark.parametrize("cov_type", ["sandwich", "cluster"])
def test_a_loaded_result_can_do_all_that_the_original_can(name, cov_type):
    res = fit(name, cov_type=cov_type)
    again = reloaded(reloaded(res))
    assert_allclose(fingerprint(again), fingerprint(res), rtol=1e-6)
    assert str(again.summary()) == str(res.summary())
    assert_series_equal(again.resid, res.resid)
    assert again.model.loglike(again.params) == pytest.approx(res.model.loglike(res.params))
    assert_frame_equal(
        *(quietly(r.bootstrap, 5, rng=0).bootstrap_params for r in (again, res)), rtol=1e-4
    )
    assert_allclose(copy.deepcopy(res).params, res.params)


@pytest.mark.parametrize("name", SPECS)
def test_removing_the_data_keeps_the_tables_and_prediction(name):
    res, future = fit(name), DATA[DATA["t"] == 10].assign(t=11)
    bare = fit(name)
    bare.remove_data()
    assert bare.resid is None and bare.model.endog is None
    assert len(pickle.dumps(bare._state.layout.formulas["exog"].frame)) <= len(pickle.dumps(DATA))
    bare = reloaded(bare)
    assert str(bare.summary()) == str(res.summary())
    assert_allclose(quietly(bare.predict, future), quietly(res.predict, future))
    if res.smoother is not None:
        assert_frame_equal(bare.curves(band="simultaneous"), res.curves(band="simultaneous"))
        assert len(bare.plot_curves().axes[0].lines) == 2
    with pytest.raises(ValueError, match="needs the data"):
        bare.bootstrap()


def test_a_file_without_data_holds_no_rows():
    sim = sp.datasets.simulate_random_effects_lag(100, 40, rng=0)
    res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit(**QML)
    whole, bare = io.BytesIO(), io.BytesIO()
    res.save(whole)
    res.save(bare, remove_data=True)
    assert bare.tell() < 8 * len(sim.data) * 2 < whole.tell() / 4
    assert res.resid is not None


def test_a_fresh_process_loads_a_fit_with_a_local_function_after_the_frame_changed(tmp_path):
    def squashed(values):
        return np.tanh(values)

    data = DATA.copy()
    res = sp.SpatialLag.from_formula(
        "y ~ squashed(x) + kind", data, w=W, entity="id", time="t"
    ).fit()
    data["x"], data["kind"] = 0.0, "z"
    res.save(tmp_path / "fit.pickle")
    DATA.to_csv(tmp_path / "data.csv")
    code = (
        "import pickle, pandas; res = pickle.load(open('fit.pickle', 'rb'));"
        "print(res.predict(pandas.read_csv('data.csv')).sum())"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert float(output.stdout) == pytest.approx(res.predict().sum())


def test_a_function_that_cannot_be_saved_stops_only_prediction_from_new_data():
    lock = threading.Lock()

    def guarded(values):
        with lock:
            return values

    res = reloaded(
        sp.SpatialLag.from_formula("y ~ guarded(x)", DATA, w=W, entity="id", time="t").fit()
    )
    assert len(res.predict()) == len(DATA)
    with pytest.raises(ValueError, match="'guarded', which could not be saved"):
        res.predict(DATA)


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2001Q1", periods=11, freq="Q"),
        pd.date_range("2020-01-01", periods=11, tz="Asia/Tokyo"),
        pd.CategoricalIndex(list("qwertyuiopa"), list("qwertyuiopa"), ordered=True),
    ],
)
def test_labels_survive(labels):
    data = DATA.assign(t=labels[DATA["t"]], id="r" + DATA["id"].astype(str)).set_index(["id", "t"])
    res = sp.SpatialLag.from_formula("y ~ x", data, w=W, effects="twoway").fit()
    again = reloaded(res)
    assert_series_equal(again.time_effects, res.time_effects)
    assert_series_equal(again.resid, res.resid)
    assert_series_equal(again.predict(data), res.predict(data))


@pytest.mark.parametrize("name", SPECS)
def test_a_file_names_no_internal_module(name):
    res = fit(name)
    both = pickle.dumps(res), res.__reduce__()[1][0]["state"]
    strings = {arg for one in both for _, arg, _ in pickletools.genops(one) if isinstance(arg, str)}
    assert {
        text for text in strings if text.startswith(("spatialpanel", "pandas", "scipy", "patsy."))
    } == {"spatialpanel"}


def test_a_model_pickles_too():
    model = build(sp.MESS, DATA, W, **SPECS["MESS"])
    assert_series_equal(reloaded(model).fit().params, model.fit().params)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    path, res = tmp_path / "fit.pickle", fit("MESS")
    res.save(path)

    def full_disk(self, payload):
        with self.open("wb") as file:
            file.write(payload[:10])
        raise OSError("No space left on device")

    monkeypatch.setattr(type(path), "write_bytes", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit("SpatialLag").save(path)
    assert_series_equal(res.load(path).params, res.params)
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_format_and_a_damaged_file_get_clear_errors(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        payload = pickle.dumps(fit("MESS"))
    with pytest.raises(ValueError, match="format 99, from a newer spatialpanel"):
        sp.Results.load(io.BytesIO(payload))
    with pytest.raises(ValueError, match="damaged"):
        sp.load(io.BytesIO(payload[:200]))


def test_the_schema_holds_every_field_of_what_it_saves():
    state = fit("SpatialLag")._state
    packed = storage.Saved("SpatialLag", state.layout, state.live.design, None, state.record).pack()
    packed = pickle.loads(packed["state"])
    for key, saved, derived in [
        ("layout", state.layout, set()),
        ("sample", state.live.design.sample, {"w", "sites"}),
        ("rows", state.live.design.rows, set()),
        ("record", state.record, {"smoother"}),
    ]:
        assert len(packed[key]) == len(dataclasses.fields(saved)) - len(derived)
