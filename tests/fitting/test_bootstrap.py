import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import spatialpanel as sp
from spatialpanel.estimators.qml.concentrated import Likelihood
from spatialpanel.inference import parallel
from spatialpanel.inference.resampling import Innovations
from tests.panels import CURVED, build, random_weights, simulate, small_fit

MODELS = {
    "lag": {"model": sp.SpatialLag, **CURVED},
    "kernel": {
        "model": sp.SpatialLag,
        **CURVED,
        "smoother": sp.LocalLinear(0.6),
        "effects": "random",
    },
    "mess": {"model": sp.MESS, **CURVED, "effects": "twoway"},
    "error": {"model": sp.SpatialError, **CURVED, "effects": "random", "truth": {"lam": 0.4}},
    "space-time": {
        "model": sp.SpatialError,
        **CURVED,
        "serial": True,
        "truth": {"lam": 0.3, "phi": 0.3},
    },
    "dynamic": {
        "model": sp.SpatialLag,
        **CURVED,
        "dynamic": True,
        "truth": {"rho": 0.3, "gamma": 0.3},
    },
    "quantile": {"model": sp.SpatialQuantile, **CURVED, "truth": {"rho": 0.3, "gamma": 0.3}},
}
RES = small_fit(**CURVED)[0]


@pytest.mark.parametrize("method", ["residual", "wild", "entity"])
@pytest.mark.parametrize("name", MODELS)
def test_draws_centre_on_the_estimate_with_the_sandwichs_spread(name, method):
    res = small_fit(n=40, t=12, **MODELS[name])[0]
    drawn = res.bootstrap(100, method, rng=0)
    assert drawn.params.equals(res.params) and drawn.cov_type == "bootstrap"
    assert (abs(drawn.bootstrap_params.mean() - res.params) < 0.75 * res.bse).all()
    # 100 draws leave an error of 7%. Resampling only 40 entities' histories adds to it.
    assert_allclose(drawn.bse, res.bse, rtol=0.35 if method == "entity" else 0.25)
    grid = [-0.5, 0.5]
    assert_allclose(drawn.curves(grid)["coef"], res.curves(grid)["coef"])
    assert_allclose(drawn.curves(grid)["se"], res.curves(grid)["se"], rtol=0.25)
    assert_allclose(drawn.impacts()["se"], res.impacts()["se"], rtol=0.25)
    assert_allclose(drawn.impact_curves(grid)["se"], res.impact_curves(grid)["se"], rtol=0.25)


def test_errors_and_intervals_are_those_of_the_draws():
    drawn = RES.bootstrap(79, rng=1)
    assert_allclose(drawn.bse, drawn.bootstrap_params.std())
    # With 79 draws the 2.5% point is the second smallest.
    assert_allclose(drawn.conf_int(), np.sort(drawn.bootstrap_params, axis=0)[[1, -2]].T)
    assert RES.bootstrap_params is None and RES.cov_type == "sandwich"
    keywords = {"reps": 79, "rng": 1, "cov_type": "sandwich"}
    fitted = RES.model.fit(cov_type="bootstrap", cov_kwds=keywords, estimator="ml")
    assert_frame_equal(fitted.bootstrap_params, drawn.bootstrap_params)


@pytest.mark.parametrize("name", ["kernel", "space-time", "dynamic"])
def test_one_seed_gives_the_same_numbers_for_any_number_of_workers(name):
    res = small_fit(t=10, **MODELS[name])[0]
    alone, shared = (res.bootstrap(20, "entity", rng=5, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_frame_equal(alone.bootstrap_params, shared.bootstrap_params, check_exact=True)
    assert_frame_equal(alone.curves(), shared.curves(), check_exact=True)
    assert not alone.bootstrap_params.equals(res.bootstrap(20, "entity", rng=6).bootstrap_params)


def test_sparse_factorisations_reach_the_workers():
    w = random_weights(230)
    res = build(sp.SpatialLag, simulate(w, 3, rho=0.4), w, effects="twoway").fit()
    alone, shared = (res.bootstrap(8, rng=5, n_jobs=n_jobs).bootstrap_params for n_jobs in (1, 2))
    assert_frame_equal(alone, shared, check_exact=True)


class Counted:
    """A job that reports how often this process has unpacked it."""

    unpacked = 0

    def __init__(self):
        self.data = np.zeros(50_000)

    def __setstate__(self, state):
        self.__dict__.update(state)
        Counted.unpacked += 1

    def __call__(self, rng):
        return Counted.unpacked


def test_a_dask_cluster_gives_the_same_numbers_and_gets_the_data_once():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            drawn = RES.bootstrap(40, rng=2, n_jobs=-1)
        log = client.run(lambda dask_worker: dask_worker.state.executed_count)
        moved = client.run(lambda dask_worker: dask_worker.transfer_incoming_log)
    assert_frame_equal(
        drawn.bootstrap_params, RES.bootstrap(40, rng=2).bootstrap_params, check_exact=True
    )
    assert sum(log.values()) > 2
    for transfers in moved.values():
        assert sum(key.startswith("ndarray") for entry in transfers for key in entry["keys"]) <= 1


def test_a_worker_unpacks_the_job_once_for_all_its_batches():
    with joblib.parallel_config(backend="threading"):
        assert max(parallel.run_draws(Counted(), 200, 0, 2, False)) <= 2


def test_failed_draws_are_counted_and_reported(monkeypatch):
    calls, maximise = iter(range(100)), Likelihood.maximise

    def failing(self, *args):
        if next(calls) % 10 == 0:
            raise np.linalg.LinAlgError
        return maximise(self, *args)

    monkeypatch.setattr(Likelihood, "maximise", failing)
    with pytest.warns(UserWarning, match="3 of 30 bootstrap draws failed"):
        drawn = RES.bootstrap(30, rng=0)
    assert drawn.bootstrap_failures == 3 and len(drawn.bootstrap_params) == 27
    assert "27 draws (3 more failed)" in str(drawn.summary())


@pytest.mark.parametrize(
    ("options", "message"), [({"method": "pairs"}, "method='pairs'"), ({"reps": 1}, "reps must be")]
)
def test_bad_bootstrap_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        RES.bootstrap(**options)


def test_residual_moments_recover_those_of_the_errors_in_a_short_panel():
    sim = sp.datasets.simulate_random_effects_lag(22_500, 4, errors="skewed", rng=0)
    model = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options, smoother=sp.Spline(9))
    live = model._live()
    skew, kurtosis = Innovations(live.scores.fit).cumulants()
    assert_allclose(skew, np.sqrt(8 / 3), rtol=0.07)  # a chi-squared with three df
    assert_allclose(kurtosis, 4, rtol=0.2)
