"""The likelihood ratio test between two fits."""

from itertools import compress

import numpy as np
from scipy import stats

from spatialpanel._checks import Array, listing, warn
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.curves.tables.values import stored_table
from spatialpanel.diagnostics.effects_tests import (
    bonferroni,
    entity_effects_pvalue,
    time_effects_pvalue,
)
from spatialpanel.diagnostics.fit_covariance import covariance_kind, is_classic, likelihood_fit
from spatialpanel.diagnostics.nesting import (
    absorbed_names,
    all_effects,
    dummy_names,
    lag_stands_for_error,
    not_nested,
    require_common_factor,
    same_weights,
    weights_in_use,
)
from spatialpanel.diagnostics.restriction import restriction_of
from spatialpanel.diagnostics.scaled_ratio import robust_pvalue, wald_test_of
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.fitting.live_fit import FitOptions, LiveFit
from spatialpanel.fitting.record import Record
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.bootstrap import bootstrap
from spatialpanel.inference.hypothesis import HypothesisTest, upper_tail
from spatialpanel.inference.resampling import Method
from spatialpanel.panel.written_lags import has_lags

_NAME, _NULL = "Likelihood ratio test", "the restricted model holds"
_DRAWS = 199
_OF_EFFECTS = "A test of effects"
_NO_COMPARISON = "These likelihoods do not compare, because they transform the data differently. "
_OTHER_TRANSFORMATION = (
    "That happens if their gaps are treated differently, if only one has a spatial lag of "
    "unobserved cells, or if serial errors are differenced for entity effects in only one."
)


def require_same_data(one: FitState, other: FitState) -> None:
    """Refuse two fits to different outcomes, or with different weights or indices for curves."""
    if (one.layout.weighted_by is None) != (other.layout.weighted_by is None):
        raise ValueError("Only one of the two fits has weights=, so they cannot be compared.")
    if (
        len({frozenset(own.term.title for own in state.layout.absorbed) for state in (one, other)})
        > 1
    ):
        raise ValueError(
            "The two fits differ in absorb= or trends=, so they cannot be compared by this test. "
            "Report how the estimates move."
        )
    sums = [state.record.likelihood_basis[-2:] for state in (one, other)]
    if one.layout.nobs != other.layout.nobs or not np.allclose(
        sums[0], sums[1], rtol=1e-10, atol=0
    ):
        raise ValueError(
            f"The two fits have different outcomes or rows ({one.layout.nobs:,} and "
            f"{other.layout.nobs:,} observations), so they cannot be compared."
        )
    layouts = one.layout, other.layout
    indices = [set(layout.by) for layout in layouts]
    if not (indices[0] <= indices[1] or indices[1] <= indices[0]):
        raise ValueError(
            f"The fits' curves run along {one.layout.index_names!r} and "
            f"{other.layout.index_names!r}, so they cannot be compared by this test."
        )
    if all(layout.structure.is_spatial or layout.has_durbin for layout in layouts):
        mine, theirs = weights_in_use(one), weights_in_use(other)
        if not all(same_weights(mine[role], theirs[role]) for role in mine.keys() & theirs):
            raise ValueError("The fits have different weights. Compare their AIC instead.")
    rho_indices = [layout.rho.name for layout in layouts if layout.rho is not None]
    if len(set(rho_indices)) > 1:
        raise ValueError(
            f"The fits' rho varies by {listing(rho_indices)}, so they cannot be compared by this "
            "test."
        )


def likelihood_ratio(full: FitState, restricted: FitState) -> HypothesisTest:
    """The likelihood ratio test between nested fits."""
    if full.layout.is_heterogeneous or restricted.layout.is_heterogeneous:
        raise ValueError(
            "With heterogeneous=True there is no likelihood ratio. Use test_equality()."
        )
    if full.layout.decay or restricted.layout.decay:
        raise ValueError(
            "With w=Decay(...) there is no likelihood ratio test. Use wald_test(), t_test() or "
            "test_spillover()."
        )
    own, fewer = (getattr(one.record.smoother, "at", None) or () for one in (full, restricted))
    if full.record.rule and len(own) > len(fewer):
        raise ValueError(
            "A threshold that was estimated has no chi-squared likelihood ratio. Use "
            "test_thresholds()."
        )
    require_same_data(full, restricted)
    for state in (full, restricted):
        state.needing_likelihood("compare_lr_test()")
    other_effects = (
        full.layout.structure.effects.dummies != restricted.layout.structure.effects.dummies
    )
    counts = {full.record.n_factors, restricted.record.n_factors}
    if len(counts) > 1 or (other_effects and counts != {0}):
        raise ValueError(
            "Fits with common factors compare only if they have as many of them, and the same "
            "effects: a factor that is not there has no loadings to test, and one that is there "
            "can stand in for effects. Choose their number with factors='ic'."
        )
    if other_effects or _differ_in_dummies(full, restricted):
        return _ratio_of_effects(full, restricted)
    _require_terms(full, restricted, set())
    _require_one_transformation(full.record, restricted.record)
    sizes = [len(state.layout.param_names) + state.record.df_curves for state in (full, restricted)]
    df, floor = sizes[0] - sizes[1], restricted.record.llf_max
    ceiling, alike = full.record.llf_max, _at_one_smoothness(full, restricted)
    if alike is not None:
        (ceiling, floor), df = alike, len(full.shown.params) - len(restricted.shown.params)
    if df == 0 and full.layout.param_names == restricted.layout.param_names:
        warn(
            f"Both fits have the same terms, and effects={full.layout.structure.effects.key!r}, so "
            "there is nothing to test. To test effects, name them in both models."
        )
        return HypothesisTest(_NAME, _NULL, 2 * (ceiling - floor), np.nan, 0, "no restrictions")
    if df <= 0:
        raise not_nested("it has no fewer parameters")
    if full.record.rule and full.layout.varying != restricted.layout.varying:
        warn("The curves' size was chosen from the data, so prefer test_constancy() to this test.")
    for curve in full.layout.curves[len(full.layout.varying) :]:
        warn(f"The curve of {curve.name} is smoothed, so the p-value is only a rough guide.")
    statistic = 2 * (ceiling - floor)
    if (
        alike is None
        and restricted.record.smoother is not None
        and not _curves_nest(full, restricted)
    ):
        warn("The two smoothers are not nested, so the p-value is only a rough guide.")
    elif statistic < -1e-4 and (full.record.smoother is None or full.record.smoother.is_parametric):
        raise ValueError("The restricted model fits better, so it is not nested in this one.")
    elif statistic < -1e-4:
        warn(
            "The kernel ignores the errors' covariance, and so fits worse. The ratio is given "
            "as zero."
        )
    statistic = max(statistic, 0.0)
    pvalue, method = _pvalue(full, restricted, statistic, df)
    return HypothesisTest(_NAME, _NULL, statistic, float(pvalue), df, method)


def _differ_in_dummies(one: FitState, other: FitState) -> bool:
    """Whether dummies among the regressors stand for effects that only one of the fits has."""
    if one.record.corrected and other.record.corrected:
        lost = [np.diff(state.record.likelihood_basis[:2]) for state in (one, other)]
        return bool(lost[0] != lost[1])
    # An uncorrected likelihood does not count them, and its classic ratio treats them as slopes.
    is_robust = _allows_persistence(one) and one.live and other.live
    return bool(is_robust and all_effects(one).count != all_effects(other).count)


def _pvalue(full: FitState, restricted: FitState, statistic: float, df: float) -> tuple[float, str]:
    """For fits with the same fixed effects, and how it was found."""
    tail = stats.chi2.sf(statistic, df)
    if full.layout.parameters.count("effects") and not restricted.layout.parameters.count(
        "effects"
    ):
        if _allows_persistence(full) and not _models_persistence(restricted):
            return _persistent_effects(full, restricted, entities=True, periods=False)
        # A variance of zero is on the boundary, where half of the estimates pile up.
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else statistic <= 1e-8
        return (tail + fewer) / 2, "mixture of chi-squared"
    if is_classic(covariance_kind(full)[0]):
        return tail, "chi-squared"
    return robust_pvalue(full, restricted, statistic, df)


def _allows_persistence(state: FitState) -> bool:
    return covariance_kind(state)[0].allows_serial_correlation


def _models_persistence(state: FitState) -> bool:
    """Whether lags of the outcome or serial errors leave innovations that do not last."""
    return bool(state.layout.structure.needs_consecutive) or has_lags(
        state.needing_data(_OF_EFFECTS).design
    )


def _persistent_effects(
    full: FitState,
    restricted: FitState,
    entities: bool,
    periods: bool,
    ratio: float | None = None,
) -> tuple[float, str]:
    """The p-value for adding effects of ``entities`` or ``periods``, and any other terms.

    ``ratio`` is the F statistic of all that is added.
    """
    without, pvalues = likelihood_fit(restricted, _OF_EFFECTS), {}
    parameters = full.layout.parameters
    free = {*absorbed_names(restricted, full), *parameters.names[parameters.span("effects")]}
    free |= dummy_names(full, entities and not full.layout.structure.effects.is_random, periods)
    if len(restriction_of(full, restricted, free).rows):
        pvalues["Wald test of the other terms"] = wald_test_of(full, restricted, free)[0]
    if {*full.layout.varying_names} - {*restricted.layout.varying_names}:
        warn("The p-value leaves out the curves that only one fit has: use test_constancy().")
    if entities:
        pvalues["ratio for entity levels beside AR(1) errors"] = entity_effects_pvalue(
            without, periods
        )
    if periods:
        pvalues["F form with Greenhouse-Geisser df"] = time_effects_pvalue(
            without, None if pvalues else ratio
        )
    prefix = "Bonferroni: " if len(pvalues) > 1 else ""
    return bonferroni(list(pvalues.values())), prefix + "; ".join(pvalues)


def _require_terms(full: FitState, restricted: FitState, absorbed: set[str]) -> None:
    """Refuse a restricted model with a term that the full one neither has nor has ``absorbed``."""
    stands_in = lag_stands_for_error(full, restricted)
    has = {*full.layout.param_names, *full.layout.varying_names, *absorbed}
    has |= {alias for aliases in full.layout.curve_aliases for alias in aliases}
    has |= full.layout.structure.effects.nested_names()
    has |= {*compress(("rho", "lambda"), (full.layout.rho is not None, stands_in))}
    extra = [name for name in restricted.layout.param_names if name not in has]
    curves = {*full.layout.varying_names, *absorbed}
    extra += [name for name in restricted.layout.varying_names if name not in curves]
    if restricted.layout.rho is not None and full.layout.rho is None:
        extra = [f"rho by {restricted.layout.rho.name}"]
    if extra:
        raise not_nested(f"it alone has {listing(extra)}")
    if stands_in:
        require_common_factor(full, restricted)


def _require_one_transformation(one: Record, other: Record) -> None:
    """Refuse two likelihoods, with the same fixed effects, that are densities of different data."""
    if not np.allclose(one.likelihood_basis[:3], other.likelihood_basis[:3]):
        same = one.corrected == other.corrected
        cause = _OTHER_TRANSFORMATION if same else "Give both fits the same bias_correction."
        raise ValueError(_NO_COMPARISON + cause)


def _ratio_of_effects(full: FitState, restricted: FitState) -> HypothesisTest:
    """The test between fits whose fixed effects differ.

    A corrected likelihood is that of the data without the effects, so only the uncorrected ones
    compare. With so many restrictions the chi-squared law rejects too often. The ratio is
    therefore turned into the F statistic, which is exact in a linear model.
    """
    effects = [state.layout.structure.effects for state in (full, restricted)]
    if any(own.is_random for own in effects) and type(effects[0]) is not type(effects[1]):
        raise ValueError(
            "A likelihood ratio does not compare fixed with random effects. Use hausman(), or test "
            "each against effects='pooled'."
        )
    absorbed = absorbed_names(full, restricted)
    for dummies in effects[1].dummies:
        if f"{dummies.word} effects" not in absorbed:
            raise not_nested(f"it alone has {dummies.word} effects")
    _require_terms(full, restricted, absorbed)
    wide, narrow = (
        LiveFit(
            state.needing_data(_OF_EFFECTS).design,
            (full if _same_curves(full, restricted) else state).record.smoother,
            FitOptions(corrected=False),
        ).likelihood
        for state in (full, restricted)
    )
    n_rows = wide.counted.rank
    if not np.allclose([n_rows, wide.constant], [narrow.counted.rank, narrow.constant]):
        raise ValueError(_NO_COMPARISON + _OTHER_TRANSFORMATION)
    left, more = (
        own.residual_df - own.filter_df - own.parameters.count("errors") for own in (wide, narrow)
    )
    df, statistic = more - left, max(2 * (wide.maximum.llf - narrow.maximum.llf), 0.0)
    if df <= 0:
        raise not_nested("it has no fewer parameters")
    has, had = all_effects(full), all_effects(restricted)
    entities, periods = has.entity and not had.entity, has.time and not had.time
    if entities and wide.parameters.count("dynamics"):
        # Entity effects also bias the outcome's lag, which inflates the ratio.
        is_wild = covariance_kind(full)[0].allows_heteroskedasticity
        pvalue = _bootstrap_pvalue(wide, narrow, "wild" if is_wild else "residual")
        return HypothesisTest(_NAME, _NULL, statistic, pvalue, df, f"bootstrap, {_DRAWS} draws")
    ratio = float(np.expm1(statistic / n_rows) * left / df)
    if _allows_persistence(full):
        pvalue, method = _persistent_effects(full, restricted, entities, periods, ratio)
    else:
        pvalue = float(stats.f.sf(ratio, df, left))
        method = f"F form of the uncorrected likelihoods' ratio, {left:g} residual df"
    return HypothesisTest(_NAME, _NULL, statistic, pvalue, df, method)


def _bootstrap_pvalue(full: QuasiLikelihood, restricted: QuasiLikelihood, method: Method) -> float:
    """Among seeded draws from the restricted model, for two fits without a bias correction."""

    def ratio(estimate: Estimate, y: Array) -> Array:
        return np.array(full.objective_of(y).maximise(full.maximum.theta).llf - estimate.llf)

    y = restricted.sample.y
    found = ratio(restricted.objective_of(y).maximise(restricted.maximum.theta), y)
    draws = bootstrap(restricted, restricted.maximum, [ratio], _DRAWS, method, 0, 1, True)
    return upper_tail(float(found), draws.values[0])


def _same_curves(one: FitState, other: FitState) -> bool:
    same_kind = type(one.record.smoother) is type(other.record.smoother)
    return same_kind and one.layout.varying_names == other.layout.varying_names


def _at_one_smoothness(full: FitState, restricted: FitState) -> tuple[float, float] | None:
    """Both fits' penalised maxima at the full fit's penalties, if they have the same such curves.

    With each at its own penalties, the ratio would mix the restriction with a change of smoothness.
    """
    smoother, same = full.record.smoother, _same_curves(full, restricted)
    if not (
        same and smoother and smoother.needs_refit_to_compare and full.live and restricted.live
    ):
        return None
    heights = []
    for live in (full.live, restricted.live):
        refit = LiveFit(live.design, smoother, FitOptions(live.options.corrected))
        plain = smoother.for_testing(
            refit.estimator, np.zeros(len(full.layout.varying), bool), False
        )
        heights.append(plain.maximise(refit.estimate.theta, MAXITER).llf)
    return heights[0], heights[1]


def _curves_nest(full: FitState, restricted: FitState) -> bool:
    """Whether the smoothers are the same, or splines of which the first has all the knots."""
    rich, poor = full.record.smoother, restricted.record.smoother
    if rich is None or poor is None:
        return False

    def bases(smoother: Smoother) -> dict[str, Basis]:
        state = full if smoother is rich else restricted
        return dict(zip(state.layout.varying_names, stored_table(state).bases))

    return rich.nests(poor, bases)
