"""Marginal impacts of smooth terms equal their derivatives, worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats  # noqa: F401

import spatialpanel as sp
from tests.panels import QML, build, quietly, random_weights, simulate

N, T = 20, 8
W = random_weights(N, kind="asymmetric")
RNG = np.random.default_rng(0)
DATA = simulate(W, T, rho=0.4).assign(
    amount=np.exp(RNG.normal(10, 4, N * T)),
    count=np.exp(RNG.normal(15, 3, N * T)).round() * (RNG.random(N * T) > 0.2),
    share=RNG.random(N * T) ** 6,
    stamp=1e9 + RNG.normal(size=N * T),
)


def fit(formula, data=DATA, **options):
    return build(sp.SpatialLag, data, W, formula, eval_env=1, **options).fit(**QML)


def total_of(res, slopes):
    reach = np.linalg.inv(np.eye(N) - res.params["rho"] * W).sum(axis=0)
    return np.mean(reach[DATA["id"]] * slopes)


@pytest.mark.parametrize(
    ("term", "name", "slope"),
    [
        ("np.log(amount)", "amount", lambda v: 1 / v),
        ("np.sqrt(amount)", "amount", lambda v: 0.5 / v**0.5),
        ("np.log1p(count)", "count", lambda v: 1 / (1 + v)),
        ("np.log(count + 0.01)", "count", lambda v: 1 / (0.01 + v)),
        ("np.arcsinh(count)", "count", lambda v: (1 + v**2) ** -0.5),
        ("np.log(share / (1 - share))", "share", lambda v: 1 / (v * (1 - v))),
        ("I((stamp - 1e9) ** 3)", "stamp", lambda v: 3 * (v - 1e9) ** 2),
        ("I((x - x.mean()) ** 3)", "x", lambda v: 3 * (v - v.mean()) ** 2),
        ("I(x / np.max(x))", "x", lambda v: 0 * v + 1 / v.max()),
        ("I((x - x.min()) / (x.max() - x.min()))", "x", lambda v: 0 * v + 1 / np.ptp(v)),
    ],
)
def test_a_terms_slope_is_its_derivative(term, name, slope):
    res, values = fit(f"y ~ {term}"), DATA[name].to_numpy()
    for log in (False, True)[: 1 + (values.min() > 0 and name != "stamp")]:
        found = res.marginal_impacts(name, log=log).loc[(name, "total"), "coef"]
        wanted = total_of(res, res.params.iloc[0] * slope(values) * (values if log else 1))
        assert found == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("inner", ["x", "np.log(amount)", "x * z"])
def test_a_spline_has_its_cubics_slopes_up_to_its_ends(inner):
    name = "amount" if "amount" in inner else "x"
    cubic = fit("y ~ " + " + ".join(f"I(({inner}) ** {k})" for k in (1, 2, 3)))
    found = fit(f"y ~ bs({inner}, df=3)").marginal_impacts(name)
    assert_allclose(found, cubic.marginal_impacts(name), rtol=1e-3)


def test_rows_outside_the_fit_do_not_count():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 30))
    wild = data.assign(amount=data["amount"].mask(DATA.index == 30, -1.0))
    found, right = (quietly(fit, "y ~ np.log(amount)", one) for one in (wild, data.dropna()))
    assert_allclose(found.marginal_impacts(), right.marginal_impacts(), rtol=1e-6)


def test_what_has_no_derivative_of_its_own_is_refused():
    with pytest.raises(ValueError, match="infinitely steep"):
        fit("y ~ np.sqrt(count)").marginal_impacts()
    res = quietly(fit, "y ~ z + stats.zscore(x)")
    with pytest.raises(ValueError, match="each row depends on the others"):
        res.marginal_impacts("x")
    assert_allclose(res.marginal_impacts("z"), res.impacts().loc[["z"]], rtol=1e-6)


def test_a_boolean_of_any_type_can_be_held():
    found, right = (
        fit("y ~ x * d", DATA.assign(d=(DATA["u"] > 0).astype(kind))).marginal_impacts(
            "x", at={"d": 1}
        )
        for kind in ("boolean", float)
    )
    assert_allclose(found, right)
