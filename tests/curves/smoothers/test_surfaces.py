"""Surfaces against a dense mixed model, and what users rely on them for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import spatialpanel as sp
from tests.combinations.calls import reloaded
from tests.panels import QML, as_fitted, build, quietly, random_weights

N, T = 40, 10
W = random_weights(N)
POINTS = np.random.default_rng(0).random((N, 2))
TRUTH = 1 + np.sin(3 * POINTS[:, 0]) * POINTS[:, 1]
MAP = {"formula": "y ~ x", "varying": "0 + z", "by": ("east", "north")}


def panel(seed=0, truth=TRUTH):
    rng = np.random.default_rng(seed)
    x, z, errors = rng.standard_normal((3, T, N))
    inputs = x + truth * z + 0.5 * errors + rng.standard_normal(N)
    y = np.linalg.solve(np.eye(N) - 0.4 * W, inputs.T).T
    t, entity = np.divmod(np.arange(N * T), N)
    columns = {"y": y.ravel(), "x": x.ravel(), "z": z.ravel()}
    east, north = POINTS[entity].T
    return pd.DataFrame({"id": entity, "t": t, **columns, "east": east, "north": north})


DATA = panel()


def fit(data=DATA, model=sp.SpatialLag, how=None, **options):
    return quietly(build(model, data, W, **{**MAP, **options}).fit, **QML | (how or {}))


def test_the_fit_is_kriging_at_the_joint_maximum_of_the_dense_restricted_likelihood(monkeypatch):
    monkeypatch.setattr("spatialpanel.estimators.base.SMALL_PANEL", 0)
    apart = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)
    reach = 3**0.5 * apart / (apart.max() / 3)
    kernel, entity = (1 + reach) * np.exp(-reach), np.tile(np.eye(N), (T, 1))
    loaded, fixed = entity * DATA[["z"]].to_numpy(), np.c_[DATA["z"], DATA["x"], entity]

    def solve(point):
        y = np.kron(np.eye(T), np.eye(N) - point[0] * W) @ DATA["y"]
        prior = np.exp(point[1]) * kernel
        inverse = np.linalg.inv(np.eye(N * T) + loaded @ prior @ loaded.T)
        normal = fixed.T @ inverse @ fixed
        coefs = np.linalg.solve(normal, fixed.T @ inverse @ y)
        left = inverse @ (y - fixed @ coefs)
        sizes = np.linalg.slogdet(normal)[1] - np.linalg.slogdet(inverse)[1]
        jacobian = (T - 1) * np.linalg.slogdet(np.eye(N) - point[0] * W)[1]
        loss = (sizes + (N * T - N - 2) * np.log(y @ left)) / 2 - jacobian
        return loss, coefs[0] + prior @ loaded.T @ left

    best = optimize.minimize(lambda at: solve(at)[0], [0.4, -1], method="Nelder-Mead").x
    res = fit()
    assert res.params["rho"] == pytest.approx(best[0], abs=2e-4)
    assert_allclose(res.surfaces().loc["z", "coef"], solve(best)[1], atol=1e-3)


@pytest.mark.parametrize("cov_type", ["sandwich", "cluster"])
def test_the_bands_cover(cov_type):
    """The quick version of docs/replication/surfaces.py."""
    inside = []
    for seed in range(15):
        res = fit(panel(seed), how={"cov_type": cov_type})
        tables = [res.surfaces(band=band) for band in ("pointwise", "simultaneous")]
        inside.append([one["lower"].le(TRUTH) & one["upper"].ge(TRUTH) for one in tables])
    assert np.array(inside)[:, 0].mean() > 0.92
    assert np.array(inside)[:, 1].all(axis=1).sum() >= 13


def test_a_flat_surface_is_told_from_one_that_varies():
    flat = fit(panel(truth=1.0))
    assert quietly(flat.curve_summary).loc["z", "p_constant"] > 0.05
    assert quietly(fit().curve_summary).loc["z", "p_constant"] < 1e-6
    assert quietly(fit().test_constancy, reps=19, rng=0).pvalue == pytest.approx(1 / 20)


def test_a_map_may_be_turned_moved_and_scaled():
    east, north = DATA["east"], DATA["north"]
    turned = DATA.assign(east=5e3 * (east + north) + 1e6, north=5e3 * (east - north))
    assert_allclose(fit(turned).surfaces(), fit().surfaces(), rtol=1e-3, atol=1e-4)


def test_longitudes_wrap_around_the_globe():
    data = DATA.assign(lon=20 * DATA["east"], lat=50 + 20 * DATA["north"])
    across = data.assign(lon=(data["lon"] + 350) % 360 - 180)
    found, expected = (fit(one, by=("lon", "lat")).surfaces()["coef"] for one in (across, data))
    assert across["lon"].max() - across["lon"].min() > 350
    assert_allclose(found, expected, atol=1e-4)


def test_two_covariates_keep_their_own_units():
    data = DATA.assign(a=DATA["east"] + DATA["x"] / 10, b=DATA["north"])
    found, expected = (
        fit(one, by=("a", "b")).surfaces() for one in (data.assign(a=1e4 * data["a"]), data)
    )
    assert found.index.names == ["term", "entity", "period"]
    assert_allclose(found["coef"], expected["coef"], atol=1e-4)


def test_a_trend_over_space_and_time_takes_up_a_false_spillover():
    rng = np.random.default_rng(1)
    trend = 3 * np.sin(3 * DATA["east"] + DATA["t"] / 2)
    data = DATA.assign(y=DATA["x"] + trend + 0.5 * rng.standard_normal(N * T))
    assert fit(data, varying=None, by=None).params["rho"] > 0.5
    assert abs(fit(data, varying="1", by=("east", "north", "t")).params["rho"]) < 0.15


def test_impacts_by_entity_are_those_of_the_dense_multiplier():
    res = as_fitted(fit(varying="0 + z", durbin="z"))
    own, lagged = (res.surfaces().loc[name, "coef"].to_numpy() for name in ("z", "W.z"))
    moves = np.linalg.solve(np.eye(N) - res.params["rho"] * W, np.diag(own) + lagged[:, None] * W)
    found = res.impacts(varying=True, by="entity").loc["z", "coef"]
    assert_allclose(found["direct"], np.diag(moves), atol=1e-6)
    assert_allclose(found["direct"] + found["received"], moves.sum(axis=1), atol=1e-6)


def test_new_places_and_saved_files_give_the_same_surface():
    res = fit()
    places = pd.DataFrame(POINTS, columns=["east", "north"])
    for one in (res, reloaded(res), reloaded(res, remove_data=True)):
        assert_allclose(one.surfaces(places), res.surfaces(), atol=1e-8)
    between = res.surfaces(pd.DataFrame({"east": [0.5], "north": [0.5]})).iloc[0]
    assert between["lower"] < 1 + np.sin(1.5) / 2 < between["upper"]


def test_the_bootstrap_agrees_with_the_analytic_errors():
    res = fit()
    drawn = res.bootstrap(40, rng=0, progress=False)
    assert 0.6 < (drawn.surfaces()["se"] / res.surfaces()["se"]).mean() < 1.3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"smoother": sp.Spline(4)}, "PenalizedSpline"),
        ({"smoother": sp.LocalLinear(1)}, "PenalizedSpline"),
        ({"smoother": sp.Threshold()}, "PenalizedSpline"),
        ({"by": ("east", "east")}, "east"),
        ({"by": ("east", "north", "x", "t")}, "three"),
        ({"formula": "y ~ x", "varying": "1"}, "absorb"),
    ],
)
def test_what_has_no_sound_estimator_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(**options)


def test_bad_places_are_refused():
    with pytest.raises(ValueError, match="missing or infinite"):
        fit().surfaces(pd.DataFrame({"east": [np.nan], "north": [0.5]}))
    with pytest.raises(ValueError, match="no surfaces"):
        fit(by="east").surfaces()
