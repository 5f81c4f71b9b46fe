"""Every estimator against the literal version in tests/dense.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import spatialpanel as sp
from spatialpanel.inference.resampling import Innovations
from tests.dense import Dense, local_weights, spline_basis
from tests.panels import QML, build, quietly, random_weights, simulate

N, T = 14, 6
EFFECTS = ["fixed", "time", "twoway", "random", "pooled"]
# For each kind: the class, its options, the dense version's options, and the truth.
KINDS = {
    "lag": (sp.SpatialLag, {}, {}, {"rho": 0.4}),
    "mess": (sp.MESS, {}, {"outcome": "exponential"}, {"alpha": -0.5}),
    "error": (sp.SpatialError, {}, {"outcome": None, "spatial": True}, {"lam": 0.4}),
    "both": (sp.SpatialLag, {"spatial_error": True}, {"spatial": True}, {"rho": 0.3, "lam": 0.3}),
    "space-time": (
        sp.SpatialError,
        {"serial": True},
        {"outcome": None, "spatial": True, "serial": True},
        {"lam": 0.3, "phi": 0.2},
    ),
    "serial": (
        sp.SpatialError,
        {"serial": True, "spatial": False},
        {"outcome": None, "serial": True},
        {"phi": 0.3},
    ),
    "lag, serial": (sp.SpatialLag, {"serial": True}, {"serial": True}, {"rho": 0.3, "phi": 0.3}),
    "lag, space-time": (
        sp.SpatialLag,
        {"serial": True, "spatial_error": True},
        {"serial": True, "spatial": True},
        {"rho": 0.3, "lam": 0.3, "phi": 0.2},
    ),
    "plain": (sp.SpatialError, {"spatial": False}, {"outcome": None}, {}),
    "dynamic": (sp.SpatialLag, {"dynamic": "spacetime"}, {"lags": 2}, {"rho": 0.3, "gamma": 0.3}),
    "two lags": (
        sp.SpatialLag,
        {"dynamic": "spacetime", "lags": 2},
        {"lags": 2, "order": 2},
        {"rho": 0.3, "gamma": 0.3},
    ),
}


def cases():
    for kind in KINDS:
        for effects in EFFECTS + ["random-spatial"] * (kind == "error"):
            static = kind not in ("dynamic", "two lags")
            # A corrected dynamic estimate is not a maximum; it has its own tests.
            base = {"kind": kind, "effects": effects, "corrected": static}
            variants = [
                {},
                {"df": 5, "weights": "asymmetric"},
                {"weights": "changing", "durbin": True},
            ]
            if effects in ("fixed", "twoway"):
                variants += [{"corrected": False, "weights": "raw"}, {"weights": "raw"}]
            if static:
                variants += [{"width": 0.9}, {"missing": "absent"}]
            if static and kind != "mess":
                variants += [{"missing": "unobserved", "durbin": effects == "fixed"}]
            if kind in ("lag", "error") and effects in ("fixed", "twoway"):
                variants += [
                    {"missing": "unobserved", "width": 1.2},
                    {"missing": "unobserved", "corrected": False},
                ]
            for variant in variants:
                case = {**base, **variant}
                yield pytest.param(
                    case,
                    id="-".join(f"{k}={v}" if k in variant else str(v) for k, v in case.items()),
                )


def pair(kind, effects, corrected=True, weights="symmetric", cov_type="nonrobust", **variant):
    model, options, dense_options, truth = KINDS[kind]
    changing = [random_weights(N, period // 2) for period in range(T)]
    w = changing if weights == "changing" else random_weights(N, kind=weights)
    curved = "df" in variant or "width" in variant
    data = simulate(
        w, T, seed=3, effect=float(effects not in ("pooled", "time")), bend=curved, **truth
    )
    if "missing" in variant:
        data = data.drop([1, 17, 18, 40, 71])
    options = {**options, **{k: variant[k] for k in ("missing", "durbin") if k in variant}}
    if curved:
        smoother = sp.Spline(variant["df"]) if "df" in variant else sp.LocalLinear(variant["width"])
        options.update(formula="y ~ x", varying="z", by="u", smoother=smoother)
    built = quietly(build, model, data, w, effects=effects, **options)
    res = built.fit(bias_correction=corrected, cov_type=cov_type, estimator="ml")
    return res, Dense(data, w, effects=effects, corrected=corrected, **dense_options, **variant)


@pytest.mark.parametrize("case", list(cases()))
def test_fit_is_the_dense_maximum_with_the_dense_sandwich(case):
    res, dense = pair(**case, cov_type="sandwich")
    params, se = res.params.to_numpy(), res.bse.to_numpy()
    live = res._state.live
    peak = live.estimator.to_params(live.estimator.maximum.psi)[0]
    # Only the variances leave the maximum, where they count the curves' degrees of freedom.
    moved = res.params.index.str.startswith("sigma2") & (res.smoother is not None)
    assert_allclose(params[~moved], peak[~moved])
    assert res.llf == pytest.approx(dense.loglike(peak), abs=1e-6)
    assert res.model.loglike(peak) == pytest.approx(res.llf, abs=1e-7)
    slopes = [
        dense.loglike(peak + m, peak) - dense.loglike(peak - m, peak) for m in np.diag(se) / 1e3
    ]
    assert_allclose(np.array(slopes) * 500, 0, atol=2e-4)  # in standard errors

    skew, kurtosis = Innovations(live.scores.fit).cumulants()
    expected = dense.sandwich(params, skew.repeat(N), kurtosis.repeat(N))
    assert_allclose(res.cov_params() / np.outer(se, se), expected / np.outer(se, se), atol=1e-4)


@pytest.mark.parametrize("case", list(cases()))
def test_score_and_hessian_are_the_numerical_derivatives(case):
    res, _ = pair(**case)
    model, se = res.model, res.bse.to_numpy()
    point = res.params.to_numpy() + 0.1 * se * (-1) ** np.arange(len(se))
    score = approx_fprime(point, model.loglike, 1e-3 * se, centered=True)
    assert_allclose(model.score(point) * se, score * se, atol=1e-5)
    hessian = approx_fprime(point, model.score, 1e-3 * se, centered=True)
    assert_allclose(
        model.hessian(point) * np.outer(se, se), hessian * np.outer(se, se), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("dynamic", [False, True])
def test_location_scale_fit_is_the_dense_maximum(dynamic):
    w = random_weights(30)
    data = simulate(w, 11, rho=0.3, gamma=0.3 * dynamic, bend=False, effect=0)
    data["y"] += (1 + 2 * data["s"]) * np.tile(np.random.default_rng(5).standard_normal(30), 11)
    res = build(sp.SpatialQuantile, data, w, scale="s", dynamic=dynamic).fit(
        cov_type="nonrobust", estimator="ml"
    )
    dense = Dense(data, w, effects="random", lags=int(dynamic), scale=True)
    params, se = res.params.to_numpy(), res.bse.to_numpy()
    assert res.llf == pytest.approx(dense.loglike(params), abs=1e-6)
    assert_allclose(
        approx_fprime(params, dense.loglike, 1e-3 * se, centered=True) * se, 0, atol=1e-4
    )
    assert_allclose(se, np.sqrt(np.diag(dense.sandwich(params))), rtol=1e-4)
    point = params + 0.1 * se
    assert_allclose(
        res.model.score(point),
        approx_fprime(point, dense.loglike, 1e-3 * se, centered=True),
        rtol=1e-4,
    )
    hessian = approx_fprime(point, res.model.score, 1e-3 * se, centered=True)
    assert_allclose(
        res.model.hessian(point) * np.outer(se, se),
        hessian * np.outer(se, se),
        rtol=1e-4,
        atol=1e-4,
    )


@pytest.mark.parametrize("kind", ["lag", "error", "space-time"])
@pytest.mark.parametrize("effects", ["fixed", "twoway", "random"])
def test_spline_curves_and_errors_are_those_of_dense_least_squares(kind, effects):
    res, dense = pair(kind, effects, df=5)
    params, at = res.params.to_numpy(), np.array([-0.7, 0.1, 0.8])
    variances = dense.split(params)[2]
    centred = [
        block - block.mean(axis=1, keepdims=True)
        for block in np.hsplit(dense.absorbed, [N])
        if block.size
    ]
    design = np.hstack([dense.basis, *centred])  # so that the effects sum to zero
    inverse = np.linalg.inv(dense.covariance(variances))
    solver = (np.linalg.pinv(design.T @ inverse @ design, 1e-11) @ design.T @ inverse)[:10]
    weights = np.kron(np.eye(2), spline_basis(dense.u, 5, at)) @ solver
    table = res.curves(at)
    assert_allclose(table["coef"], weights @ dense.residual(params), atol=1e-7)
    # The dense version carries the error of rho through W y, and the package through its mean.
    rtol = 0.01 if kind == "lag" else 1e-5
    assert_allclose(table["se"], dense_curve_errors(dense, params, weights), rtol=rtol)


def dense_curve_errors(dense, params, weights):
    """The errors of weights @ residual, allowing for those of the parameters."""
    loadings, forms, information, _ = dense.linearised(params)
    b, _, variances = dense.split(params)
    columns = np.zeros((len(dense.x), len(params)))
    columns[:, : len(b)] = dense.x
    if dense.outcome:
        columns[:, len(b)] = dense.big @ dense.y
    carried = weights @ columns @ np.linalg.inv(information)
    linear = weights @ dense.root(variances) - carried @ loadings.T
    quadratic = np.einsum("ma,aij->mij", carried, forms)
    return np.sqrt((linear**2).sum(axis=1) + 2 * (quadratic**2).sum(axis=(1, 2)))


@pytest.mark.parametrize("kind", ["lag", "error"])
@pytest.mark.parametrize("effects", ["fixed", "random", "pooled"])
def test_kernel_curves_and_bands_are_those_of_the_dense_smoother(kind, effects):
    res, dense = pair(kind, effects, width=0.9)
    params, at = res.params.to_numpy(), np.array([-0.7, 0.1, 0.8])
    identity = np.eye(N * T)
    dummies = dense.absorbed - dense.absorbed.sum(axis=1, keepdims=True) / N
    rough = identity - dense.smoother
    without_effects = identity - dummies @ np.linalg.pinv(rough @ dummies, 1e-9) @ rough
    local = np.stack([local_weights(dense.varying, dense.u, u, 0.9) for u in at], axis=1).reshape(
        6, -1
    )
    twiced = local @ (identity + rough) @ without_effects
    table = res.curves(at)
    assert_allclose(table["coef"], local @ without_effects @ dense.residual(params), atol=1e-8)
    assert_allclose(
        (table["lower"] + table["upper"]) / 2, twiced @ dense.residual(params), atol=1e-8
    )
    assert_allclose(table["se"], dense_curve_errors(dense, params, twiced), rtol=1e-5)
    n_params = len(params) + np.trace(dense.smoother) - (effects == "fixed")
    assert res.aic == pytest.approx(-2 * res.llf + 2 * n_params)
    assert res.bic == pytest.approx(-2 * res.llf + np.log(N * T) * n_params)


@pytest.mark.parametrize("kind", ["lag", "error", "both"])
@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_cluster_covariance_counts_each_pair_of_entities_once(kind, effects):
    res, dense = pair(kind, effects, cov_type="cluster")
    loadings, forms, information, e = dense.linearised(res.params.to_numpy())
    member = np.tile(np.eye(N), (len(e) // N, 1))
    blocks = np.einsum(
        "ig,aij,jh->agh", member * e[:, None], forms, member * e[:, None], optimize=True
    )
    pairs = blocks.sum(axis=2) - np.einsum("agg->ag", blocks)
    terms = (loadings.T * e) @ member + blocks.sum(axis=2) - np.einsum("aii->ai", forms) @ member
    terms -= terms.mean(axis=1, keepdims=True)
    rank = N * T - N * (effects == "fixed")
    meat = (
        (terms @ terms.T + pairs @ pairs.T) * N / (N - 1) * (rank - 1) / (rank - dense.x.shape[1])
    )
    bread = np.linalg.inv(information)
    assert_allclose(res.bse, np.sqrt(np.diag(bread @ meat @ bread)), rtol=1e-5)


@pytest.mark.parametrize("effects", ["fixed", "twoway"])
@pytest.mark.parametrize("weights", ["symmetric", "changing"])
def test_dynamic_correction_adds_the_inverse_information_times_the_dense_bias(effects, weights):
    t = 12
    w = (
        [random_weights(N, period // 4) for period in range(t + 1)]
        if weights == "changing"
        else random_weights(N)
    )
    data = simulate(w, t + 1, rho=0.3, gamma=0.3, delta=-0.1, bend=False)
    res = build(sp.SpatialLag, data, w, effects=effects, dynamic="spacetime").fit(**QML)
    dense = Dense(data, w, effects=effects, lags=2)
    live = res._state.live
    peak = live.estimator.maximum.psi
    assert_allclose(approx_fprime(peak, dense.loglike, 1e-5, centered=True), 0, atol=1e-3)
    gamma, delta, rho = peak[2:5]
    centre = np.eye(N) - (effects == "twoway") / N
    if weights == "changing":
        shift = np.eye(N * t, k=-N)
        response = np.linalg.inv(dense.filter(rho) - gamma * shift - delta * shift @ dense.big)
        parts = [
            shift @ response,
            shift @ dense.big @ response,
            dense.big @ response - dense.feedback(rho, None),
        ]
        bias = [np.trace(np.kron(np.ones((t, t)) / t, centre) @ part) for part in parts]
    else:  # Yu, de Jong and Lee (2008), equation 18
        inverse = np.linalg.inv(np.eye(N) - rho * w)
        step = inverse @ (gamma * np.eye(N) + delta * w)
        total, g = np.linalg.solve(np.eye(N) - step, inverse), w @ inverse
        bias = [
            np.trace(centre @ m)
            for m in (total, w @ total, gamma * g @ total + delta * g @ w @ total)
        ]
    expected = peak + np.linalg.solve(dense.linearised(peak)[2], [0, 0, *bias, 0])
    assert_allclose(res.params, expected, atol=1e-7)
    assert res.llf == pytest.approx(dense.loglike(peak))
