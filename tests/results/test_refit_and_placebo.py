"""Fitting a model again, with other options or with reassigned histories."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.diagnostics.placebo import Histories
from spatialpanel.diagnostics.reassignment import Reassignment
from tests.combinations.calls import reloaded
from tests.panels import QML, build, quietly, random_weights, simulate, small_fit

QUIET = {"progress": False}


def test_a_refit_is_the_fit_with_those_options():
    how = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    res, data, w = small_fit(fit=how, durbin="x")
    for changes, model, options, fit in [
        ({"effects": "twoway"}, sp.SpatialLag, {"effects": "twoway"}, how),
        ({"model": sp.SpatialError}, sp.SpatialError, {}, how),
        ({"cov_type": "spatial"}, sp.SpatialLag, {}, {"cov_type": "spatial"}),
        ({"formula": "y ~ x + u"}, sp.SpatialLag, {"formula": "y ~ x + u"}, how),
    ]:
        found, expected = (
            res.refit(**changes),
            build(model, data, w, durbin="x", **options).fit(**fit),
        )
        assert type(found.model) is model
        assert_allclose(found.bse, expected.bse)


def test_a_refit_keeps_what_the_user_has_since_changed():
    w, power = random_weights(20), 2
    data = simulate(w, 6)
    res = sp.SpatialLag.from_formula(
        "y ~ x + I(z ** power)", data, w=w, entity="id", time="t"
    ).fit()
    arrays = sp.SpatialLag(
        data["y"], x := data[["x"]].to_numpy().copy(), w=w, entity=data["id"], time=data["t"]
    ).fit()
    power, w[0], x[:5] = 3, w[0] * 0, 0
    data.loc[:5, ["x", "y"]] = 0.0
    for one in (res, arrays, reloaded(res), reloaded(arrays)):
        assert_allclose(one.refit().params, one.params)
    assert f"I(u ** {power})" in res.refit(formula="y ~ I(u ** 3)").params


def test_a_refit_repeats_a_bootstrap():
    res = small_fit()[0].bootstrap(9, "wild", rng=1)
    assert_allclose(res.refit().bse, res.bse)


def test_what_a_refit_cannot_do_is_refused():
    res = small_fit(dynamic=True)[0]
    with pytest.raises(TypeError, match="Did you mean 'effects'"):
        res.refit(efects="twoway")
    with pytest.raises(TypeError, match="must be a class"):
        res.refit(model="error")
    with pytest.raises(ValueError, match=r"SpatialError has no form with 'dynamic'.*dynamic=None"):
        res.refit(model=sp.SpatialError)
    assert "lambda" in res.refit(model=sp.SpatialError, dynamic=None).params
    with pytest.raises(ValueError, match="needs the data"):
        reloaded(res, True).refit()


def clustered_panel(seed, side=7, t=6):
    """x and y are unrelated, but both have trends that are smooth on the map."""
    w, rng = sp.Weights.lattice(side, side), np.random.default_rng(seed)
    fields = np.linalg.solve(
        np.eye(side**2) - 0.95 * w.sparse.toarray(), rng.standard_normal((side**2, 2))
    )
    data = pd.DataFrame({"id": np.arange(side**2).repeat(t), "t": np.tile(np.arange(t), side**2)})
    data[["x", "y"]] = fields[data["id"]] * data[["t"]].to_numpy() + rng.standard_normal(
        (len(data), 2)
    )
    return (
        build(sp.SpatialError, data, w, "y ~ x", effects="twoway", spatial=False).fit(**QML),
        data,
        w,
    )


@pytest.mark.parametrize(
    ("method", "least", "most"), [("spatial", 0.85, 1.1), ("shuffle", -0.2, 0.2)]
)
def test_whole_histories_move_and_keep_their_clustering(method, least, most):
    res, data, w = clustered_panel(0, 10)
    histories = Histories.of(res._state, data["x"], data["id"], data["t"], method)
    draws = [data.assign(x=histories.drawn(np.random.default_rng(seed))) for seed in range(20)]

    def grid(frame):
        return frame["x"].to_numpy().reshape(100, -1)

    def moran(frame):
        return sp.moran("x", frame, w=w, entity="id", time="t")["statistic"].iloc[-1]

    assert all(sorted(map(tuple, grid(one))) == sorted(map(tuple, grid(data))) for one in draws)
    assert least < np.mean([moran(one) for one in draws]) / moran(data) < most
    assert (
        abs(np.mean([np.corrcoef(grid(one)[:, -1], grid(data)[:, -1])[0, 1] for one in draws]))
        < 0.3
    )


def test_clustered_placebos_are_as_extreme_as_a_spurious_regressor():
    """The quick version of the placebos in docs/replication/event_studies.py."""
    fits = [clustered_panel(seed)[0] for seed in range(16)]
    spatial, free = (
        np.mean([res.placebo("x", 7, 0, method=method, **QUIET).pvalue for res in fits])
        for method in ("spatial", "shuffle")
    )
    assert free < 0.4 < spatial < 0.72  # an exact test's mean is 0.5625


def test_a_placebo_test_reports_its_draws():
    res = small_fit(formula="y ~ x + z + I(x ** 2)")[0]
    test = res.placebo("x", 9, rng=0, effect="direct", **QUIET)
    row = res.marginal_impacts("x").loc[("x", "direct")]
    assert (test.estimate, test.statistic, test.pvalue) == pytest.approx(
        (row["coef"], row["coef"] / row["se"], 0.1)
    )
    assert list(test.draws) == ["coef", "se", "statistic"] and len(test.draws) == 9
    assert test.plot("coef").axes[0].lines[-1].get_xdata()[0] == test.estimate
    again = reloaded(res).placebo("x", 9, rng=0, effect="direct", n_jobs=2, **QUIET)
    assert_allclose(again.draws, test.draws)


def test_placebos_have_the_rows_of_the_fit():
    _, data, w = small_fit()
    data = data.assign(x=data["x"].mask(data.index == 30)).drop(index=47)
    res = quietly(build, sp.SpatialLag, data, w).fit()
    drawn = Histories.of(res._state, data["x"], data["id"], data["t"], "shuffle").drawn(
        np.random.default_rng(0)
    )
    assert drawn.isna().equals(data["x"].isna()) and not drawn.equals(data["x"])


def test_what_has_no_placebo_is_refused():
    _, data, w = small_fit()
    data = data.assign(kind=np.resize(list("aabbbcc"), len(data)), trend=data["t"] ** 2)
    res = build(sp.SpatialError, data, w, "y ~ x + kind + trend").fit()
    for arguments, options, message in [
        ("xx", {}, "Did you mean 'x'"),
        ("kind", {}, "several categories"),
        ("trend", {}, "same history"),
        ("x", {"effect": "indirect"}, "no standard error"),
        ("x", {"method": "free"}, "not one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.placebo(arguments, 2, **options)
    with pytest.raises(ValueError, match="bootstrap in every draw"):
        res.bootstrap(4).placebo("x")


def test_a_seed_gives_one_reassignment_whatever_the_rounding():
    rng = np.random.default_rng(0)
    histories = (np.arange(8) >= rng.choice([3, 5, 9], (40, 1))) - 0.5
    histories, links = histories - histories.mean(axis=0), sp.Weights(random_weights(40)).sparse
    found = [
        Reassignment.of(histories + noise * rng.random(histories.shape), links)(
            np.random.default_rng(1)
        )
        for noise in (0, 1e-15, 1e-14)
    ]
    assert (found == found[0]).all()
