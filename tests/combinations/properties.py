"""What must hold for every combination of options that the package accepts.

The long mode checks a range of seeds and prints its counts:

    python -m tests.combinations.properties 1000 2000
"""

import io
import re
import signal
import sys
import traceback
import warnings
from collections import Counter
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.curves.tables.values import stored_table
from spatialpanel.postestimation.prediction import forecast
from tests.combinations.calls import CALLS, is_refusal, public_members, reloaded
from tests.combinations.cases import draw
from tests.combinations.dense_system import DenseSystem
from tests.combinations.responses import of_seed
from tests.panels import as_fitted

MOST_SECONDS = 120  # for one seed of the long mode, past which a search has stalled
MARKER = 7.123456789


def attempt(counts, kind, call, *args):
    """The call's value, or None if the package refuses it. Any other error is a crash."""
    try:
        found = call(*args)
    except ValueError as error:
        if not is_refusal(error):
            raise
        counts[f"{kind} refused"] += 1
        return None
    counts[f"{kind} made"] += 1
    return found


def nothing_crashes(case, res, counts):
    members = public_members(type(res._results))
    for name, member in members.items():
        if isinstance(member, property):
            getattr(res, name)
    kinds = sp.QuantileResults, sp.QuantRegResults, sp.HeterogeneousResults
    of_some = {name for kind in kinds for name in public_members(kind)}
    for name, call in CALLS.items():
        if name in members or name not in of_some:
            attempt(counts, "calls", call, res, case)
    pyplot.close("all")


def z_values(res):
    """Those of the parameters but an intercept, and of the impacts."""
    found = res.tvalues.drop("Intercept", errors="ignore").to_numpy()
    impacts = attempt(Counter(), "", lambda: res.impacts(varying=True))
    if impacts is None:
        return found
    # An impact that is zero by construction has no z value.
    return np.append(found, impacts["coef"] / impacts["se"].where(impacts["se"] > 0))


def same_z_values(res, other, counts):
    # Searches stop within about 1e-4 of a standard error, and REML within 0.02 df.
    tolerance = 5e-3 if isinstance(res.smoother, sp.PenalizedSpline) else 2e-3
    assert_allclose(z_values(other.fit()), z_values(res), rtol=tolerance, atol=tolerance)
    counts["refits compared"] += 1


def names_do_not_matter(case, res, counts):
    if case.model is sp.SpatialQuantile and case.how["cov_type"] == "sandwich":
        # These errors come from seeded draws of entities, so only the estimates are the same.
        other = case.renamed(np.random.default_rng(0)).fit()
        assert_allclose(other.params, res.params, rtol=1e-3, atol=1e-4)
    else:
        same_z_values(res, case.renamed(np.random.default_rng(0)), counts)


def units_do_not_matter(case, res, counts):
    factors = {"y": 1e5, "x": 1e-4, "z": 1e6, "u": 1e3, "s": 1e-2, "a": 1e4, "pop": 1e3}
    if case.model is sp.SpatialGLM and (case.has("family") or case.how["cov_type"] == "nonrobust"):
        del factors["y"]  # a share has no unit, and nor has a count whose variance is its mean
    scaled = case.with_columns(**{name: case.data[name] * by for name, by in factors.items()})
    same_z_values(res, scaled, counts)


def constants_do_not_matter(case, res, counts):
    """A constant is absorbed unless weights whose rows differ in their sums turn it into more."""
    options, shifts = case.options, {"u": 40.0}
    if isinstance(case.how["estimator"], sp.GMM):
        return  # its instruments are levels
    has_islands = {"islands", "raw"} & set(case.quirks) or options.get("missing") == "absent"
    lags_columns = options["durbin"] or case.how["estimator"] == "iv" or "sigma2" not in res.params
    if has_islands and lags_columns and "lag(u)" in case.formula:
        return
    if "v:u" in case.formula:
        del shifts["u"]
    if not (has_islands and lags_columns):
        shifts |= {"x": 100.0, "a": -30.0}
    if not (has_islands or case.has("rho_by") or case.model is sp.SpatialGLM):
        shifts["y"] = 200.0
    moved = case.with_columns(**{name: case.data[name] + by for name, by in shifts.items()})
    same_z_values(res, moved, counts)


def agree(found, expected, res, counts, tolerance=1e-6):
    assert_allclose(found, expected, rtol=0, atol=tolerance * res.params.get("sigma2", 1) ** 0.5)
    counts["answers compared"] += 1


def predictions_agree(case, res, counts):
    if attempt(Counter(), "", res.impacts) is None:  # an unstable fit, which warns of predictions
        return
    fitted = case.data[case.data["id"].isin(res._state.layout.entities)]  # gaps can cost an entity
    is_thin = "event(" in case.formula and "gaps" in case.quirks
    if is_thin and attempt(counts, "calls", res.predict, fitted) is None:
        return  # gaps can leave a cohort without an equation, and so an effect, in some period
    for dynamic in (True, False)[: 1 + bool(case.options.get("dynamic"))]:
        own = res.predict(dynamic=dynamic)
        agree(res.predict(fitted, dynamic=dynamic)[own.index], own, res, counts)
    own = res.predict()
    # Beside curves, the search for a rate of decay ends within 0.1% of it.
    close = 5e-3 if "decay" in case.quirks and res.smoother else 1e-3
    if "heterogeneous" not in case.quirks:  # whose means predict nothing
        agree(res.model.predict(res.params), own, res, counts, close)
    agree(reloaded(res).predict(), own, res, counts, close)
    if case.options.get("dynamic"):
        ahead = attempt(counts, "calls", CALLS["forecast"], res, case)
        if ahead is not None:
            agree(ahead["coef"], res.predict(case.future, w=case.future_w), res, counts)


def impacts_are_responses(case, res, counts):
    """A unit more of a regressor everywhere moves the mean prediction by its total impact."""
    res = as_fitted(res)
    by_period = attempt(Counter(), "", lambda: res.impacts(varying=True, by="period"))
    if case.model is sp.SpatialQuantReg and res.q != 0.5:
        return  # its predictions have the neighbours at their medians
    if case.model is sp.SpatialGLM:
        return linked_impacts_are_responses(case, res, counts)
    unobserved = "gaps" in case.quirks and case.options["missing"] == "unobserved"
    if by_period is None or by_period["coef"].isna().all() or unobserved:
        return  # an unobserved cell has an impact, but no prediction
    data, step = case.data, 1e-4
    if "gaps" in case.quirks and (
        "lag(" in case.formula or "diff(" in case.formula or case.options.get("dynamic")
    ):
        return  # the rows after a gap then lack a value

    def response(name, rows=True):
        above, below = (data.assign(**{name: data[name] + s * step * rows}) for s in (1, -1))
        change = res.predict(above, dynamic=False) - res.predict(below, dynamic=False)
        return (change / (2 * step)).dropna()

    for name in ("x", "z")[: 2 - case.has("smooth")]:
        found = response(name)
        shares = data["pop"][found.index] ** case.has("weights")
        expected = (found * shares).groupby(data["t"]).sum() / shares.groupby(data["t"]).sum()
        # A kernel curve's impacts come from its values on a fine grid.
        close = 2e-2 if name == "z" and isinstance(res.smoother, sp.LocalLinear) else 1e-6
        agree(by_period.loc[(name, "total"), "coef"], expected, res, counts, close)
        one = data["id"] == 5
        direct = res.impacts(varying=True, by="entity").loc[(name, "direct", 5), "coef"]
        agree(direct, response(name, one)[one].mean(), res, counts, close)
    agree(
        res.impacts().loc[("x", "total"), "coef"],
        np.average(response("x"), weights=shares),
        res,
        counts,
    )


def linked_impacts_are_responses(case, res, counts):
    """The same on both scales, where no row is missing and none is fitted only in the limit."""
    data, step = case.data, 1e-4
    if "x" not in res.params or res.nobs < len(data) or np.isnan(res.bse.get("rho", 0)):
        return
    shares = data["pop"] ** case.has("weights")
    for scale, which in (("index", "linear"), ("response", "mean")):
        if scale == "response" and "Bias correction" in res._state.record.summary_rows:
            continue  # which corrects the mean slope too
        if scale == "index" and "gaps" in case.quirks and {"islands", "raw"} & set(case.quirks):
            continue  # its mean is over the map's entities, whose multipliers then differ
        above, below = (
            res.predict(data.assign(x=data["x"] + s), which=which) for s in (step, -step)
        )
        expected = np.average((above - below) / (2 * step), weights=shares)
        found = res.impacts(scale=scale).loc[("x", "total"), "coef"]
        agree(found, expected, res, counts, 1e-5 * (1 + abs(expected)))


def effects_are_dense_responses(case, res, counts):
    """Marginal impacts, impulse responses and counterfactuals, in a complete panel."""
    res = as_fitted(res)
    table = attempt(Counter(), "", res.marginal_impacts)
    own_past = "lag(y, 2)" in case.formula
    if table is None or table["coef"].isna().all() or "gaps" in case.quirks:
        return
    if case.has("weights") or "sigma2" not in res.params:
        return  # the dense system is linear, and its means are plain ones
    if own_past and case.has("durbin_w"):
        return  # there the outcome's past is not a lag polynomial
    dense, step = DenseSystem(case, res), 1e-5
    is_kernel = isinstance(res.smoother, sp.LocalLinear)
    names = {"z", "v", "flag"} | ({"u"} if res.thresholds is None else set())  # a step has no slope
    for name in names & set(table.index.unique("variable")):
        # A kernel curve has corners, which its values on a fine grid round off, most in its slopes.
        values, close = dense.grids[name], (2e-2 if name == "u" else 2e-3) if is_kernel else 2e-5
        inside = values  # a curve is flat beyond its ends, so the rows there step inwards
        if name in res._state.layout.by:
            used = values[:, dense.periods]
            moved = values.clip(used.min() + step, used.max() - step)
            inside = np.where(np.abs(moved - values) < 2 * step, moved, values)
            if (
                not is_kernel
            ):  # the curve of a spatial lag ends sooner if an island has the last value
                for basis, by in zip(stored_table(res._state).bases, res._state.layout.by):
                    for end, inwards in (
                        zip(basis.knots[[0, -1]], (step, -step)) if by == name else ()
                    ):
                        inside = np.where(values == end, end + inwards, inside)
        change = (1, 0, 1) if name == "flag" else (inside + step, inside - step, 2 * step)
        path = dense.impulse(dense.jacobians(name, *change), 5)
        agree(table.loc[name, "coef"], path[0], res, counts, close)
        for permanent, expected in ((False, path), (True, path.cumsum(axis=0))):
            found = res.impulse_response(name, 4, permanent)["coef"]
            agree(found, expected.ravel(), res, counts, close * (1 + np.abs(expected).max()))
        if (long := attempt(Counter(), "", res.marginal_impacts, name, "long")) is not None:
            expected = dense.steady_state(dense.jacobians(name, *change, cycle=1))
            agree(long["coef"], expected, res, counts, close * (1 + np.abs(expected).max()))
    changed = case.data.assign(v=case.data["v"] + case.data["id"] % 2, z=case.data["z"] / 2)
    found = changed.assign(coef=res.counterfactual(changed)["coef"])
    grids = {name: found.pivot(index="id", columns="t", values=name) for name in ("v", "z", "coef")}
    expected = dense.counterfactual(v=grids["v"].to_numpy(), z=grids["z"].to_numpy())
    agree(grids["coef"][dense.periods], expected, res, counts, 1e-6 * (1 + np.abs(expected).max()))


def events_are_dense_responses(case, res, counts):
    res = as_fitted(res)
    table = attempt(Counter(), "", res.event_study, "period")
    if table is None or table["coef"].isna().all() or "gaps" in case.quirks:
        return
    if "lag(y, 2)" in case.formula and (
        case.options["durbin"] is True or "changing" in case.quirks
    ):
        return  # the dense system lags that term by the model's weights of the same period
    if (
        case.has("weights")
        or "sigma2" not in res.params
        or not res._state.layout.event.reported.all()
    ):
        return
    expected = DenseSystem(case, res).event(case.data).loc[table.index.unique("period")].to_numpy()
    agree(table["coef"], expected.ravel(), res, counts, 1e-6 * (1 + np.abs(expected).max()))


def unread_cells_change_nothing_and_are_not_saved(case, res, counts):
    """Markers stand in unread columns, in rows outside the subset and in the caller's variables."""
    strangers = case.data[case.data["id"] == 3].assign(id=999)
    others = pd.concat([case.future, strangers]).assign(**dict.fromkeys("yxzuvab", MARKER))
    data = pd.concat([case.data, others], ignore_index=True)
    data = data.assign(private="MARKER", salary=MARKER + 0 * data["y"])
    unread = [name for name in "vab" if not re.search(rf"\b{name}\b", repr(case))]
    secret = data = data.assign(**dict.fromkeys(unread, MARKER))  # noqa: F841
    other = res.refit(data=data, subset=data.index < len(case.data))
    assert_allclose(z_values(other), z_values(res), rtol=2e-3, atol=2e-3)
    for remove_data in (False, True):
        other.save(file := io.BytesIO(), remove_data)
        assert b"MARKER" not in file.getvalue()
        assert np.float64(MARKER).tobytes() not in file.getvalue()
    # Without data, only the last periods stay, as far as forecasts look back to them.
    for name in "yxvab"[case.model is sp.SpatialGLM :]:  # whole numbers stand in any file
        left = sum(value.tobytes() in file.getvalue() for value in case.data[name].to_numpy())
        assert left <= 3 * len(case.labels), name
    bare, table = sp.load(io.BytesIO(file.getvalue())), attempt(Counter(), "", res.impacts)
    if not isinstance(res.smoother, sp.LocalLinear):  # which is then read from a fine grid
        assert str(bare.summary()) == str(other.summary())
    if table is not None:
        assert_allclose(bare.impacts(), other.impacts(), rtol=1e-7, atol=1e-9)
    assert_allclose(z_values(reloaded(other).refit()), z_values(res), rtol=2e-3, atol=2e-3)
    counts["refits compared"] += 2


def the_bootstrap_is_a_covariance_too(case, res, counts):
    if len(case.labels) % 3:
        return
    drawn = attempt(Counter(), "", lambda: res.bootstrap(5, rng=0, progress=False))
    if drawn is not None:
        own = {key: value for key, value in case.how.items() if key.startswith("cov_")}
        asked = res.refit(cov_type="bootstrap", cov_kwds={"reps": 5, "rng": 0, **own})
        assert_allclose(asked.bse, drawn.bse, rtol=5e-3)
        for name in ("event_study", "impacts", "save", "summary"):
            attempt(counts, "calls", CALLS[name], asked, case)


def new_data_may_skip_periods(case, res, counts):
    if "gaps" in case.quirks or attempt(Counter(), "", res.impacts) is None:
        return  # a gap's stand-in is its entity's mean over the rows that are given
    last = case.data["t"].max()
    rows = case.data[case.data["t"].isin([3, last])]
    if "event(" in case.formula:  # the rows must leave no doubt about a cohort's date
        rows = case.data[case.data["t"].isin([last - 3, last])]
    found = attempt(counts, "calls", lambda: res.predict(rows, dynamic=False))
    if found is not None:
        own = res.predict(dynamic=False)
        used = rows.index.intersection(own.index) if case.model is sp.SpatialGLM else rows.index
        agree(found[used], own[used], res, counts)
    if not (res._state.layout.n_initial or re.search(r"lag\(|diff\(", case.formula)):
        changed = {"x": 0.0, "d": False}
        whole = attempt(Counter(), "", res.counterfactual, case.data.assign(**changed), "period")
        if whole is not None:
            part = res.counterfactual(rows.assign(**changed), "period")
            agree(part, whole.loc[part.index], res, counts)


PROPERTIES = (
    nothing_crashes,
    names_do_not_matter,
    units_do_not_matter,
    constants_do_not_matter,
    predictions_agree,
    impacts_are_responses,
    effects_are_dense_responses,
    events_are_dense_responses,
    unread_cells_change_nothing_and_are_not_saved,
    the_bootstrap_is_a_covariance_too,
    new_data_may_skip_periods,
)


def check(seed, counts):
    """Draw until the package accepts a case, and check every property of its fit."""
    rng, res = np.random.default_rng(seed), None
    # No property concerns the width of a prediction's interval, so a few draws of it will do.
    with warnings.catch_warnings(), mock.patch.object(forecast, "_SHOCK_DRAWS", 20):
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", category=RuntimeWarning, module="spatialpanel")
        try:
            while res is None:
                case = of_seed(seed, draw(rng), rng)
                res = attempt(counts, "fits", case.fit)
            for holds in PROPERTIES:
                holds(case, res, counts)
        except Exception as error:
            error.add_note(f"Seed {seed}: {case}")
            raise


def stalled(*_):
    raise TimeoutError(f"This seed took over {MOST_SECONDS} seconds.")


def main(first, last, step=1):
    signal.signal(signal.SIGALRM, stalled)
    matplotlib.use("Agg")
    counts = Counter(seeds=len(range(first, last, step)), failures=0)
    for seed in range(first, last, step):
        try:
            signal.alarm(MOST_SECONDS)
            check(seed, counts)
        except Exception:
            counts["failures"] += 1
            print(traceback.format_exc(), flush=True)
    signal.alarm(0)
    print(dict(sorted(counts.items())))
    return counts["failures"]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
