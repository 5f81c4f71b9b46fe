"""The note that says by how much a fit's standard errors may be too small."""

import pickle
import re
import warnings

import numpy as np
import pytest

import spatialpanel as sp
from tests.panels import CURVED, build, random_weights, simulate

FORMULA = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
NOTE = re.compile(
    r"serial and spatial correlation are up to ([\d.]+) times these; use cov_type='spatial'"
)


def text_of(res):
    return " ".join(str(res.summary()).split())


def test_the_summary_and_the_table_give_the_largest_ratio(munnell):
    data, panel = munnell
    model = sp.SpatialLag.from_formula(FORMULA, data, **panel)
    res, spatial = model.fit(), model.fit(cov_type="spatial")
    ratios = np.maximum(spatial.bse, model.fit(cov_type="cluster").bse) / res.bse
    assert NOTE.search(text_of(res))[1] == f"{ratios.drop('sigma2').max():.1f}"
    table = sp.compare({"Default": res, "Spatial": spatial}).as_text()
    assert len(NOTE.findall(table)) == 1 and "Default: Standard errors that allow" in table
    assert "times these" not in text_of(spatial)
    bare = pickle.loads(pickle.dumps(model.fit()))
    bare.remove_data()
    assert NOTE.search(text_of(bare))[0] == NOTE.search(text_of(res))[0]


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.curve_summary(),
        lambda res: res.plot_curves(),
        lambda res: res.plot_impacts(),
        lambda res: res.test_constancy(reps=3, rng=0),
    ],
)
def test_the_curves_tests_and_plots_warn_once(munnell, call):
    data, panel = munnell
    curves = {"varying": "0 + np.log(emp)", "by": "year"}
    res = sp.SpatialLag.from_formula("np.log(gsp) ~ unemp", data, **panel, **curves).fit()
    with pytest.warns(UserWarning, match=NOTE):
        call(res)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        call(res)


def test_it_is_quiet_where_a_flag_changes_the_errors_little():
    # Serial errors beside regressors that are independent over time leave the errors about right.
    w = random_weights(200)
    res = build(sp.SpatialLag, simulate(w, 12, rho=0.3, phi=0.2), w, **CURVED).fit()
    assert "in doubt: serial correlation" in text_of(res) and "times these" not in text_of(res)


def test_a_large_panel_is_compared_with_clusters_alone(munnell, set_thresholds):
    data, panel = munnell
    set_thresholds(spatial_check_cells=100)
    res = sp.SpatialLag.from_formula(FORMULA, data, **panel).fit()
    assert "allow for serial correlation are up to" in text_of(res)


@pytest.mark.parametrize(
    ("phi", "lags", "flagged"), [(0.3, 3, False), (0.9, 3, True), (0.5, 0, True)]
)
def test_driscoll_kraay_errors_clear_only_the_persistence_within_their_lags(phi, lags, flagged):
    w = random_weights(40)
    model = build(sp.SpatialLag, simulate(w, 40, rho=0.3, phi=phi, bend=False), w)
    res = model.fit(cov_type="driscoll-kraay", cov_kwds={"maxlags": lags})
    row = res.check_assumptions().loc["serial correlation"]
    assert row["pvalue"] < 0.001 and row["flagged"] == flagged == ("outlasts" in row["advice"])
