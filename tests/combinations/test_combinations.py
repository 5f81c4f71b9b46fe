"""The quick mode of the property test. properties.py says how to run the long one."""

from collections import Counter

import pytest

import spatialpanel as sp
from tests.combinations.calls import CALLS, public_members
from tests.combinations.properties import check

RARE = {
    7017: "an event beside lag(y) in MESS",
    7033: "a varying intercept beside factors and gaps",
    7066: "a backtest in which an entity has no equation yet",
    7234: "two lags of changing weights",
    7401: "an event beside a varying intercept and random effects",
    7426: "a backtest whose observed information is not definite",
    8539: "a factor that comes to fit an event's dummies",
    10001: "a surface whose first site has no equation",
    20062: "a search that starts at its estimate, with gaps and correlated errors",
    20153: "an event beside a bootstrap with an unstable draw",
    20333: "variances of random effects beside a written lag",
    20347: "resampled scores beside a written lag",
    20365: "a likelihood that is flat in a written lag",
    41395: "a quantile whose equations have no root with a curve held constant",
    51258: "a quantile beside gaps and absorbed effects",
    70104: "a dynamic prediction through an absent cell, beside absorbed effects",
    70135: "a group in which two entities with their own rhos have only each other",
    70232: "a logit's impacts beside islands and gaps",
    70356: "a corrected intercept beside an entity's rho on its edge",
    70444: "dynamic random effects with a curve for rho, which the within model penalises",
    80481: "a decay's test of more spillovers than Driscoll-Kraay errors have periods",
}


@pytest.mark.parametrize("seed", [*range(30), *RARE])
def test_a_random_combination_has_every_property(seed):
    check(seed, counts := Counter())
    assert counts["calls made"] >= 15
    assert counts["refits compared"] >= 1


def test_every_public_method_is_called():
    members = public_members(sp.QuantileResults) | public_members(sp.SpatialLag)
    members |= public_members(sp.QuantRegResults) | public_members(sp.GLMResults)
    members |= public_members(sp.HeterogeneousResults)
    methods = {name for name, member in members.items() if not isinstance(member, property)}
    assert methods - {"fit", "from_formula"} <= set(CALLS)
