"""Conley errors and two-way clusters, against other programs and against sums over all pairs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import spatialpanel as sp
from spatialpanel.weights.distances import EARTH_RADIUS_KM
from tests.panels import CURVED, build, quietly, random_weights, simulate

N, T = 60, 25
W = random_weights(N)
POINTS = np.random.default_rng(0).random((N, 2))
DATA = simulate(W, T, rho=0.3, phi=0.4).assign(
    east=lambda d: POINTS[d["id"], 0], north=lambda d: POINTS[d["id"], 1]
)
NEAR = {"coordinates": POINTS, "cutoff": 0.2}


def regression(data=DATA, effects="pooled", formula="y ~ x + z"):
    return build(sp.SpatialError, data, W, formula, spatial=False, effects=effects)


def without_our_factor(res):
    """The slopes' errors, less the clusters' factor G / (G - 1) (n - 1) / (n - k)."""
    size, slopes = len(res.model._layout.entities), len(res.model._layout.coef_names)
    left = res.df_resid + len(res.params) - 1 - slopes
    return res.bse.iloc[:-1] / np.sqrt(size / (size - 1) * (left + slopes - 1) / left)


@pytest.fixture(scope="module")
def cigar(shared):
    data = pd.read_csv(shared / "cigar.csv")
    formula = "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)"
    panel = {"w": sp.read_weights(shared / "cigar_w.csv"), "entity": "state", "time": "year"}
    return (
        formula,
        data,
        panel,
        {"coordinates": pd.read_csv(shared / "cigar_coords.csv"), "cutoff": 500},
    )


@pytest.mark.parametrize(
    ("kernel", "lags", "expected"),
    [  # from diff-diff 3.13.0
        ("bartlett", 0, [0.054008, 0.063807]),
        ("bartlett", 5, [0.108973, 0.101522]),
        ("uniform", 5, [0.109641, 0.107173]),
    ],
)
def test_conley_errors_of_a_two_way_regression_are_diff_diffs(cigar, kernel, lags, expected):
    formula, data, panel, kwds = cigar
    model = sp.SpatialError.from_formula(formula, data, **panel, spatial=False, effects="twoway")
    res = quietly(
        model.fit, cov_type="conley", cov_kwds={**kwds, "kernel": kernel, "maxlags": lags}
    )
    assert_allclose(without_our_factor(res), expected, atol=1e-6)


def test_conley_errors_of_two_stage_least_squares_are_spregs(cigar):
    formula, data, panel, kwds = cigar
    model = sp.SpatialLag.from_formula(formula, data, **panel, effects="fixed")
    res = model.fit(estimator="iv", cov_type="conley", cov_kwds={**kwds, "maxlags": 5})
    # From spreg 1.9.0, given this kernel.
    assert_allclose(without_our_factor(res), [0.105190, 0.044428, 0.173265], atol=1e-6)


def test_conley_errors_of_a_cross_section_are_fixests(shared):
    quakes = pd.read_csv(shared / "quakes.csv").rename_axis("id").reset_index()
    # A panel needs two periods. Two copies with no lags between them halve the variance.
    data = pd.concat([quakes.assign(t=0), quakes.assign(t=1)], ignore_index=True)
    model = build(
        sp.SpatialError,
        data,
        sp.Weights.lattice(25, 40),
        "depth ~ mag",
        spatial=False,
        effects="pooled",
    )
    kwds = {"coordinates": ["long", "lat"], "kernel": "uniform", "maxlags": 0}
    res = quietly(
        model.fit, cov_type="conley", cov_kwds={**kwds, "cutoff": 200 * EARTH_RADIUS_KM / 6376}
    )
    # From the walkthrough of fixest 0.14.2, whose globe is larger and whose factor is n / (n - k).
    assert_allclose(
        without_our_factor(res) * (2 * 1000 / 998) ** 0.5, [128.3068, 22.9064], rtol=1e-5
    )


@pytest.mark.parametrize("lags", [None, 2])
def test_conley_errors_are_the_sum_over_all_pairs_of_rows(lags):
    data = DATA.drop(index=[3, 70, 71, 500])
    ols, ids, t = smf.ols("y ~ x + z", data).fit(), data["id"].to_numpy(), data["t"].to_numpy()
    apart = np.abs(t[:, None] - t)
    kernel = np.maximum(1 - cdist(POINTS[ids], POINTS[ids]) / 0.2, 0)
    kernel *= (apart == 0) | (lags is None)
    own = 1 if lags is None else np.maximum(1 - apart / (lags + 1), 0)
    kernel = np.where(ids[:, None] == ids, own, kernel)
    influence = (
        ols.model.exog @ ols.normalized_cov_params.to_numpy() * ols.resid.to_numpy()[:, None]
    )
    res = quietly(regression, data).fit(
        cov_type="conley", cov_kwds={**NEAR, "maxlags": lags}, estimator="ml"
    )
    assert_allclose(without_our_factor(res), np.diag(influence.T @ kernel @ influence) ** 0.5)


def test_with_one_pair_in_reach_conley_errors_are_nearly_the_clusters():
    model = build(sp.SpatialLag, DATA, W, effects="random")
    res = model.fit(cov_type="conley", cov_kwds={**NEAR, "cutoff": 0.0153})
    # Only the clusters apply their factor of 60 / 59 to the pairs' part of the variance.
    assert_allclose(res.bse, model.fit(cov_type="cluster").bse, rtol=0.005)


def test_coordinates_are_matched_by_label_in_every_form():
    table = (
        pd.DataFrame(POINTS, columns=["x", "y"]).rename_axis("id").sample(frac=1, random_state=0)
    )
    model, forms = regression(), [table, table.reset_index(), ["east", "north"]]
    expected = model.fit(cov_type="conley", cov_kwds=NEAR).bse
    for form in forms:
        assert_allclose(
            model.fit(cov_type="conley", cov_kwds={**NEAR, "coordinates": form}).bse, expected
        )


@pytest.mark.parametrize(
    ("kwds", "message"),
    [
        ({"cutoff": 1}, "needs 'coordinates'"),
        ({"coordinates": POINTS}, "positive 'cutoff' in the coordinates' unit"),
        ({**NEAR, "cutoff": -1, "lonlat": True}, "positive 'cutoff' in kilometres"),
        ({**NEAR, "kernel": "normal"}, "kernel='normal' is not one of"),
        ({**NEAR, "maxlags": -1}, "maxlags must be an integer"),
        ({**NEAR, "coordinates": POINTS[1:]}, "59 rows and no labels"),
        ({**NEAR, "coordinates": ["east", "x"]}, "change over time"),
        ({**NEAR, "coordinates": ["east", "nort"]}, "Did you mean 'north'"),
        ({**NEAR, "coordinates": POINTS * np.r_[np.nan, [1] * 59][:, None]}, "missing or infinite"),
    ],
)
def test_bad_conley_options_are_named(kwds, message):
    with pytest.raises(ValueError, match=message):
        regression().fit(cov_type="conley", cov_kwds=kwds)


def test_negative_eigenvalues_are_set_to_zero_whatever_the_units():
    kwds, found = {**NEAR, "cutoff": 0.9, "kernel": "uniform", "maxlags": 0}, []
    for unit in (1, 1e6):
        model = regression(
            DATA[DATA["t"] < 2].assign(x=lambda d, unit=unit: d["x"] * unit),
            formula="y ~ x + z + u + s",
        )
        with pytest.warns(UserWarning) as caught:
            found.append(model.fit(cov_type="conley", cov_kwds=kwds))
        text = " ".join(str(one.message) for one in caught)
        assert "not positive definite" in text and "independent regions" in text
    assert np.linalg.eigvalsh(found[0].cov_params()).min() > -1e-12
    assert_allclose(found[0].tvalues, found[1].tvalues, rtol=1e-6)


@pytest.mark.parametrize("groups", [["id", "t"], ["pair", "cell"]])
def test_two_way_clusters_are_statsmodels(groups):
    data = DATA.drop(index=[5, 90]).assign(
        pair=lambda d: d["id"] // 2, cell=lambda d: d["id"] // 20 + 3 * d["t"]
    )
    kwds = {"groups": data[groups].to_numpy(), "use_correction": False}
    ols, fewest = (
        smf.ols("y ~ x + z", data).fit(cov_type="cluster", cov_kwds=kwds),
        data[groups].nunique().min(),
    )
    factor = fewest / (fewest - 1) * (ols.nobs - 1) / ols.df_resid
    for form in (groups, data[groups], data[groups].to_numpy(), [data[name] for name in groups]):
        res = quietly(quietly(regression, data).fit, cov_type="cluster", cov_kwds={"groups": form})
        assert_allclose(res.bse.iloc[:-1], ols.bse * factor**0.5)
        assert res.df_resid_inference == fewest - 1


def test_a_grouping_inside_the_other_changes_nothing():
    model = build(sp.SpatialLag, DATA.assign(pair=DATA["id"] // 2), W, effects="random")
    one, two = (model.fit(cov_type="cluster", cov_kwds={"groups": g}) for g in ("id", ["id", "id"]))
    assert_allclose(two.bse, one.bse, rtol=0.005)


def test_clusters_by_period_say_nothing_of_change_over_time():
    both = {"cov_type": "cluster", "cov_kwds": {"groups": ["id", "t"]}}
    res = quietly(build(sp.SpatialLag, DATA, W, **{**CURVED, "by": "t"}).fit, **both)
    with pytest.warns(UserWarning, match="withheld"):
        assert res.curves()["se"].isna().all()
    with pytest.raises(ValueError, match="rho that changes with time"):
        build(sp.SpatialLag, DATA, W, rho_by="t").fit(**both)
    with pytest.raises(ValueError, match="not two-way clusters"):
        build(sp.SpatialLag, DATA, W).fit(estimator="iv", steps=2, **both)
    with pytest.raises(ValueError, match="one grouping or two, not 3"):
        regression().fit(cov_type="cluster", cov_kwds={"groups": ["id", "t", "s"]})
