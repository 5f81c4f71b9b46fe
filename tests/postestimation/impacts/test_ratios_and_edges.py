"""Intervals of long-run impacts, and what an estimate on its edge still gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatialpanel as sp
from tests.panels import build, quietly, random_weights, simulate


@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("cov_type", ["sandwich", "spatial"])
def test_a_long_run_interval_holds_the_values_that_fiellers_test_accepts(lags, cov_type):
    w = random_weights(40)
    data = simulate(w, 12, rho=0.3, gamma=0.5, bend=False)
    res = build(sp.SpatialLag, data, w, dynamic=True, lags=lags).fit(cov_type=cov_type)
    row = res.impacts("long").loc[("x", "total")]
    # The total impact is x / (1 - the lags - rho), so each value is a linear restriction.
    names, cov = res.params.index, res.cov_params().to_numpy()
    lasting = 1.0 * names.isin(["L.y", "L2.y", "rho"])

    def statistic(value):
        weights = (names == "x") + value * lasting
        return (weights @ res.params - value) / np.sqrt(weights @ cov @ weights)

    gradient = (names == "x") + row["coef"] * lasting
    law = stats.t(res.t_test(gradient).df_denom) if res.use_t else stats.norm()
    ends = [statistic(row["lower"]), -statistic(row["upper"])]
    assert_allclose(ends, law.isf(0.025), rtol=1e-4)
    assert np.log(row["pvalue"]) == pytest.approx(np.log(2 * law.sf(statistic(0))), rel=1e-3)
    assert_allclose(res.marginal_impacts("x", "long").loc[("x", "total")], row, rtol=1e-3)


def test_it_has_no_upper_end_where_a_unit_root_cannot_be_ruled_out():
    w = random_weights(15)
    data = simulate(w, 20, rho=0.3, gamma=0.695, bend=False, seed=1, effect=0)
    res = build(sp.SpatialLag, data, w, dynamic=True).fit(estimator="ml", cov_type="sandwich")
    assert res.t_test("L.y + rho = 1").pvalue > 0.01
    row = res.impacts("long", alpha=0.01).loc[("x", "total")]
    assert 0 < row["lower"] < row["coef"] and row["upper"] == np.inf


def test_a_long_run_interval_holds_zero_exactly_where_its_p_value_does_not_reject(munnell):
    data, panel = munnell
    formula = "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
    res = sp.SpatialLag.from_formula(formula, data, **panel, dynamic="spacetime").fit()
    table = res.impacts("long")
    assert np.isinf(table["upper"] - table["lower"]).all()
    assert ((table["lower"] < 0) & (table["upper"] > 0)).equals(table["pvalue"] > 0.05)


def test_under_dense_weights_the_direct_impact_is_net_of_the_periods_mean(munnell):
    data, panel = munnell
    centres = sp.datasets.state_centres().loc[panel["w"].ids]
    w = sp.Weights.from_coordinates(centres, decay="inverse", normalize="row")
    model = sp.SpatialLag.from_formula("unemp ~ np.log(pc)", data, **panel | {"w": w}, durbin=True)
    with pytest.warns(UserWarning, match="direct ones are net of the period's mean"):
        res = model.fit()
    table, dense = res.impacts(), w.sparse.toarray()
    # At rho = 1, deviations from the period's mean follow (I - J W)^-1 J (b I + d W).
    centring, (b, d) = np.eye(48) - 1 / 48, res.params.iloc[:2]
    impacts = np.linalg.solve(
        np.eye(48) - centring @ dense, centring @ (b * np.eye(48) + d * dense)
    )
    assert table["coef"].iloc[0] == pytest.approx(np.trace(impacts) / 47, rel=1e-3)
    assert table["se"].iloc[0] > 0 and table["coef"].iloc[1:].isna().all()
    assert table["note"].tolist() == ["net of the period's mean", "withheld", "withheld"]
    marginal = res.marginal_impacts("pc", log=True)
    assert_allclose(marginal[["coef", "se"]], table[["coef", "se"]], rtol=1e-5)
    assert "net of the period's mean" in str(sp.compare([res], impacts=True))
    assert res.impacts(by="entity")["coef"].isna().all()


def test_one_rho_on_its_edge_withholds_only_its_own_error(munnell):
    data, panel = munnell
    formula = "diff(np.log(gsp)) ~ diff(np.log(emp))"
    model = sp.SpatialLag.from_formula(formula, data, **panel, rho_by="state", effects="fixed")
    res = quietly(model.fit, estimator="ml", cov_type="sandwich")
    rho = res.params.filter(like="rho[")
    on_edge = rho.index[rho > 0.999]
    assert 0 < len(on_edge) < 5 and res.bse.index[res.bse.isna()].equals(on_edge)
    # At a constrained maximum the free scores are zero, and the others point outwards.
    score = res.params * 0 + model.score(res.params)
    assert (score * res.bse).abs().max() < 1e-3 and (score[on_edge] > 0).all()
    assert res.impacts()["se"].gt(0).all()
