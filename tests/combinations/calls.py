"""A call of every public method, and what counts as a refusal."""

import io
import pickle
import traceback
from pathlib import Path

import numpy as np

import spatialpanel as sp
from spatialpanel.estimators.m_estimator.adjusted_scores import NoRoot
from spatialpanel.estimators.qml.nickell_bias import OutsideSpace
from spatialpanel.estimators.quantreg.smoothed import NoSolution
from spatialpanel.postestimation.prediction.backtest import TooFewOrigins
from tests.panels import random_weights

QUIET = {"rng": 0, "progress": False}
REFUSALS = (ValueError, NoRoot, NoSolution, OutsideSpace, TooFewOrigins)
PACKAGE = Path(sp.__file__).parent


def is_refusal(error):
    """Whether the package raised this itself, as a plain ValueError with a whole sentence."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    own = Path(last.filename).is_relative_to(PACKAGE) and last.line.startswith("raise")
    return own and type(error) in REFUSALS and str(error).endswith((".", "?"))


def reloaded(res, remove_data=False):
    res.save(file := io.BytesIO(), remove_data)
    return sp.load(io.BytesIO(file.getvalue()))


def _without_data(res, case):
    bare = pickle.loads(pickle.dumps(res))
    bare.remove_data()
    return str(bare.summary()), bare.impacts(varying=True)


def _after_bootstrap(res, case):
    drawn = res.bootstrap(
        6, (None, None, "residual", "wild", "entity")[len(case.labels) % 5], **QUIET
    )
    return str(drawn.summary()), drawn.conf_int(), drawn.impacts(varying=True, by="period")


def _other_fit(case, **options):
    return type(case)(**{**vars(case), "options": {**case.options, **options}}).fit()


# Calls that take a fit and its case, under the name of the member that they exercise.
CALLS = {
    "backtest": lambda res, case: res.backtest(2, 1),
    "bootstrap": _after_bootstrap,
    "by_group": lambda res, case: (
        res.by_group("half" if len(case.labels) % 2 else "late").test_difference("x")
        if len(case.labels) % 3 == 0
        else None
    ),
    "cd_test": lambda res, case: sp.cd_test(res, w=case.labelled(random_weights(len(case.labels)))),
    "check_assumptions": lambda res, case: res.check_assumptions(),
    "compare": lambda res, case: sp.compare([res], impacts=True, rsquared=True).as_latex(),
    "compare_lr_test": lambda res, case: res.compare_lr_test(
        _other_fit(case, durbin=False, durbin_w=None)
    ),
    "compare_weights": lambda res, case: sp.compare_weights(
        res, {"other": case.labelled(random_weights(len(case.labels)))}
    ),
    "conf_int": lambda res, case: res.conf_int(0.1),
    "convergence": lambda res, case: res.convergence(),
    "counterfactual": lambda res, case: res.counterfactual(case.data.assign(z=0.0), "period"),
    "counterfactual, weights": lambda res, case: res.counterfactual(
        by="entity", w=case.labelled(random_weights(len(case.labels)))
    ),
    "cov_impacts": lambda res, case: res.cov_impacts(varying=True, by="period"),
    "cov_params": lambda res, case: res.cov_params(),
    "curve_summary": lambda res, case: res.curve_summary(),
    "curves": lambda res, case: res.curves(band="simultaneous"),
    "curves, base": lambda res, case: res.curves(base="mean", derivative=1),
    "decay_curves": lambda res, case: res.decay_curves(),
    "decay_summary": lambda res, case: res.decay_summary(0.1),
    "describe": lambda res, case: sp.describe(res),
    "effect_quantiles": lambda res, case: res.effect_quantiles([0.3, 0.6]),
    "entity_params": lambda res, case: res.entity_params(),
    "event_study": lambda res, case: res.event_study(band="simultaneous", window=(-2, 1)),
    "f_test": lambda res, case: res.f_test("x = 1"),
    "first_stage": lambda res, case: res.first_stage(),
    "forecast": lambda res, case: res.forecast(case.future, w=case.future_w),
    "forecast, backtest": lambda res, case: res.forecast(
        case.future[case.future["t"] == case.future["t"].min()],
        w=case.future_w,
        interval="backtest",
    ),
    "get_prediction": lambda res, case: res.get_prediction(
        case.data if len(case.labels) % 2 else None
    ).summary_frame(),
    "hausman": lambda res, case: sp.hausman(_other_fit(case, effects="fixed"), res),
    "hessian": lambda res, case: res.model.hessian(res.params),
    "impact_curves": lambda res, case: res.impact_curves(),
    "impacts": lambda res, case: res.impacts(varying=True, by="order", orders=2),
    "impacts, entity": lambda res, case: res.impacts(varying=True, by="entity"),
    "impacts, group": lambda res, case: res.impacts(varying=True, by="group"),
    "impacts, regime": lambda res, case: res.impacts(varying=True, by="regime"),
    "impacts, response": lambda res, case: [
        res.impacts(varying=True, by=by, scale="response") for by in (None, "period", "order")
    ],
    "marginal_impacts, response": lambda res, case: res.marginal_impacts("z", scale="response"),
    "impacts, percent": lambda res, case: (
        res.counterfactual(case.data.assign(z=0.0), "entity", scale="percent", weights="pop"),
        sp.compare([res], scale="ratio", statistic="t").as_text(),
    ),
    "counterfactual, total": lambda res, case: res.counterfactual(
        case.data.assign(z=0.0), "half", total=True
    ),
    "t_test, impact": lambda res, case: res.t_test("x: total = 1"),
    "impacts, long": lambda res, case: res.impacts("long", varying=True),
    "impulse_response": lambda res, case: res.impulse_response("z", 2, band="simultaneous"),
    "information": lambda res, case: res.model.information(res.params),
    "load": lambda res, case: str(reloaded(res).summary()),
    "loglike": lambda res, case: res.model.loglike(res.params),
    "marginal_impacts": lambda res, case: res.marginal_impacts(at={"x": [0, 1]}),
    "next_step": lambda res, case: res.next_step() if len(case.labels) % 4 == 0 else None,
    "placebo": lambda res, case: res.placebo("d" if "event" in case.formula else "z", 2, **QUIET),
    "plot_event_study": lambda res, case: res.plot_event_study("cohort"),
    "plot_curves": lambda res, case: res.plot_curves(),
    "plot_decay": lambda res, case: res.plot_decay(),
    "plot_factors": lambda res, case: res.plot_factors(),
    "plot_impacts": lambda res, case: res.plot_impacts(),
    "plot_impulse_response": lambda res, case: res.plot_impulse_response("x", 1),
    "plot_map": lambda res, case: res.plot_map("z"),
    "plot_map, points": lambda res, case: res.plot_map(
        "x", case.future.groupby("id")[["east", "north"]].first()
    ),
    "plot_marginal_impacts": lambda res, case: res.plot_marginal_impacts("x", {"z": [0, 1]}),
    "plot_quantiles": lambda res, case: res.plot_quantiles([0.3, 0.6]),
    "plot_thresholds": lambda res, case: res.plot_thresholds(),
    "predict": lambda res, case: res.predict(case.future, w=case.future_w),
    "quantile_coefs": lambda res, case: res.quantile_coefs(band="simultaneous"),
    "quantile_impacts": lambda res, case: res.quantile_impacts([0.4, 0.6], varying=True),
    "refit": lambda res, case: res.refit(cov_type="cluster"),
    "remove_data": _without_data,
    "save": lambda res, case: reloaded(res, True).impacts(),
    "scale_coefs": lambda res, case: [res.scale_coefs(way) for way in ("wqae", "pilot", "qmle")],
    "score": lambda res, case: res.model.score(res.params),
    "score_obs": lambda res, case: res.model.score_obs(res.params),
    "summary": lambda res, case: res.summary().as_html(),
    "summary2": lambda res, case: str(res.summary2()),
    "surfaces": lambda res, case: res.surfaces(case.future, band="simultaneous"),
    "t_test": lambda res, case: res.t_test("x / sigma2" if "sigma2" in res.params else "exp(x)"),
    "t_test_pairwise": lambda res, case: res.t_test_pairwise("kind"),
    "test_constancy": lambda res, case: res.test_constancy(reps=4, **QUIET),
    "test_equality": lambda res, case: res.test_equality(
        **{"reps": 9} if case.model is sp.SpatialQuantile else {}
    ),
    "test_exogeneity": lambda res, case: res.test_exogeneity(),
    "test_impacts": lambda res, case: res.test_impacts(marginal=True),
    "test_overidentification": lambda res, case: res.test_overidentification(),
    "test_pretrends": lambda res, case: res.test_pretrends(),
    "test_residuals": lambda res, case: res.test_residuals(4, **QUIET),
    "test_serial_correlation": lambda res, case: res.test_serial_correlation(),
    "test_spillover": lambda res, case: res.test_spillover(),
    "test_thresholds": lambda res, case: res.test_thresholds(9, 0),
    "wald_test": lambda res, case: res.wald_test(np.eye(len(res.params))[:2]),
    "wald_test_terms": lambda res, case: res.wald_test_terms(),
    "wild_test": lambda res, case: res.wild_test("x", 19, 0, "region").conf_int(0.2),
}


def public_members(cls):
    """Those that the package's own classes define."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("spatialpanel")]
    return {name: value for base in bases for name, value in vars(base).items() if name[0] != "_"}
