"""Published and independently computed fits to real panels.

"spreg" values are from spreg 1.9.0. "dense" values are from a separate program with full
NT x NT matrices, written before this package. Unless said otherwise they are uncorrected.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from docs.replication import air_quality
from spatialpanel.estimators.quantile.regression import check_loss
from tests.panels import PRODUC, QML, quietly

LAG, ERROR = sp.SpatialLag, sp.SpatialError
# The model, its options, the coefficients and spatial parameters, and llf.
PRODUC_ROWS = {
    "lag fixed (spreg)": (LAG, {}, [-0.046582, 0.187433, 0.625090, -0.004482, 0.274689], 1609.7200),
    "lag random (spreg)": (
        LAG,
        {"effects": "random"},
        [1.658149, 0.012945, 0.225554, 0.670811, -0.005797, 0.161615],
        1426.5767,
    ),
    "lag pooled (dense)": (
        LAG,
        {"effects": "pooled"},
        [1.666931, 0.153319, 0.309196, 0.595892, -0.006607, -0.002075],
        827.0420,
    ),
    "lag twoway (dense)": (
        LAG,
        {"effects": "twoway"},
        [-0.034868, 0.159114, 0.687827, -0.003472, 0.196914],
        1659.4869,
    ),
    "lag twoway corrected (dense)": (
        LAG,
        {"effects": "twoway"},
        [-0.035180, 0.158468, 0.682415, -0.003422, 0.209995],
        1502.1783,
    ),
    "durbin (dense)": (
        LAG,
        {"durbin": True},
        [
            -0.012136,
            0.177189,
            0.743247,
            -0.001523,
            -0.058496,
            0.062629,
            -0.410256,
            -0.003641,
            0.493304,
        ],
        1655.0190,
    ),
    "lag and error (dense)": (
        LAG,
        {"spatial_error": True},
        [-0.010350, 0.190578, 0.755237, -0.003061, 0.088576, 0.455312],
        1638.3023,
    ),
    "error fixed (spreg)": (
        ERROR,
        {},
        [0.005144, 0.205303, 0.782254, -0.002232, 0.557401],
        1634.0207,
    ),
    "error random (dense)": (
        ERROR,
        {"effects": "random"},
        [2.386828, 0.042414, 0.241840, 0.742345, -0.003428, 0.538876],
        1491.6589,
    ),
    "error random-spatial (dense)": (
        ERROR,
        {"effects": "random-spatial"},
        [2.324671, 0.044548, 0.246112, 0.742632, -0.003605, 0.526465],
        1491.9116,
    ),
    "mess (dense)": (sp.MESS, {}, [-0.046013, 0.196871, 0.639534, -0.004522, -0.286455], 1606.8014),
}
CAPITAL = "np.log(gsp) ~ np.log(pcap) + np.log(pc)"
KERNEL = {"varying": "np.log(emp)", "by": "unemp", "smoother": sp.LocalLinear(5)}
# All dense: the same, and then the curve of np.log(emp) at three points.
CURVE_ROWS = {
    "lag fixed by year": (
        LAG,
        CAPITAL + " + unemp",
        {**KERNEL, "by": "year", "smoother": sp.LocalLinear(4)},
        [-0.036021, 0.132852, -0.003870, 0.212440],
        1662.2454,
        {1972: 0.701723, 1978: 0.710086, 1984: 0.709337},
    ),
    "lag random kernel": (
        LAG,
        CAPITAL,
        {**KERNEL, "effects": "random"},
        [0.072929, 0.297853, 0.025496],
        1382.9523,
        {4: 0.644673, 7: 0.676387, 10: 0.682613},
    ),
    "mess kernel": (
        sp.MESS,
        CAPITAL,
        KERNEL,
        [-0.055424, 0.196902, -0.282982],
        1613.8266,
        {4: 0.640453, 7: 0.647505, 10: 0.647535},
    ),
    "lag random spline": (
        LAG,
        CAPITAL,
        {**KERNEL, "effects": "random", "varying": "0 + np.log(emp)", "smoother": sp.Spline(5)},
        [1.685718, 0.003237, 0.218733, 0.168805],
        1425.3703,
        {4: 0.676224, 7: 0.674149, 10: 0.671901},
    ),
}


def starts_with(values, expected, atol=1e-5):
    assert_allclose(np.asarray(values)[: len(expected)], expected, rtol=0, atol=atol)


def read(shared, name):
    weights = "ncovr_queen.gal" if name == "ncovr" else f"{name}_w.csv"
    return pd.read_csv(shared / f"{name}.csv"), sp.read_weights(shared / weights)


@pytest.mark.parametrize("row", PRODUC_ROWS)
def test_produc_fits_match(munnell, row):
    model, options, params, llf = PRODUC_ROWS[row]
    data, panel = munnell
    res = model.from_formula(PRODUC, data, **panel, **{"effects": "fixed"} | options).fit(
        bias_correction="corrected" in row, **QML
    )
    starts_with(res.params, params)
    assert res.llf == pytest.approx(llf, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "errors"),
    [  # spreg
        (LAG, [0.025442, 0.023044, 0.029704, 0.000865, 0.023516]),
        (ERROR, [0.025011, 0.023143, 0.027806, 0.001071, 0.033075]),
    ],
)
def test_produc_nonrobust_errors_match(munnell, model, errors):
    data, panel = munnell
    res = model.from_formula(PRODUC, data, **panel, effects="fixed").fit(
        cov_type="nonrobust", bias_correction=False, estimator="ml"
    )
    starts_with(res.bse, errors, 1e-6)


def test_produc_impacts_match(munnell):
    data, panel = munnell
    coefs = LAG.from_formula(PRODUC, data, **panel, effects="fixed").fit(**QML).impacts()["coef"]
    starts_with(
        coefs.xs("direct", level="effect"), [-0.047504, 0.191142, 0.637460, -0.004570]
    )  # dense
    starts_with(coefs.xs("total", level="effect"), [-0.064223, 0.258417, 0.861823, -0.006179])


@pytest.mark.parametrize("row", CURVE_ROWS)
def test_produc_curves_match(munnell, row):
    model, formula, options, params, llf, curve = CURVE_ROWS[row]
    data, panel = munnell
    res = model.from_formula(formula, data, **panel, **{"effects": "fixed"} | options).fit(
        bias_correction=False, **QML
    )
    starts_with(res.params, params)
    assert res.llf == pytest.approx(llf, abs=1e-3)
    table = res.curves(list(curve))["coef"]
    starts_with(table.loc["np.log(emp)"], list(curve.values()))
    if options["by"] == "year":
        starts_with(table.loc["Intercept"], [2.345385, 2.280031, 2.309301])
        assert res.entity_effects.sum() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("missing", "params"),
    [  # dense; the first is corrected
        ("unobserved", [-0.076236, 0.131638, 0.701603, -0.002060, 0.298050]),
        ("absent", [-0.026592, 0.283045, 0.755926, -0.005453, 0.022586]),
    ],
)
def test_produc_with_gaps_matches(munnell, missing, params):
    data, panel = munnell
    kept = data.query(
        "not (state in ['Ohio', 'Texas'] and year < 1975 or state == 'Utah' and year == 1980)"
    )
    with pytest.warns(UserWarning, match="11 of 816 cells"):
        model = LAG.from_formula(PRODUC, kept, **panel, missing=missing, effects="fixed")
    res = model.fit(bias_correction=missing == "unobserved", **QML)
    starts_with(res.params, params)
    assert res.nobs == 805


def test_produc_lagrange_statistics_match(munnell):
    data, panel = munnell
    found = sp.lm_tests(PRODUC, data, **panel, effects="pooled", cov_type="nonrobust")["statistic"]
    error, robust_lag, robust_error = 134.230874, 2.999661, 137.114599  # spreg
    starts_with(found[["error", "robust lag", "robust error"]], [error, robust_lag, robust_error])
    # spreg prints 0.115269 for the lag, because there it squares the trace of W'W + WW where it
    # should multiply it by T. Its other three statistics fix the right value, since the joint test
    # is both lag + robust error and error + robust lag (Anselin and others, 1996).
    assert found["lag"] == pytest.approx(error + robust_lag - robust_error, abs=1e-5)


def test_space_time_errors_on_produc_in_levels_end_on_the_edge(munnell):
    data, panel = munnell
    with pytest.warns(UserWarning, match=r"edge.*\|lambda\| \+ \|phi\| < 1.*Difference the data"):
        res = ERROR.from_formula(PRODUC, data, **panel, serial=True).fit()
    assert res.params["lambda"] + res.params["phi"] == pytest.approx(1, abs=1e-3)
    assert res.bse[["lambda", "phi"]].isna().all() and res.bse.drop(["lambda", "phi"]).gt(0).all()
    assert res.conf_int().loc["phi"].isna().all()
    text = str(res.summary())
    assert (
        text.count("on edge") == 2 and "nan" not in text and "unit root" in " ".join(text.split())
    )
    assert res.t_test("unemp = 0").sd.item() == pytest.approx(res.bse["unemp"])
    assert np.isnan(res.t_test("phi = 0").sd).all()


def test_rice_space_time_fit_matches(shared):
    data, w = read(shared, "rice")
    res = ERROR.from_formula(
        "np.log(goutput) ~ np.log(seed) + np.log(totlabor)",
        data,
        w=w,
        entity="id",
        time="time",
        serial=True,
        varying="0 + np.log(size)",
        by="np.log(urea)",
        smoother=sp.Spline(5),
        effects="fixed",
    ).fit(bias_correction=False, **QML)
    starts_with(res.params, [0.120818, 0.263688, 0.787409, 0.106401, 0.077085])  # dense
    starts_with(res.curves([3, 4, 5])["coef"], [0.539790, 0.474551, 0.385879])
    assert res.llf == pytest.approx(-277.5069, abs=1e-3)


@pytest.mark.parametrize(
    ("corrected", "params", "atol"),
    [
        (False, [-0.114822, -0.020792, 0.869812, -0.276683, 0.302486], 1e-5),  # dense
        (False, [-0.1147, -0.0206, 0.8697, -0.2797, 0.3056], 0.01),  # SDPDmod 0.0.6
        (True, [-0.0864, -0.0217, 0.9288, -0.3031, 0.3109], 0.01),  # SDPDmod 0.0.6
    ],
)
def test_cigar_dynamic_fits_match(shared, corrected, params, atol):
    data, w = read(shared, "cigar")
    formula = "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)"
    model = LAG.from_formula(
        formula, data, w=w, entity="state", time="year", dynamic="spacetime", effects="fixed"
    )
    res = model.fit(bias_correction=corrected, **QML)
    starts_with(res.params, params, atol)
    assert list(res.params.index[2:]) == ["L.np.log(sales)", "W.L.np.log(sales)", "rho", "sigma2"]


def test_air_quality_matches(shared):
    res = air_quality.fit(*air_quality.load(shared))
    dense = [0.171271, -0.096035, -0.064523, -0.077556, 0.077690, 0.063224, 0.177545, 0.648442]
    starts_with(res.params, [*dense, 0.975478, 0.039973, 0.038187, 0.197467], 1e-4)
    assert res.llf == pytest.approx(-5295.6992, abs=1e-3)
    for name in res.params.index[:8]:  # the paper's Table 5
        estimate, error = air_quality.PAPER[name]
        assert res.params[name] == pytest.approx(estimate, abs=6e-4)
        assert res.bse[name] == pytest.approx(error, rel=1 / 3)
    table = res.quantile_coefs([0.25, 0.75])
    starts_with(table["coef"], [-0.06648, -0.01592, -0.04643, 0.0700, 0.0466, 0], 1e-4)  # dense
    assert_allclose(table["se"], [0.103, 0.028, 0.024, 0.216, 0.058, 0.049], rtol=0.12)  # Table 5
    stage = res._results._tables._stage
    both = np.array([table.loc[0.75, "coef"], [0.030, 0.021, 0.014]])  # ours, and the paper's
    ours, papers = check_loss(
        (stage.effects - both @ stage.scale.T) / stage.deviation, np.full(2, 0.75)
    )
    assert ours < papers


@pytest.mark.parametrize(
    ("model", "effects", "params", "errors"),
    [  # spreg
        (LAG, "fixed", [1.101722, -1.854476, 0.236003], [0.123884, 0.338455, 0.013484]),
        (ERROR, "fixed", [1.268724, -2.360105, 0.247178], [0.136281, 0.383713, 0.013476]),
        (LAG, "random", [3.765139, 2.466914, 0.904173, 0.370774], []),
    ],
)
def test_ncovr_fits_match(shared, model, effects, params, errors):
    data, w = read(shared, "ncovr")
    built = model.from_formula(
        "hr ~ rd + ps", data, w=w, entity="fips", time="year", effects=effects
    )
    res = built.fit(cov_type="nonrobust", bias_correction=False)
    starts_with(res.params, params)
    assert_allclose(res.bse[: len(errors)], errors, rtol=0.005)


# The outcome and constant terms, the varying term, the skewed index, the entity and the time.
PANELS = {
    "produc": ("np.log(gsp) ~ np.log(pc)", "np.log(emp)", "pcap", "state", "year"),
    "cigar": ("np.log(sales) ~ np.log(ndi / cpi)", "np.log(price / cpi)", "pop", "state", "year"),
    "aqi": ("AQI ~ WINweek", "TEMweek", "PREweek", "ID", "week"),
    "ncovr": ("hr ~ ps", "rd", "ue", "fips", "year"),
    "rice": ("np.log(goutput) ~ np.log(seed)", "np.log(size)", "phosphate", "id", "time"),
    "insurance": ("np.log(ppcd) ~ rirs", "np.log(rgdp)", "den", "code", "year"),
    "unemp_it": ("unrate ~ partrate", "empgrowth", "popdens", "prov", "year"),
}


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.parametrize(
    ("model", "smoother"),
    [(LAG, None), (sp.MESS, None), (ERROR, None), (LAG, sp.LocalLinear())],
    ids=["lag", "mess", "error", "kernel"],
)
def test_each_real_panel_fits_with_a_curve_in_a_skewed_covariate(shared, name, model, smoother):
    data, w = read(shared, name)
    formula, varying, by, entity, time = PANELS[name]
    built = model.from_formula(
        formula,
        data,
        w=w,
        entity=entity,
        time=time,
        varying=varying,
        by=by,
        smoother=smoother,
        effects="fixed",
    )
    res = quietly(built.fit, **QML)
    assert res.converged and res.nobs == len(data)
    assert np.isfinite(res.bse).all() and np.isfinite(res.curves().to_numpy()).all()
    assert "nan" not in str(res.summary())
