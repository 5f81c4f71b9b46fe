"""Event studies, against plain regressions with the dummies written out, and on real designs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.inference.spatial import SpatialCovariance
from tests.combinations.calls import reloaded
from tests.panels import QML, build, quietly, random_weights, simulate

W = random_weights(24)


def panel(starts=(3, 5, 99, 99), t=8, seed=0):
    data = simulate(W, t, seed, rho=0.3, bend=False, shock=0.5)
    start = np.resize(starts, 24)[data["id"]]
    return data.assign(start=start, d=1 * (data["t"] >= start))


def model(data, term="event(d)", kind=sp.SpatialLag, **options):
    options = {"effects": "twoway", "durbin": True, **options}
    return build(kind, data, W, f"y ~ x + z + {term}", **options)


def test_the_counties_give_the_published_effects(shared):
    data = pd.read_csv(shared / "mpdta.csv")
    w = sp.Weights.from_coordinates(data.groupby("fips")[["lon", "lat"]].first(), k=5)
    res = sp.SpatialError.from_formula(
        "lemp ~ event((first_treat > 0) & (year >= first_treat))",
        data, w=w, entity="fips", time="year", effects="twoway", spatial=False,
    ).fit(cov_type="cluster")  # fmt: skip
    # From diff-diff 3.13.0's two-stage estimator, and from least squares on the dummies.
    mean, by_time = (quietly(res.event_study, by) for by in ("all", "event"))
    assert mean.loc["total", "coef"] == pytest.approx(-0.047710, abs=1e-6)
    expected = [-0.031067, -0.052235, -0.136078, -0.104707]
    assert_allclose(by_time.xs("direct", level="effect")["coef"], expected, atol=1e-6)
    # Plain clusters give 0.013256, and the two-stage ones 0.013478. Ours add what the dummies took.
    assert 0.013256 < mean.loc["total", "se"] < 1.005 * 0.013478


@pytest.mark.parametrize("leads", [False, True])
def test_an_event_is_its_dummies_written_out(leads):
    data = panel()
    cells = [(g, t) for g in (3, 5) for t in range(8) if t >= g or (leads and t < g - 1)]
    data = data.assign(
        **{f"c{g}_{t}": 1.0 * (data["start"] == g) * (data["t"] == t) for g, t in cells}
    )
    by_hand = model(data, " + ".join(f"c{g}_{t}" for g, t in cells)).fit(
        bias_correction=False, **QML
    )
    res = model(data, f"event(d, leads={leads})").fit(bias_correction=False, **QML)
    assert_allclose(res.params, by_hand.params, atol=1e-7)
    assert_allclose(res.bse, by_hand.bse, rtol=1e-6)

    def mean_effects(params):
        spread, found = np.linalg.inv(np.eye(24) - params["rho"] * W), []
        for row in data[data["d"] == 1].itertuples():
            name = f"c{row.start}_{row.t}"
            change = (spread @ (params[name] * np.eye(24) + params[f"W.{name}"] * W))[:, row.id]
            found.append([change[row.id], change.sum() - change[row.id], change.sum()])
        return np.mean(found, axis=0)

    steps = 1e-6 * np.eye(len(res.params))
    slopes = np.array([mean_effects(by_hand.params + step) for step in steps])
    slopes = (slopes - mean_effects(by_hand.params)) / 1e-6
    table = res.event_study("all")
    assert_allclose(table["coef"], mean_effects(by_hand.params), atol=1e-6)
    assert_allclose(table["se"] ** 2, np.diag(slopes.T @ by_hand.cov_params() @ slopes), rtol=1e-4)
    assert_allclose(res.impacts().loc["event(d)"], table)
    assert res.test_impacts("event(d)").pvalue == pytest.approx(table.loc["total", "pvalue"])


def test_the_tables_are_means_of_the_same_rows():
    data = panel()
    res, treated = model(data, "event(d, leads=True)").fit(**QML), data[data["d"] == 1]
    mean = res.event_study("all")["coef"]
    keys = {
        "event": treated["t"] - treated["start"],
        "cohort": treated["start"],
        "period": treated["t"],
    }
    for by, key in keys.items():
        table = res.event_study(by)["coef"].unstack()
        assert_allclose(table.loc[key].mean()[mean.index], mean)
    binned, whole = (res.event_study(window=ends)["coef"].unstack() for ends in ((-2, 2), None))
    assert binned.index.tolist() == [-2, 0, 1, 2] and whole.index.tolist() == [
        -5,
        -4,
        -3,
        -2,
        0,
        1,
        2,
        3,
        4,
    ]
    assert_allclose(binned.loc[2], whole.loc[keys["event"][keys["event"] >= 2]].mean())
    change = res.counterfactual(data.assign(d=0), "all")["coef"].item()
    assert -change * len(data) / len(treated) == pytest.approx(mean["total"])
    narrow, wide = (res.event_study(band=band) for band in ("pointwise", "simultaneous"))
    ratio = (wide["upper"] - wide["coef"]) / (narrow["upper"] - narrow["coef"])
    assert ratio.between(1.2, 2.77 / 1.96).all()  # Bonferroni's critical value for nine rows


def test_arrays_and_formulas_agree():
    data = panel()
    options = {"w": W, "entity": data["id"], "time": data["t"], "effects": "twoway"}
    event = sp.Event(data["d"], leads=True, cohorts=False)
    res = sp.SpatialLag(
        data["y"], data[["x", "z"]], event=event, durbin=["event(d)"], **options
    ).fit()
    other = model(data, "event(d, leads=True, cohorts=False)", durbin="event(d)").fit()
    assert (
        res.params.index.tolist() == other.params.index.tolist() and "W.event(d)[-2]" in res.params
    )
    assert_allclose(res.event_study(), other.event_study())
    assert_allclose(res.predict(data.rename(columns=str)), other.predict(), atol=1e-8)
    assert_allclose(reloaded(res).refit().params, res.params)


def test_a_row_that_lacks_its_outcome_still_dates_the_adoption():
    data = panel()
    data.loc[(data["id"] == 0) & (data["t"] == 3), "y"] = np.nan
    assert quietly(model, data).fit().event_study("cohort").index.unique("cohort").tolist() == [
        3,
        5,
    ]
    with pytest.warns(UserWarning) as caught:
        late = model(data.dropna())
    assert any("unknown in the period before the first 1 of 0" in str(w.message) for w in caught)
    assert late.fit().event_study("cohort").index.unique("cohort").tolist() == [3, 4, 5]


def test_dates_label_the_cohorts():
    data = panel().assign(t=lambda d: pd.to_datetime((2000 + d["t"]).astype(str)))
    res = model(data).fit()
    assert "event(d)[2003-01-01, 2004-01-01]" in res.params
    assert res.event_study("cohort").index[0][0] == pd.Timestamp("2003")
    assert_allclose(res.event_study(), model(panel()).fit().event_study())


def test_without_controls_the_late_periods_are_left_out():
    with pytest.warns(UserWarning, match="No entity is untreated in those periods"):
        res = model(panel((2, 4, 6)), "event(d, leads=True)").fit()
    assert res.event_study("period").index.unique("period").tolist() == [2, 3, 4, 5]
    assert res.event_study("cohort").index.unique("cohort").tolist() == [2, 4]
    with pytest.warns(UserWarning, match="arbitrary size"):
        res.counterfactual(panel((2, 4, 6)).assign(d=0), "all")
    with pytest.raises(ValueError, match="identify no effect"):
        model(panel((4,)))


def test_entities_treated_from_the_start_are_no_controls():
    data = panel((0, 4, 99))
    path = (data["start"] == 0) * data["t"] ** 2
    with pytest.warns(UserWarning, match="treated in all their periods"):
        one, other = (
            model(data.assign(y=data["y"] + size * path), kind=sp.SpatialError, spatial=False).fit()
            for size in (0, 1)
        )
    assert_allclose(one.event_study(), other.event_study(), atol=1e-8)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("event(t % 2)", {}, "stays on, but it is 0 again"),
        ("event(start)", {}, "column of 0 and 1"),
        ("event(0 * d)", {}, "No entity goes from 0 to 1"),
        ("event(d):x", {}, "one term of its own"),
        ("event(d) + event(t > 3)", {}, "takes one event"),
        ("event(d, lead=True)", {}, "Did you mean 'leads'"),
        ("d", {"durbin": "event(d)"}, "only the event"),
        ("event(d) + d", {}, "collinear"),
        ("event(d)", {"endogenous": "event(d)", "instruments": "u"}, "cannot be endogenous"),
    ],
)
def test_what_is_no_event_is_refused(term, options, message):
    with pytest.raises(ValueError, match=message):
        model(panel(), term, **options)


def test_questions_without_an_answer_are_refused():
    data = panel()
    res = model(data).fit()
    for call, message in [
        (res.test_pretrends, "leads=True"),
        (lambda: res.event_study(window=(0, 3)), "at most -2"),
        (lambda: res.event_study("cohort", window=(-2, 3)), "needs by='event'"),
        (lambda: res.marginal_impacts("d"), "use event_study"),
        (lambda: res.predict(data.assign(d=data["t"] > 3)), "no effect for the cohort and period"),
        (model(data, "d").fit().event_study, "no event"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_function_of_that_name_stays_the_users():
    data = panel()
    res = model(data, eval_env={"event": np.negative}).fit()
    assert res.params["event(d)"] == pytest.approx(-model(data, "d").fit().params["d"])


@pytest.mark.parametrize("cov_type", ["sandwich", "cluster", "spatial", "robust"])
def test_reports_show_the_means_and_outlast_the_data(cov_type):
    res = model(panel(), "event(d, leads=True)").fit(cov_type=cov_type)
    bare, table = reloaded(res, True), quietly(res.event_study, "all")
    for text in (str(bare.summary()), sp.compare([bare], impacts=True).as_text()):
        assert "event(d): indirect" in text and "event(d)[" not in text
        assert f"{table.loc['total', 'se']:.4f}" in text
    assert_allclose(quietly(bare.event_study), quietly(res.event_study))
    figure = quietly(bare.plot_event_study)
    assert [axis.get_title() for axis in figure.axes] == [
        f"{e} effect" for e in ("Direct", "Indirect", "Total")
    ]


def lone_cohort(seed, groups):
    """One treated entity or group, without an effect, under persistent errors."""
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal((24, 8)) + groups * rng.standard_normal((12, 8)).repeat(2, axis=0)
    data = pd.DataFrame({"y": errors.cumsum(axis=1).ravel()}).assign(
        id=lambda d: d.index // 8, t=lambda d: d.index % 8, pair=lambda d: d.index // 16
    )
    data["d"] = (data["id"] <= groups) & (data["t"] >= 4)
    return build(sp.SpatialError, data, W, "y ~ event(d)", effects="twoway", spatial=False)


@pytest.mark.parametrize("groups", [False, True])
def test_a_cohort_of_one_cluster_gets_its_whole_variance(groups):
    keywords = {"groups": "pair"} if groups else None
    fits = [
        quietly(lone_cohort(seed, groups).fit, cov_type="cluster", cov_kwds=keywords)
        for seed in range(40)
    ]
    variances = [fit.impacts().loc[("event(d)", "total"), "se"] ** 2 for fit in fits]
    # A random walk's mean after less its mean before has the variance 2.75, for each cluster.
    expected = 2.75 * 1.5 * (1 + 1 / 11) if groups else 2.75 * (1 + 1 / 23)
    assert np.mean(variances) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("cov_type", ["robust", "driscoll-kraay", "spatial"])
def test_no_robust_error_is_below_that_of_clusters(cov_type):
    built = lone_cohort(0, False)
    res, floor = (quietly(built.fit, cov_type=name) for name in (cov_type, "cluster"))
    assert (quietly(res.event_study)["se"] >= floor.event_study()["se"] - 1e-9).all()
    assert (res.bse.filter(like="event") >= floor.bse.filter(like="event") - 1e-9).all()


def test_spatial_errors_of_one_dummy_are_those_of_a_plain_regressor(monkeypatch):
    monkeypatch.setattr(SpatialCovariance, "_choice", None)  # an event keeps the fewest patterns
    options = {"effects": "twoway", "spatial": False}
    res, other = (
        build(sp.SpatialError, panel((7, 99)), W, f"y ~ {term}", **options).fit(
            cov_type="spatial", estimator="ml"
        )
        for term in ("event(d)", "d")
    )
    own = res._state.live.covariance.errors_of(np.array([[1.0, 0]]))
    assert own == pytest.approx(other.bse["d"], rel=1e-6)


def test_the_bias_of_many_dummies_is_probed_closely(set_limits):
    sim = sp.datasets.simulate_staggered_policy(400, rng=0)
    built = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options)
    exact, uncorrected = built.fit(), built.fit(bias_correction=False)
    set_limits(exact_event_entries=0)
    moved = (built.fit().params - exact.params) / exact.bse
    assert (
        0 < moved.abs().max() < 0.03 < (exact.params - uncorrected.params)["rho"] / exact.bse["rho"]
    )


def test_intervals_cover_and_pretrends_are_found():
    """The quick version of event_studies.py. A total is 1.4 / 0.7 times the coefficient."""
    errors, pvalues = [], []
    for seed in range(30):
        sim = sp.datasets.simulate_staggered_policy(49, 8, rng=seed)
        res = sp.SpatialLag.from_formula("y ~ x + event(d, leads=True)", sim.data, **sim.options)
        res = res.fit(cov_type="cluster")
        age = sim.data.groupby("entity")["d"].cumsum()
        row = res.impacts().loc[("event(d)", "total")]
        errors.append((row["coef"] - 2 * 0.3 * age[age > 0].mean()) / row["se"])
        pvalues.append(quietly(res.test_pretrends).pvalue)
    assert abs(np.mean(errors)) < 0.45 and 0.7 < np.std(errors) < 1.35
    assert np.mean(np.less(pvalues, 0.05)) <= 0.1 and 0.35 < np.mean(pvalues) < 0.65
    drift = sim.data["time"] * sim.data.groupby("entity")["d"].transform("max")
    assert (
        quietly(
            res.refit(data=sim.data.assign(y=sim.data["y"] + drift)).test_pretrends, "direct"
        ).pvalue
        < 0.001
    )


def test_a_staggered_dummy_is_flagged_only_if_its_effect_varies():
    sim = sp.datasets.simulate_staggered_policy(rng=0)
    res = sp.SpatialLag.from_formula("y ~ x + d", sim.data, **sim.options).fit(cov_type="cluster")
    row = res.check_assumptions().loc["staggered treatment"]
    assert row["flagged"] and "event(d)" in row["advice"]
    assert not model(panel(), "d").fit().check_assumptions().loc["staggered treatment", "flagged"]
    for term in ("event(d)", "u"):
        assert "staggered treatment" not in model(panel(), term).fit().check_assumptions().index


def test_rings_split_a_radius():
    points = np.argwhere(np.ones((5, 5)))
    inner, ring, whole = (
        sp.Weights.from_coordinates(points, radius=radius, normalize=None).sparse.toarray()
        for radius in (1, (1, 2), 2)
    )
    assert np.array_equal(inner + ring, whole) and ring[12].sum() == 8
    for options in ({"radius": (2, 1)}, {"radius": (1, 2), "k": 3}):
        with pytest.raises(ValueError, match="A ring"):
            sp.Weights.from_coordinates(points, **options)


def test_tables_say_what_they_leave_out_of_a_policy():
    res = quietly(model(panel(), "event(d) + d:s").fit)
    with pytest.warns(
        UserWarning, match=r"leave out 'd:s', and so hold where those terms are zero"
    ):
        res.event_study()
    with pytest.warns(UserWarning, match=r"no rows for event\(d\)"):
        res.impacts(by="entity")
