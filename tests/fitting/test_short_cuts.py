"""What large panels do to save time, forced on small ones, against the exact way."""

import numpy as np
import pandas as pd
import pytest

import spatialpanel as sp
from spatialpanel.numerics.factored import FactoredColumns
from spatialpanel.numerics.size_limits import override
from spatialpanel.parts.absorbed import TWO_WAYS, Groups
from spatialpanel.regression.projection import FixedEffects
from spatialpanel.regression.weighted_sweep import WeightedSweep

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def panel(n, t, gaps=0.0, seed=0):
    rng = np.random.default_rng(seed)
    i, period = np.indices((n, t)).reshape(2, -1)
    w = sp.Weights.from_coordinates(rng.random((n, 2)), k=4)
    x, errors = rng.standard_normal((2, n, t))
    errors += 0.5 * rng.standard_normal((n, t)).cumsum(axis=1)
    starts = rng.choice([t - 4, t - 3, t - 1, 99 * t], n, p=[0.3, 0.1, 0.2, 0.4])
    starts[0] = t - 5
    y = np.linalg.solve(np.eye(n) - 0.3 * w.sparse.toarray(), x + errors)
    data = pd.DataFrame({"i": i, "t": period, "x": x.ravel(), "y": y.ravel()}).assign(
        d=period >= starts[i],
        pop=rng.lognormal(size=n)[i] * rng.uniform(0.8, 1.2, n * t),
        trio=i // 3,
        half=i % 2,
    )
    return data[rng.random(n * t) >= gaps], w


def fitted(formula, data, model=sp.PanelRegression, how=None, **options):
    return model.from_formula(formula, data, entity="i", time="t", **options).fit(**how or {})


def assert_close(quick, exact, share=0.01):
    """Within 1% of a standard error is the promise of docs/evidence/large_panels.rst."""
    for name in ("coef", "se"):
        assert (np.abs(quick[name] - exact[name]) <= share * exact["se"] + 1e-12).all()


def table(res):
    return pd.DataFrame({"coef": res.params, "se": res.bse})


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_dense_sweep_is_weighted_least_squares_on_the_dummies(gaps):
    rng, shape = np.random.default_rng(1), (30, 6)
    (entity, period), observed = np.indices(shape), rng.random(shape) >= gaps
    terms = [
        Groups("crossed", entity % 3 * 6 + period, 18),
        Groups("trends", entity % 4, 4, 1.0 * period),
        Groups("scattered", rng.integers(0, 4, shape), 5),
    ]
    weights, values = rng.lognormal(size=shape) * observed, rng.standard_normal((*shape, 2))
    fixed = FixedEffects(observed, [*TWO_WAYS, *terms], weights)
    dummies = np.hstack([term.columns(observed).toarray() for term in fixed.terms])
    roots, rows = np.sqrt(weights).reshape(-1, 1), values.reshape(-1, 2)
    left = rows - dummies @ np.linalg.lstsq(dummies * roots, rows * roots, rcond=None)[0]
    sweep = WeightedSweep(fixed, weights)
    assert fixed.sweep_under(weights) and fixed.count == np.linalg.matrix_rank(dummies)
    np.testing.assert_allclose(sweep.remove(values)[observed], left[observed.ravel()], atol=1e-10)
    with override(dense_sweep_work=0):
        slow = FixedEffects(observed, fixed.terms, weights)
        ratio, effects = (
            WeightedSweep(slow, weights).logdet - slow.logdet,
            slow.group_effects(values),
        )
    assert sweep.logdet - fixed.logdet == pytest.approx(ratio, abs=1e-8)
    np.testing.assert_allclose(fixed.group_effects(values), effects, atol=1e-5)


def test_a_pilot_of_the_entities_changes_no_fit_and_misses_no_collinearity():
    data, _ = panel(400, 8)
    whole = fitted("y ~ x + event(d, cohorts=False)", data)
    with override(pilot_cells=600, held_entries=1_000):
        quick = fitted("y ~ x + event(d, cohorts=False)", data)
        with pytest.raises(ValueError, match="collinear"):
            fitted("y ~ x + I(2 * x + t)", data, effects="twoway")
        assert fitted("y ~ x + I(2 * x + t)", data).model.effects == "fixed"
    assert_close(table(quick), table(whole), 1e-8)


@pytest.mark.parametrize("options", [{}, {"weights": "pop", "absorb": "half:t"}])
def test_even_leverage_gives_the_error_of_the_variance(options):
    data, _ = panel(600, 6, gaps=0.1)
    with override(exact_leverage_entities=0):
        quick = table(fitted("y ~ x", data, **options))
    with sp.exact():
        assert_close(quick, table(fitted("y ~ x", data, **options)))


@pytest.mark.parametrize(
    ("size", "options", "groups"),
    [
        ((900, 8, 0), {"durbin": True}, None),
        ((600, 8, 0.05), {"weights": "pop"}, "trio"),
        ((24, 100, 0.05), {}, None),
        ((24, 100, 0), {"effects": "time"}, "trio"),
    ],
)
def test_an_events_errors_need_only_a_sample_of_the_clusters(size, options, groups):
    (data, w), found = panel(*size), []
    how = {"cov_type": "cluster", "cov_kwds": groups and {"groups": groups}}
    for limit in (0, 10**12):
        with override(exact_event_entries=limit):
            found.append(table(fitted("y ~ x + event(d)", data, how=how, w=w, **options)))
    assert_close(*found)


@pytest.mark.parametrize("rank", [3, 80])
def test_factored_columns_multiply_as_the_whole_ones_do(rank):
    rng = np.random.default_rng(2)
    columns = np.tensordot(rng.normal(size=(90, rank)), rng.normal(size=(rank, 5, 24)), 1)
    columns[:, :, [0, 7]] = rng.normal(size=(90, 5, 2))
    values, coefs = rng.normal(size=(90, 5, 3)), rng.normal(size=(24, 3))
    with override(held_entries=0):
        factored = FactoredColumns(columns, np.delete(np.arange(24), [0, 7]))
    assert len(factored._places) == (22 if rank == 3 else 0)
    np.testing.assert_allclose(factored.mixed(coefs), columns @ coefs, atol=1e-9)
    np.testing.assert_allclose(factored.cross(values), np.einsum("isk,ism->km", columns, values))


@pytest.mark.parametrize(
    "options",
    [
        {"how": {"estimator": "robust"}},
        {"weights": "pop", "rho_by": "t", "durbin": True, "how": {"estimator": "ml"}},
        {"extra_w": True, "how": {"estimator": "ml"}},
        {"extra_w": True, "factors": 1, "effects": "fixed"},
        {"spatial_error": True, "weights": "pop", "how": {"estimator": "ml"}},
    ],
    ids=lambda options: ", ".join(options),
)
def test_series_and_loose_searches_agree_with_the_exact_methods(options):
    data, w = panel(600, 6)
    far = sp.Weights.from_coordinates(np.random.default_rng(5).random((600, 2)), k=4)
    options = options | ({"extra_w": {"far": far}} if "extra_w" in options else {})

    def both():
        res = fitted("y ~ x", data, sp.SpatialLag, w=sp.Weights(w.sparse), **options)
        return pd.concat([table(res), res.impacts()[["coef", "se"]]])

    with override(exact_impact_entities=100):
        quick = both()
    with sp.exact():
        assert_close(quick, both())


def test_the_probes_noise_stays_out_of_a_few_periods_sums():
    data, w = panel(450, 5, gaps=0.05)
    how = {"estimator": "ml", "cov_type": "driscoll-kraay"}

    def found():
        return table(fitted("y ~ x", data, sp.SpatialLag, how, w=w.sparse, effects="time"))

    quick = found()
    with sp.exact():
        assert_close(quick, found())


def test_plain_numbers_are_coded_as_the_formula_engine_codes_them():
    data, _ = panel(600, 20)
    formula = "y ~ np.log(pop) + x + I(x ** 2)"
    large, small = (fitted(formula, one, effects="pooled").model for one in (data, data[:200]))
    assert large.exog_names == small.exog_names
    np.testing.assert_array_equal(large.exog[:200], small.exog)
    with pytest.raises(ValueError, match="read-only"):
        large.exog[0] = 0
