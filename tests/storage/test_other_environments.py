"""Files that were damaged, or written under another Python or pandas."""

import datetime
import gzip
import inspect
import io
import pickle
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal

import spatialpanel as sp
from spatialpanel.storage import bytecode, files, pickles, scopes
from spatialpanel.storage.upgrades import _DERIVED_IN_6
from tests.release.saved.make import DATA, W

KEYS = {"w": W, "entity": "id", "time": "t"}
# The co_code of `lambda v: abs(v).real` and of `lambda v: +v`, as each CPython compiled them.
COMPILED = {
    (3, 11): [
        "97007401000000000000000000007c00a6010000ab0100000000000000006a0100000000000000005300",
        "97007c000a005300",
    ],
    (3, 12): [
        "9700740100000000000000007c00ab010000000000006a020000000000000000000000000000000000005300",
        "97007c00ad055300",
    ],
    (3, 13): [
        "95005b0100000000000000005500350100000000000052020000000000000000000000000000000000002400",
        "9500550037052400",
    ],
    (3, 14): [
        "80005c0100000000000000005600340100000000000050020000000000000000000000000000000000002300",
        "8000560035052300",
    ],
}


@pytest.fixture(scope="module")
def res():
    return sp.SpatialLag.from_formula("y ~ x", DATA, **KEYS).fit()


def saved(res):
    res.save(file := io.BytesIO())
    return file.getvalue()


def flipped(payload, bit):
    changed = bytearray(payload)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def as_format_3(res):
    """The bare state that 0.2.0 wrote, whose formulas do not name their Python."""
    state = pickle.loads(res.__reduce__()[1][0]["state"])
    for formula in state["layout"]["formulas"].values():
        formula["namespace"] = formula["namespace"]["packed"]
    state["layout"]["row_order"] = None
    state["record"] |= dict.fromkeys(_DERIVED_IN_6) | {"event_errors": {}}
    state["record"]["rho_curve"] = state["record"].pop("undersmoothed")
    return {**state, "format": 3, "version": "0.2.0"}


@pytest.mark.filterwarnings("ignore:.*invalid escape")  # pickletools, of bytes it takes for text
def test_any_flipped_bit_or_lost_end_is_refused_before_anything_is_unpickled(res, monkeypatch):
    payload, rng = saved(res), np.random.default_rng(0)
    size = 8 * len(payload)
    bits = [*range(8 * 200), *rng.integers(size, size=300), *range(size - 8 * 120, size)]
    ends = [*range(200), *rng.integers(len(payload), size=100), len(payload) - 1]
    monkeypatch.setattr(files, "unpickle", lambda *_: pytest.fail("it was unpickled"))
    for damaged in [*(flipped(payload, bit) for bit in bits), *(payload[:end] for end in ends)]:
        with pytest.raises(ValueError, match="is damaged"):
            sp.load(io.BytesIO(damaged))


@pytest.mark.parametrize("write", [saved, pickle.dumps, lambda res: pickle.dumps(res.model)])
def test_plain_pickle_notices_a_changed_number_too(res, write):
    payload = write(res)
    assert type(pickle.loads(payload)) in (type(res), type(res.model))
    at = payload.index(np.float64(DATA["y"].iloc[3]).tobytes())
    with pytest.raises(ValueError, match="damaged: its checksum"):
        pickle.loads(flipped(payload, 8 * at))


class Prints:
    def __reduce__(self):
        return print, ("it ran",)


@pytest.mark.parametrize("other", [{"rho": 0.3}, None, DATA, Prints(), "spatialpanel"])
def test_a_pickle_of_something_else_is_refused_and_not_run(other, capsys):
    with pytest.raises(ValueError, match="holds no saved results"):
        sp.load(io.BytesIO(pickle.dumps(other)))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("protocol", range(6))
def test_results_inside_a_pickled_dict_still_load(res, protocol):
    again = sp.load(io.BytesIO(pickle.dumps({"lag": res}, protocol)))
    assert_series_equal(again["lag"].params, res.params)


def test_a_stream_is_read_one_result_at_a_time(res):
    with gzip.open(io.BytesIO(gzip.compress(saved(res) * 2 + b"the rest"))) as file:
        assert [sp.load(file).llf, sp.load(file).llf] == [res.llf] * 2
        assert file.read() == b"the rest"


def test_a_function_from_another_python_stops_only_prediction_from_new_data(monkeypatch):
    halved, bent = (lambda v: v / 2), np.tanh  # noqa: F841
    own = sp.SpatialLag.from_formula("y ~ halved(x)", DATA, **KEYS).fit()
    imported = sp.SpatialLag.from_formula("y ~ bent(x)", DATA, **KEYS).fit()
    with monkeypatch.context() as patch:
        patch.setattr(scopes, "PYTHON", "cpython-399")
        payloads = saved(own), saved(imported)
    # Saving again here must not pass the bytecode off as this Python's.
    own_again, imported_again = (pickle.loads(saved(pickle.loads(one))) for one in payloads)
    assert str(own_again.summary()) == str(own.summary())
    with pytest.raises(ValueError, match="'halved', which cannot be restored here.*cpython-399"):
        own_again.predict(DATA)
    assert_series_equal(imported_again.predict(DATA), imported.predict(DATA))


@pytest.mark.parametrize("version", COMPILED)
def test_bytecode_that_does_not_name_its_python_passes_only_under_that_python(version):
    for code in COMPILED[version]:
        assert bytecode.is_own_bytecode(bytes.fromhex(code)) == (version == sys.version_info[:2])


def test_all_kinds_of_this_pythons_own_functions_pass():
    functions = [f for m in (inspect, pickle, pd.DataFrame, gzip) for f in vars(m).values()]
    codes = [f.__code__ for f in functions if inspect.isfunction(f)]
    codes += [inner for code in codes for inner in code.co_consts if inspect.iscode(inner)]
    assert len(codes) > 200
    assert [code for code in codes if not bytecode.is_own_bytecode(code.co_code)] == []


def test_an_older_file_runs_its_function_only_if_this_python_compiled_it():
    def size(v):
        return abs(v).real if isinstance(v, float) else abs(v)

    res = sp.SpatialLag.from_formula("y ~ size(x)", DATA, **KEYS).fit()
    state, own = as_format_3(res), size.__code__.co_code
    assert_series_equal(sp._restore(state).predict(DATA), res.predict(DATA))
    foreign = next(codes[0] for key, codes in COMPILED.items() if key != sys.version_info[:2])
    scope = state["layout"]["formulas"]["exog"]["namespace"]
    scope["size"] = scope["size"].replace(own, bytes.fromhex(foreign).ljust(len(own), b"\0"))
    with pytest.raises(ValueError, match="cannot be restored here.*another version of Python"):
        sp._restore(state).predict(DATA)


@pytest.mark.parametrize(
    ("name", "arguments", "zone"),
    [
        # The calls that pytz writes into a pickle for each kind of zone.
        ("_p", ("America/Chicago", -21060, 0, "LMT"), ZoneInfo("America/Chicago")),
        ("_UTC", (), datetime.UTC),
        ("FixedOffset", (330,), datetime.timezone(datetime.timedelta(hours=5.5))),
    ],
)
def test_the_zones_of_pytz_load_without_it(name, arguments, zone, monkeypatch):
    monkeypatch.setitem(sys.modules, "pytz", None)
    call = pickle.dumps(arguments, 0).removesuffix(pickle.STOP) + pickle.REDUCE + pickle.STOP
    assert pickles.unpickle(f"cpytz\n{name}\n".encode() + call, False) == zone


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ lag(x)"])
def test_new_data_may_have_the_fits_zone_from_another_library(formula):
    months = pd.date_range("2020-01-01", periods=11, freq="MS", tz="Europe/Paris")
    # pandas 2 takes a named zone from pytz, and pandas 3 keeps an uncached zone as it is.
    other = months.tz_convert(ZoneInfo.no_cache("Europe/Paris"))
    data = DATA.assign(t=months[DATA["t"]])
    res = sp.SpatialLag.from_formula(formula, data, **KEYS, effects="twoway").fit()
    rows = data["t"] > months[0]
    found = pickle.loads(saved(res)).predict(DATA.assign(t=other[DATA["t"]])[rows])
    assert_series_equal(found, res.predict(data[rows]))
