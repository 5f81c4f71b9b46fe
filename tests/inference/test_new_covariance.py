"""A covariance that is defined in one class, outside the package, is a ``cov_type``."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.inference.covariance import Covariance, NormalCovariance


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(Covariance, "members", dict(Covariance.members))

    class DesignEffect(NormalCovariance):
        key, keywords = "design-effect", ("deff",)

        @classmethod
        def read(cls, given, design, frame):
            if given["deff"] <= 0:
                raise ValueError("deff must be positive.")
            return given, f"design effect {given['deff']}"

        @classmethod
        def build(cls, scores, options):
            found = cls(scores)
            found.deff = options["deff"]
            return found

        def meat(self, extra):
            return self.deff * super().meat(extra)

    rng, n, t = np.random.default_rng(0), 30, 6
    x, z, u, e = rng.uniform(-1, 1, (4, n * t))
    w = np.roll(np.eye(n), 1, axis=0) / 2 + np.roll(np.eye(n), -1, axis=0) / 2
    y = np.linalg.solve(np.eye(n) - 0.4 * w, (x + z * u + e).reshape(n, t)).ravel()
    entity, time = np.divmod(np.arange(n * t), t)
    data = {"y": y, "x": x, "z": z, "u": u, "entity": entity, "time": time}
    options = {"entity": "entity", "time": "time", "varying": "0 + z", "by": "u"}
    return sp.SpatialLag.from_formula(
        "y ~ x", data, w=w, smoother=sp.Spline(4), **options, effects="fixed"
    )


def test_a_new_covariance_serves_parameters_curves_and_impacts(model):
    plain = model.fit(cov_type="nonrobust")
    fitted = model.fit(cov_type="design-effect", cov_kwds={"deff": 4})
    # The sandwich is linear in its meat, so four times the meat doubles every standard error.
    for res in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert_allclose(res.bse, 2 * plain.bse)
        assert_allclose(res.curves()["se"], 2 * plain.curves()["se"])
        assert_allclose(res.impacts()["se"], 2 * plain.impacts()["se"])
        assert "design effect 4" in str(res.summary())


def test_a_new_covariance_has_its_own_keywords_and_refusals(model):
    with pytest.raises(TypeError, match="no keyword 'groups'. It takes 'deff'"):
        model.fit(cov_type="design-effect", cov_kwds={"groups": "entity"}, estimator="ml")
    with pytest.raises(ValueError, match="deff must be positive"):
        model.fit(cov_type="design-effect", cov_kwds={"deff": 0}, estimator="ml")
    with pytest.raises(ValueError, match="steps=2 takes cov_type='spatial'"):
        model.fit(estimator="iv", steps=2, cov_type="design-effect", cov_kwds={"deff": 4})
