"""Each check finds its own departure, and ideal errors raise few flags."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import spatialpanel as sp
from spatialpanel.regression import residual_checks
from tests.panels import PRODUC, QML, build, quietly, random_weights, simulate

W = random_weights(60)


def flags(res):
    table = res.check_assumptions()
    assert ((table["advice"] != "") == table["flagged"]).all()
    return set(table.index[table["flagged"]])


def with_errors(errors, **options):
    """A fit to y = 0.4 W y + x + errors."""
    x = np.random.default_rng(1).standard_normal(errors.shape)
    y = np.linalg.solve(np.eye(60) - 0.4 * W, x + errors)
    entity, time = np.indices(errors.shape).reshape(2, -1)
    model = sp.SpatialLag(y.ravel(), x.ravel(), w=W, entity=entity, time=time, effects="fixed")
    return model.fit(**QML | options)


NOISE = np.random.default_rng(0).standard_normal((60, 21))
DEPARTURES = {
    "serial correlation": NOISE[:, 1:] + 0.5 * NOISE[:, :-1],
    "unequal variances": NOISE * (1 + np.arange(60) % 3)[:, None],
    "spatial dependence": np.linalg.solve(np.eye(60) + 0.5 * W, NOISE),
    "common shocks": NOISE + np.outer(np.arange(60) % 2 - 0.5, NOISE[0] * 1.5),
}


@pytest.mark.parametrize("name", DEPARTURES)
def test_a_departure_raises_its_own_flag(name):
    assert flags(with_errors(DEPARTURES[name])) == {name}


@pytest.mark.parametrize("name", ["serial correlation", "unequal variances"])
def test_following_the_advice_clears_the_flag(name):
    assert "cov_type='spatial'" in with_errors(DEPARTURES[name]).check_assumptions().advice[name]
    for cov_type in ("spatial", "cluster"):
        assert flags(with_errors(DEPARTURES[name], cov_type=cov_type)) == set()


def test_ideal_errors_are_seldom_flagged():
    rng = np.random.default_rng(2)
    flagged = [bool(flags(with_errors(rng.standard_t(5, (60, 6))))) for _ in range(80)]
    assert sum(flagged) <= 8  # the 98% point of a binomial with 5%


def test_the_summary_names_the_flags_and_they_outlive_the_data(munnell):
    data, panel = munnell
    res = sp.SpatialLag.from_formula(PRODUC, data, **panel, effects="fixed").fit(**QML)
    assert "assumptions" not in res._state.record.derived
    assert "Assumptions in doubt: serial correlation" in str(res.summary())
    table = res.check_assumptions()
    res.remove_data()
    pd.testing.assert_frame_equal(res.check_assumptions(), table)


def test_a_root_near_one_is_flagged():
    data = simulate(W, 40, bend=False, gamma=0.88, rho=0.1)
    assert "root near one" in flags(build(sp.SpatialLag, data, W, dynamic=True).fit())


@pytest.mark.parametrize(
    ("options", "row", "warning"),
    [
        ({"cov_type": "driscoll-kraay"}, "few periods", "from only 4"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "half"}}, "few clusters", "only 2 clus"),
    ],
)
def test_few_groups_warn_and_are_flagged(options, row, warning):
    data = simulate(W, 4, bend=False).assign(half=lambda d: d["id"] % 2)
    with pytest.warns(UserWarning, match=warning):
        assert row in flags(build(sp.SpatialLag, data, W).fit(**options))


def test_two_periods_and_gaps_leave_blank_rows_not_errors():
    res = quietly(build, sp.SpatialLag, simulate(W, 2, bend=False).iloc[3:], W).fit()
    assert res.check_assumptions()["pvalue"].isna().tolist()[:5] == [True, True, False, False, True]


def test_the_common_shock_pvalue_hardly_depends_on_the_random_signs(munnell, monkeypatch):
    data, panel = munnell
    growth = "diff(np.log(gsp)) ~ diff(np.log(emp)) + diff(unemp)"
    model = sp.SpatialLag.from_formula(growth, data, **panel, effects="twoway")
    pvalues = []
    for seed in range(8):
        monkeypatch.setattr(residual_checks, "probe_rng", partial(np.random.default_rng, seed))
        pvalues.append(model.fit().check_assumptions().loc["common shocks", "pvalue"])
    # Measured on twenty seeds: 500 copies give 0.0105 to 0.0128, and ten give 0.006 to 0.039.
    assert 1 < max(pvalues) / min(pvalues) < 1.3
