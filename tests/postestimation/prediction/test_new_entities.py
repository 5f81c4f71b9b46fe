"""Predictions for entities that the fit did not see."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import build, random_weights, simulate

W = sp.Weights(random_weights(30), ids=range(30))
DATA = simulate(W.sparse.toarray(), 6, rho=0.4, bend=False)
LAST, SEEN = DATA[DATA["t"] == 5], DATA[DATA["id"] % 10 != 3]


def fit(model=sp.SpatialLag, **options):
    return build(model, SEEN, W.subset(SEEN["id"].unique()), **options).fit()


@pytest.mark.parametrize("effects", ["pooled", "random", "time"])
def test_a_new_entity_has_no_effect_and_passes_on_its_neighbours(effects):
    res = fit(effects=effects)
    inputs = LAST[["x", "z"]] @ res.params[["x", "z"]] + res.params.get("Intercept", 0)
    if effects == "random":
        inputs += LAST["id"].map(res.entity_effects).fillna(0)
    if effects == "time":
        inputs += res.time_effects[5]
    expected = np.linalg.solve(np.eye(30) - res.params["rho"] * W.sparse.toarray(), inputs)
    assert_allclose(res.predict(LAST[::-1], w=W)[LAST.index], expected)


def test_a_new_entitys_mean_is_as_uncertain_as_its_unknown_effect():
    res, new = (
        fit(sp.SpatialError, effects="random", spatial=False),
        (LAST["id"] % 10 == 3).to_numpy(),
    )
    variances = res.get_prediction(LAST, w=W).se_mean ** 2
    assert_allclose(variances[new], res.params["sigma2_entity"], rtol=0.15)
    assert variances[~new].max() < 0.25 * variances[new].min()


@pytest.mark.parametrize(
    ("options", "w", "cause"),
    [
        ({}, W, "no fixed effect"),
        ({"effects": "random", "dynamic": True}, W, "no last outcome"),
        ({"effects": "pooled"}, None, "pass w= that covers them"),
    ],
)
def test_otherwise_the_refusal_names_the_cause(options, w, cause):
    with pytest.raises(ValueError, match=f"missing from the fitted model: 3.*{cause}"):
        fit(**options).predict(LAST, w=w)
