"""A refit repeats the call as its author would write it again."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp
from tests.panels import random_weights, simulate

W = random_weights(15)
DATA = simulate(W, 8, rho=0.3)
KEYS = {"w": W, "entity": "id", "time": "t"}


@pytest.mark.parametrize(
    "subset", [DATA["t"] < 5, (DATA["t"] < 5).to_numpy(), DATA.index[:75], lambda d: d["t"] < 5]
)
def test_the_subset_stays_until_it_is_replaced(subset):
    res = sp.SpatialLag.from_formula("y ~ x", DATA, subset, **KEYS).fit()
    assert res.refit().nobs == res.refit(data=DATA.assign(more=1)).nobs == 75
    assert res.refit(subset=None).nobs == 120
    assert res.refit(subset=DATA["t"] > 1).refit(formula="y ~ z").nobs == 90


def test_a_subset_that_does_not_fit_other_data_says_so():
    res = sp.SpatialLag.from_formula("y ~ x", DATA, DATA["t"] < 5, **KEYS).fit()
    with pytest.raises(ValueError, match="subset does not fit the rows"):
        res.refit(data=DATA.set_axis(DATA.index + 1000))


def test_groups_may_be_given_for_all_the_rows_or_for_the_subset():
    subset, regions = DATA["t"] > 2, DATA["id"] // 2
    model = sp.SpatialLag.from_formula("y ~ lag(x)", DATA.assign(r=regions), subset, **KEYS)
    right = model.fit(cov_type="cluster", cov_kwds={"groups": "r"}).bse
    for groups in (regions, regions.to_numpy(), regions[subset].to_numpy()):
        assert_allclose(model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, right)


def test_new_formulas_see_todays_variables_and_old_ones_their_own():
    power, limits = 2, {"u": 0.0}
    first = sp.SpatialLag.from_formula("y ~ I(x**power) + I(u > limits['u'])", DATA, **KEYS).fit()
    power, limits["u"] = 3, 0.5  # noqa: F841
    assert_allclose(first.refit().params, first.params)
    for changes in (
        {"formula": first.model.formula},
        {"formula": "y ~ z", "durbin": "I(x**power)"},
    ):
        fresh = sp.SpatialLag.from_formula(data=DATA, **KEYS, **changes).fit()
        assert_allclose(first.refit(**changes, estimator=None).params, fresh.params)


def test_later_edits_of_the_inputs_reach_nothing():
    data, links, other, settings = (
        DATA.copy(),
        sparse.csr_array(W),
        DATA["z"].to_numpy(copy=True),
        [2],
    )
    groups = np.array(DATA["id"] // 2)

    def bent(values):
        return np.abs(values) ** settings[0]

    keys = KEYS | {"w": dict.fromkeys(range(8), links)}
    model = sp.SpatialLag.from_formula("y ~ bent(x) + other", data, **keys)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    before = res.marginal_impacts(), res.predict(DATA.assign(other=other))
    data.loc[:, "x"], links.data[:9], other[:50], settings[0], groups[:] = 1.0, 5, 0, 3, groups // 2
    assert_allclose(res.refit().bse, res.bse)
    pd.testing.assert_frame_equal(res.marginal_impacts(), before[0])
    assert_allclose(res.predict(DATA.assign(other=DATA["z"])), before[1])


def test_weights_may_be_named_by_tuples():
    res = sp.SpatialLag.from_formula("y ~ x", DATA, **KEYS).fit()
    table = sp.compare_weights(res, {("knn", seed): random_weights(15, seed) for seed in (0, 1)})
    assert list(table.index.unique("weights")) == [("knn", 0), ("knn", 1)]
