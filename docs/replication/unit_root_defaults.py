"""The size and the power of unit_root_test with no options, beside W-tbar without lags."""

import numpy as np
import pandas as pd
from monte_carlo import Study, percent, rejects

import spatialpanel as sp

BURN_IN = 30
# The periods of 48 series, and what their steps have in them.
STEPS = {
    "common shock": (30, {"common": 1.0}),
    "MA(-0.4)": (30, {"ma": -0.4}),
    "AR(0.8)": (30, {"ar": 0.8}),
    "common shock, MA(-0.4), short": (17, {"common": 1.0, "ma": -0.4}),
    "MA(-0.7), short": (17, {"ma": -0.7}),
}


def series(rng, periods, root, common=0.0, ma=0.0, ar=0.0, n=48):
    steps = rng.standard_normal((n, BURN_IN + periods))
    steps += common * rng.uniform(0.5, 1.5, (n, 1)) * rng.standard_normal(BURN_IN + periods)
    steps[:, 1:] += ma * steps[:, :-1]
    y = np.zeros(steps.shape)
    for t in range(1, y.shape[1]):
        steps[:, t] += ar * steps[:, t - 1]
        y[:, t] = root * y[:, t - 1] + steps[:, t]
    index = pd.MultiIndex.from_product([range(n), range(periods)])
    return pd.Series(y[:, BURN_IN:].ravel(), index, name="y")


def draw(rng, design, root):
    periods, has = STEPS[design]
    y = series(rng, periods, root, **has)
    plain = sp.unit_root_test(y, method="w-tbar", lags=0).pvalue
    try:
        test = sp.unit_root_test(y)
    except ValueError:
        return {"default": np.nan, "lags": np.nan, "plain": plain}
    return {"default": test.pvalue, "lags": test.lags, "plain": plain}


def rejections(study):
    rows = []
    for design in study.cells(STEPS):
        roots = (1.0, 0.7) if STEPS[design][0] == 30 else (1.0,)
        draws = {root: study.run(draw, 500, design=design, root=root) for root in roots}
        rates = {root: percent(one["default"].dropna() <= 0.05) for root, one in draws.items()}
        rows.append(
            {
                "steps": design,
                "T": STEPS[design][0],
                "% W-tbar, no lags": percent(rejects(draws[1.0]["plain"])),
                "% default": rates.pop(1.0),
                "median lags": f"{draws[1.0]['lags'].median():.0f}",
                **{f"% at root {root}": rate for root, rate in rates.items()},
                "refused": sum(one["default"].isna().sum() for one in draws.values()),
            }
        )
    study.report("unit_root_defaults", rows)


if __name__ == "__main__":
    Study(__doc__, [rejections])
