"""The tests that choose a model allow for errors that persist, each against a slow version."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats

import spatialpanel as sp
from spatialpanel.diagnostics.persistence import SerialErrors
from tests.panels import build, quietly, simulate

N, T = 36, 8
W = sp.Weights.lattice(6, 6).sparse.toarray()
PANEL = {"w": W, "entity": "id", "time": "t"}


def autoregressive(rng, phi, shape=(N, T)):
    cov = linalg.toeplitz(phi ** np.arange(shape[1]))
    return rng.standard_normal(shape) @ linalg.cholesky(cov)


def panel(seed=0, phi=0.8, rho=0.0, effect=1.0):
    rng = np.random.default_rng(seed)
    x, z = (np.linalg.solve(np.eye(N) - 0.6 * W, autoregressive(rng, a)) for a in (0.8, 0.2))
    mean = x + z + effect * rng.standard_normal((N, 1))
    y = np.linalg.solve(np.eye(N) - rho * W, mean + autoregressive(rng, phi))
    ids, times = np.divmod(np.arange(N * T), T)
    return pd.DataFrame({"id": ids, "t": times, "y": y.ravel(), "x": x.ravel(), "z": z.ravel()})


DATA = panel(rho=0.3)


def fit(model=sp.SpatialLag, data=DATA, cov_type="cluster", estimator="ml", **options):
    built = quietly(build, model, data, W, **{"effects": "fixed", **options})
    return quietly(built.fit, estimator=estimator, cov_type=cov_type)


def grid(values):
    return np.asarray(values).reshape(N, T)


def rao_scott(statistic, rows, robust, naive, error_df):
    """The second-order correction of Rao and Scott (1984), from the weights of the chi-squares."""
    weights = linalg.eigvals(rows @ robust @ rows.T, rows @ naive @ rows.T).real
    return stats.f.sf(statistic / weights.sum(), weights.sum() ** 2 / (weights @ weights), error_df)


def covariances(**options):
    return (
        fit(cov_type=one, **options).cov_params().to_numpy() for one in ("cluster", "nonrobust")
    )


def test_the_ratio_is_scaled_by_the_covariance_of_the_dropped_terms():
    test = fit(durbin=True).compare_lr_test(fit())
    classic = fit(durbin=True, cov_type="sandwich").compare_lr_test(fit())
    assert (test.statistic, test.df) == (classic.statistic, 2)
    assert classic.pvalue == pytest.approx(stats.chi2.sf(classic.statistic, 2))
    expected = rao_scott(test.statistic, np.eye(6)[2:4], *covariances(durbin=True), N - 1)
    assert test.pvalue == pytest.approx(expected, rel=1e-6)


def test_the_common_factor_is_scaled_along_its_gradient():
    data = panel(rho=0.1)
    durbin = fit(data=data, durbin=True)
    test, b = durbin.compare_lr_test(fit(sp.SpatialError, data)), durbin.params
    rows = np.array([[b["rho"], 0, 1, 0, b["x"], 0], [0, b["rho"], 0, 1, b["z"], 0]])
    expected = rao_scott(test.statistic, rows, *covariances(data=data, durbin=True), N - 1)
    assert test.pvalue == pytest.approx(expected, rel=1e-6)


def test_one_rho_is_scaled_by_the_variance_of_the_groups_difference():
    options = {"data": DATA.assign(g=np.where(DATA["id"] < 18, "a", "b")), "rho_by": "g"}
    test = fit(**options).compare_lr_test(fit())
    expected = rao_scott(test.statistic, np.array([[0, 0, 1, -1, 0]]), *covariances(**options), 35)
    assert test.pvalue == pytest.approx(expected, rel=1e-6)


def test_a_curve_is_scaled_as_its_columns_would_be():
    data = DATA.assign(u=np.random.default_rng(1).uniform(-1, 1, N).repeat(T))
    cubic = {"formula": "y ~ x", "varying": "0 + z", "by": "u", "smoother": sp.Spline(4)}
    curve = fit(data=data, **cubic).compare_lr_test(fit())
    columns = fit(data=data, formula="y ~ x + z + z:u + z:I(u**2) + z:I(u**3)")
    # Only the curve's fit has a small-sample correction, which moves its covariance a little.
    assert curve.method.split(",")[2] == columns.compare_lr_test(fit()).method.split(",")[2]
    assert curve.pvalue == pytest.approx(columns.compare_lr_test(fit()).pvalue, abs=0.02)


@pytest.mark.parametrize("cov_type", ["cluster", "spatial"])
def test_the_wald_test_stands_in_where_the_ratio_cannot_be_scaled(cov_type):
    lags, bare = fit(dynamic="spacetime", cov_type=cov_type), fit(durbin=True, cov_type=cov_type)
    robust = fit(durbin=True, cov_type=cov_type, estimator="robust")
    bare.remove_data()
    for wide, narrow, text in [
        (lags, fit(dynamic=True), "W.L.y = 0"),
        (bare, fit(), "W.x = 0, W.z = 0"),
        (robust, fit(), "W.x = 0, W.z = 0"),
        (robust, fit(sp.SpatialError), "W.x + rho * x = 0, W.z + rho * z = 0"),
    ]:
        test = wide.compare_lr_test(narrow)
        assert test.pvalue == pytest.approx(float(wide.wald_test(text).pvalue), rel=1e-6)
        assert "Wald" in test.method


def test_a_model_against_itself_has_no_pvalue():
    with pytest.warns(UserWarning, match="nothing to test"):
        test = fit().compare_lr_test(fit())
    assert test.df == 0 and np.isnan(test.pvalue)


def direction_likelihood(errors, times, phi, tau):
    """King's (1980) density of each row over its length, from its full covariance matrix."""
    total = 0.0
    for row in errors:
        seen = ~np.isnan(row)
        cov = phi ** np.abs(times[seen, None] - times[seen]) + tau
        square = row[seen] @ np.linalg.solve(cov, row[seen])
        total -= (np.linalg.slogdet(cov)[1] + seen.sum() * np.log(square)) / 2
    return total


@pytest.mark.parametrize("wide", ["fixed", "random"])
def test_entity_effects_are_tested_against_autoregressive_errors(wide):
    data = panel(phi=0.5, effect=0.6).drop([3, 50, 51]).query("t != 5")
    plain = {"model": sp.SpatialError, "data": data, "spatial": False}
    test = fit(**plain, effects=wide).compare_lr_test(fit(**plain, effects="pooled"))
    errors = data.assign(e=smf.ols("y ~ x + z", data).fit().resid).pivot(index="id", columns="t")[
        "e"
    ]

    def best(bounds):
        def loss(at):
            return -direction_likelihood(errors.to_numpy(), errors.columns.to_numpy(), *at)

        return -optimize.minimize(loss, [0.5, 0], bounds=[(-0.9, 0.99), bounds], tol=1e-12).fun

    expected = stats.chi2.sf(2 * (best((0, 50)) - best((0, 0))), 1) / 2
    assert 1e-6 < expected < 0.4 and test.pvalue == pytest.approx(expected, rel=1e-3)


def test_two_periods_cannot_tell_entity_effects_from_persistence():
    data = DATA[DATA["t"] < 2]
    with pytest.warns(UserWarning, match="fewer than three periods"):
        assert np.isnan(fit(data=data).compare_lr_test(fit(data=data, effects="pooled")).pvalue)


def test_time_effects_have_the_df_of_greenhouse_and_geisser():
    plain = {"model": sp.SpatialError, "spatial": False}
    test = fit(**plain, effects="twoway").compare_lr_test(fit(**plain))
    wide, narrow = (smf.ols("y ~ x + z + C(id)" + more, DATA).fit() for more in ("+C(t)", ""))
    errors = grid(narrow.resid) - grid(narrow.resid).mean(axis=0)
    pairs = [(one, other) for i, one in enumerate(errors) for other in errors[:i]]
    df = sum((a @ a) * (b @ b) for a, b in pairs) / sum((a @ b) ** 2 for a, b in pairs)
    assert 2 < df < 5  # of 7; AR(0.8) errors have 3.3
    assert test.pvalue == pytest.approx(stats.f.sf(wide.compare_f_test(narrow)[0], df, df * 35))


@pytest.mark.parametrize("cov_type", ["sandwich", "spatial"])
@pytest.mark.parametrize(("term", "without"), [("C(t)", "fixed"), ("C(id)", "time")])
def test_written_dummies_are_tested_as_effects_are(term, without, cov_type):
    data = panel(effect=0.8, phi=0.4)
    options, narrow = {"data": data, "cov_type": cov_type}, fit(data=data, effects=without)
    written = fit(formula=f"y ~ x + z + {term}", effects=without, **options)
    expected = fit(effects="twoway", **options).compare_lr_test(narrow)
    assert_allclose(tuple(written.compare_lr_test(narrow)), tuple(expected), rtol=1e-5)


def test_written_entity_dummies_are_tested_as_effects_without_a_bias_correction_too():
    data = panel(effect=0.8, phi=0.4)
    wide, written, narrow = (
        build(sp.SpatialLag, data, W, "y ~ x + z" + term, effects=effects).fit(
            estimator="ml", cov_type="cluster", bias_correction=False
        )
        for term, effects in [("", "fixed"), (" + C(id)", "pooled"), ("", "pooled")]
    )
    assert_allclose(tuple(written.compare_lr_test(narrow)), tuple(wide.compare_lr_test(narrow)))


def test_the_lm_error_test_divides_the_score_by_its_deviation_among_pairs():
    data = panel()
    errors = grid(smf.ols("y ~ x + z + C(id)", data).fit().resid)
    terms = np.triu((W + W.T) * (errors @ errors.T))
    table = sp.lm_tests("y ~ x + z", data, **PANEL, effects="fixed", cov_type="cluster")
    # Clusters sum the pairs by entity before squaring, which adds noise of mean zero.
    by_entity = (terms + terms.T).sum(axis=1) / 2
    variance = np.square(by_entity - by_entity.mean()).sum() + np.square(by_entity).sum()
    variance *= N / (N - 1) * (N * (T - 1) - 1) / (N * (T - 1) - 2)
    assert table.loc["error", "statistic"] == pytest.approx(terms.sum() ** 2 / variance, rel=0.01)
    assert_allclose(table["pvalue"], stats.f.sf(table["statistic"], 1, N - 1))


def test_by_default_only_the_lm_tests_that_allow_a_spatial_term_have_the_spatial_covariance():
    default, cluster, spatial = (
        sp.lm_tests("y ~ x + z", DATA, **PANEL, effects="twoway", cov_type=one)
        for one in (None, "cluster", "spatial")
    )
    assert_allclose(default, pd.concat([cluster.iloc[:2], spatial.iloc[2:]]))
    with pytest.raises(ValueError, match="no bootstrap"):
        sp.lm_tests("y ~ x + z", DATA, **PANEL, cov_type="bootstrap")


def test_robust_lm_statistics_near_the_classic_ones_under_ideal_errors():
    w = sp.Weights.lattice(30, 30).sparse.toarray()
    options = {**PANEL, "w": w, "effects": "fixed"}
    data = simulate(w, 5, rho=0.05, bend=False)
    robust, classic = (
        sp.lm_tests("y ~ x + z", data, **options, cov_type=one)["statistic"]
        for one in ("cluster", "sandwich")
    )
    assert_allclose(robust, classic, rtol=0.2)  # 900 clusters estimate a variance to about 7%


def test_the_table_has_the_single_tests_pvalues_and_the_default_effects():
    table = sp.specification_tests("y ~ x + z", DATA, **PANEL, bsk=True)["pvalue"]
    options = {"cov_type": "spatial", "effects": "twoway"}
    durbin = fit(durbin=True, **options)
    expected = {
        "LM robust lag": sp.lm_tests("y ~ x + z", DATA, **PANEL).loc["robust lag", "pvalue"],
        "LR Durbin vs lag": durbin.compare_lr_test(fit(**options)).pvalue,
        "Wald Durbin vs error": durbin.wald_test("W.x + rho * x = 0, W.z + rho * z = 0").pvalue,
        "Hausman": sp.hausman(
            durbin, fit(durbin=True, effects="random", cov_type="spatial")
        ).pvalue,
        "LR time effects": durbin.compare_lr_test(fit(durbin=True)).pvalue,
    }
    assert_allclose(table[list(expected)], np.array(list(expected.values()), float), rtol=1e-6)
    errors = grid(smf.ols("y ~ x + z", DATA).fit().resid)
    terms = np.triu((W + W.T) * (errors @ errors.T))
    by_pairs = 2 * stats.norm.sf(abs(terms.sum()) / np.linalg.norm(terms))
    assert table["BSK spatial error"] == pytest.approx(by_pairs)


def test_default_effects_leave_a_trend_its_coefficient():
    for function in (sp.lm_tests, sp.specification_tests, sp.model_probabilities):
        default, fixed = (
            quietly(function, "y ~ x + t", DATA, **PANEL, effects=one) for one in (None, "fixed")
        )
        pd.testing.assert_frame_equal(default, fixed)


def test_hausman_refuses_a_lag_of_the_outcome_however_it_is_written():
    fits = [fit(formula="y ~ lag(y) + x", effects=one) for one in ("fixed", "random")]
    with pytest.raises(ValueError, match="dynamic models"):
        sp.hausman(*fits)


@pytest.mark.parametrize("demeaned", [True, False])
def test_the_effective_share_is_that_of_the_errors_true_covariance(demeaned):
    rng = np.random.default_rng(0)
    errors = autoregressive(rng, 0.8, (3000, T)) + rng.standard_normal((3000, 1))
    errors *= rng.lognormal(size=(3000, 1))
    cov = linalg.toeplitz(0.8 ** np.arange(T)) + 1
    basis = linalg.null_space(np.ones((1, T))) if demeaned else np.eye(T)
    values = np.linalg.eigvalsh(basis.T @ cov @ basis)
    serial = SerialErrors(errors, np.ones(errors.shape, bool), np.arange(T))
    expected = values.sum() ** 2 / (values @ values) / len(values)
    assert serial.effective_share(demeaned) == pytest.approx(expected, rel=0.04)  # sampling error


def test_model_probabilities_temper_the_likelihood(monkeypatch):
    monkeypatch.setattr(SerialErrors, "effective_share", lambda self, demeaned: 0.5)
    table = sp.model_probabilities("y ~ x", DATA, **PANEL, effects="fixed")["log_marginal"]["w"]
    y, x = (grid(DATA[name]) - grid(DATA[name]).mean(axis=1, keepdims=True) for name in "yx")
    rows = N * (T - 1) / 2

    def log_marginal(rho):
        """Zellner's, for half of the rows, without the terms that all the models share."""
        filtered = y - rho * W @ y
        explained = np.vdot(x, filtered) ** 2 / np.vdot(x, x) * rows / (1 + rows)
        jacobian = (T - 1) / 2 * np.linalg.slogdet(np.eye(N) - rho * W)[1]
        return jacobian - rows / 2 * np.log(np.vdot(filtered, filtered) - explained)

    points = np.linspace(-0.999, 0.999, 801)
    heights = np.array([log_marginal(rho) for rho in points]) - log_marginal(0)
    expected = np.log(integrate.trapezoid(np.exp(heights), points) / 2)
    assert table["sar"] - table["ols"] == pytest.approx(expected, abs=1e-4)


def test_names_units_and_row_order_change_no_pvalue():
    order = np.random.default_rng(0).permutation(N)
    other = DATA.assign(id=np.argsort(order)[DATA["id"]], y=DATA["y"] * 1e4, x=DATA["x"] / 1e3)
    other, moved = other.sample(frac=1, random_state=0), {**PANEL, "w": W[np.ix_(order, order)]}
    for function, column, options in [
        (sp.specification_tests, "pvalue", {"bsk": True}),
        (sp.model_probabilities, "probability", {}),
    ]:
        one = function("y ~ x + z", DATA, **PANEL, **options)[column]
        assert_allclose(function("y ~ x + z", other, **moved, **options)[column], one, rtol=2e-3)


def test_true_nulls_are_seldom_rejected_where_the_classic_tests_fail():
    rows = []
    for seed in range(40):
        data = panel(seed, effect=0.0)
        for cov_type in (None, "sandwich"):
            options = {"data": data, "cov_type": cov_type, "effects": "twoway"}
            wide = fit(durbin=True, **options)
            pvalues = [
                *sp.lm_tests("y ~ x + z", **options, **PANEL)["pvalue"],
                wide.compare_lr_test(fit(**options)).pvalue,
                wide.compare_lr_test(fit(data=data, durbin=True, effects="time")).pvalue,
            ]
            rows.append(np.array(pvalues) < 0.05)
    default, classic = np.reshape(rows, (40, 2, -1)).mean(axis=0)
    # A 5% test rejects more than 6 of 40 times with a probability of 0.3%.
    assert default.max() <= 6 / 40 and default.mean() < 0.08 < 0.15 < classic.mean()
