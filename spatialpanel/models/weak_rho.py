"""Under a link, rho spreads the regressors' effects, and is identified only if they have any."""

from dataclasses import replace
from typing import cast

from spatialpanel.estimators.glm.pseudo_likelihood import HOLDS_RHO, PseudoLikelihood
from spatialpanel.estimators.iv.first_stage import WEAK
from spatialpanel.fitting.live_fit import LiveFit


def with_identified_rho(live: LiveFit) -> LiveFit:
    """This fit or, if by its covariance no regressor matters enough, one that holds rho at zero.

    That is judged before rho is searched for, since a search would find strength in noise.
    """
    if not live.design.layout.structure.outcome.names:
        return live
    options = replace(live.options, estimator_options={HOLDS_RHO: True})
    held = LiveFit(live.design, live.asked, options)
    strength = cast(PseudoLikelihood, held.estimator).rho_strength(held.covariance.joint())
    chosen = live if strength >= WEAK else held
    chosen.choice = {"Strength of rho": f"F = {strength:.3g}, where {WEAK:g} is needed"}
    return chosen
