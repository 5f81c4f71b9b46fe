"""What statsmodels promises of a model and its results works, or says why it cannot."""

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary import summary_params, summary_params_frame

import spatialpanel as sp
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

W = random_weights(12)
DATA = simulate(W, 12, rho=0.3, shock=0.5).assign(
    g=lambda d: np.array(list("abc"))[(d["u"] * 9 // 1 % 3).astype(int)]
)
MODELS = {
    "lag": (sp.SpatialLag, {"durbin": True}),
    "dynamic": (sp.SpatialLag, {"dynamic": "spacetime", "effects": "twoway"}),
    "random": (sp.SpatialLag, {"effects": "random"}),
    "gaps": (sp.SpatialLag, {"data": DATA.drop([14, 50])}),
    "serial": (sp.SpatialError, {"serial": True}),
    "spline": (sp.MESS, {**CURVED, "smoother": sp.Spline(4)}),
    "kernel": (sp.SpatialLag, {**CURVED, "smoother": sp.LocalLinear(0.8)}),
    "quantile": (sp.SpatialQuantile, {}),
}


@pytest.fixture(params=MODELS, scope="module")
def res(request):
    model, options = MODELS[request.param]
    return quietly(lambda: build(model, **{"data": DATA, "w": W, **options}).fit(disp=0))


def test_no_inherited_member_is_left_as_a_stub(res):
    for base, instance in ((LikelihoodModel, res.model), (LikelihoodModelResults, res._results)):
        for name in (name for name in dir(base) if name[0] != "_"):
            member = getattr(instance, name)
            names = getattr(getattr(member, "__code__", None), "co_names", ())
            assert "NotImplementedError" not in names, name


def test_the_summaries_agree_with_the_estimates(res):
    assert_allclose(summary_params_frame(res)["std err"], res.bse)
    assert "sigma2" in str(summary_params(res))
    table = res.summary2(float_format="%.2f").tables[1]
    assert_allclose(table[["Coef.", "Std.Err."]], np.column_stack([res.params, res.bse]))
    assert f"{res.params['x']:.2f} " in str(res.summary2(float_format="%.2f"))
    names = [f"name{k}" for k in range(len(res.params))]
    text = str(res.summary(yname="Output", xname=names))
    assert "Output" in text and names[-1] in text
    with pytest.raises(ValueError, match="xname has 20 names"):
        res.summary(xname=range(20))


def test_every_way_to_predict_the_sample_agrees(res):
    mean = res.predict()
    assert_allclose(res.predict(res.model.exog, transform=False), mean)
    assert_allclose(res.model.predict(res.params), mean, atol=1e-6)
    assert_allclose(res.get_prediction().predicted_mean, mean)
    given = res.get_prediction(exog=DATA.to_dict("list")).summary_frame().loc[mean.index]
    if res.nobs != len(DATA) - 2:  # the sample's own rows have stand-ins for the gaps
        assert_allclose(given["mean_se"], res.get_prediction().se_mean, rtol=1e-4)
    assert (given["obs_ci_upper"] > given["mean_ci_upper"]).all()


def test_a_bare_matrix_predicts_as_the_frame_does():
    res = build(sp.MESS, DATA, W).fit()
    moved = res.predict(res.model.exog * [2, 1], transform=False)
    assert_allclose(moved, res.predict(DATA.assign(x=2 * DATA["x"])))
    with pytest.raises(ValueError, match="shaped like model.exog"):
        res.predict(res.model.exog[:5], transform=False)


def test_the_information_and_the_rows_scores_add_up_or_say_why_not(res):
    off = res.params * 0.95
    assert_allclose(res.model.information(off), -res.model.hessian(off))
    if {"sigma2_entity", "scale.Intercept"} & set(res.params.index):
        with pytest.raises(ValueError, match="no meaning with random effects"):
            res.model.score_obs(off)
    else:
        assert_allclose(res.model.score_obs(off).sum(axis=0), res.model.score(off), atol=1e-6)


def test_without_spatial_terms_it_is_least_squares():
    options = {"spatial": False, "formula": "y ~ x + g"}
    res = build(sp.SpatialError, DATA, W, **options).fit(cov_type="nonrobust", use_t=True)
    ols = smf.ols("y ~ x + g + C(id)", DATA).fit()
    # The likelihood's variance does not count the three slopes.
    shrink = np.sqrt(ols.df_resid / (ols.df_resid + 3))
    assert res.use_t and res.df_resid_inference == ols.df_resid
    assert_allclose(res.get_prediction().se_mean, ols.get_prediction().se_mean * shrink, rtol=0.04)
    ours, theirs = (fit.t_test_pairwise("g").result_frame for fit in (res, ols))
    assert ours.index.tolist() == theirs.index.tolist()
    assert_allclose(ours[["coef", "std err"]], theirs[["coef", "std err"]] * [1, shrink])
    pooled = build(sp.SpatialError, DATA, W, "y ~ x", spatial=False, effects="pooled").fit()
    expected = pooled.model.exog * pooled.resid.to_numpy()[:, None] / pooled.params["sigma2"]
    assert_allclose(pooled.model.score_obs(pooled.params)[:, :2], expected, atol=1e-5)
    with pytest.raises(ValueError, match="not a single categorical term"):
        res.t_test_pairwise("x")


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_prediction_intervals_cover_the_true_mean(effects):
    rng, multiplier, covered = np.random.default_rng(0), np.linalg.inv(np.eye(12) - 0.5 * W), []
    for _ in range(25):
        terms = DATA["x"].to_numpy().reshape(12, 12) + rng.standard_normal(12)
        mean, y = ((terms + e) @ multiplier.T for e in (0, rng.standard_normal((12, 12))))
        res = quietly(build(sp.SpatialLag, DATA.assign(y=y.ravel()), W, effects=effects).fit)
        lower, upper = res.get_prediction().conf_int().T
        covered.append((lower < mean.ravel()) & (mean.ravel() < upper))
    assert 0.89 < np.mean(covered) < 0.99  # nominally 0.95, from about 300 independent effects


def test_from_formula_takes_statsmodels_arguments():
    shift, panel = 2.0, {"w": W, "entity": "id", "time": "t"}
    for scope in (None, patsy.EvalEnvironment.capture(0)):
        model = sp.SpatialLag.from_formula(
            "y ~ I(x * shift)", DATA, eval_env=scope, **panel, effects="fixed"
        )
        assert_allclose(model.exog[:, 0], DATA["x"] * shift)
    res = sp.SpatialLag.from_formula("y ~ x + z + u", DATA, None, ["u"], **panel).fit()
    assert_allclose(res.predict(DATA), build(sp.SpatialLag, DATA, W, effects=None).fit().predict())
    with pytest.raises(ValueError, match="drop_cols names 'v'"):
        sp.SpatialLag.from_formula("y ~ x", DATA, drop_cols=["v"], **panel)


def test_names_stay_text_in_each_table_of_either_summary():
    exog = DATA[["x", "z"]].set_axis(["<i>_%", "=2*3"], axis=1)
    res = sp.SpatialLag(DATA["y"], exog, w=W, entity=DATA["id"], time=DATA["t"]).fit()
    table, second = res.summary().tables[1], res.summary2()
    assert "<i>" not in table.as_html() + table._repr_html_() + second.as_html()
    assert all(r"\_\%" in text for text in (table.as_latex_tabular(), second.as_latex()))
    assert all("\n'=2*3" in text for text in (table.as_csv(), second.as_csv()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.model.fit(method="bfgs"), "use method='newton'"),
        (lambda res: res.model.fit(callback=print), "callback is not available"),
        (lambda res: res.model.fit(cov_type="HC1"), "allows for heteroskedasticity"),
        (lambda res: res.model.fit(cov_type="HAC"), "driscoll-kraay"),
        (lambda res: res.model.fit(cov_type="bootstrap", cov_kwds={"reps": 10**9}), "limit"),
        (lambda res: res.bootstrap(10**9), "limit of 1,000,000"),
        (lambda res: res.bootstrap(9, n_jobs=10**6), "limit of 4,096"),
        (lambda res: res.test_constancy(reps=10**9), "limit"),
        (lambda res: res.test_residuals(reps=10**9), "limit"),
        (lambda res: res.curves(range(10**10)), "limit of 100,000"),
        (lambda res: sp.compare([res], digits=10**9), "limit of 50"),
        (lambda res: sp.Spline(10**9), "limit of 1,000"),
        (lambda res: sp.Spline("aic", 10**9), "limit of 20"),
        (lambda res: sp.datasets.simulate_dynamic_lag(10**5, 10**5), "limit of 200,000,000"),
        (lambda res: sp.unit_root_test("y", DATA, entity="id", time="t", lags=10**9), "limit"),
        (
            lambda res: build(
                sp.MESS, DATA.iloc[[0] * 20_000].assign(id=range(20_000), t=range(20_000)), W
            ),
            "limit",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_at_once_with_its_reason(call, message):
    with pytest.raises(ValueError, match=message):
        call(build(sp.SpatialLag, DATA, W, **CURVED, smoother=sp.Spline(4)).fit(**QML))
