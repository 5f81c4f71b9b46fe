"""Where the rule that scale coefficients are not negative shapes a result, or is broken by one."""

from collections.abc import Sequence

import numpy as np

from spatialpanel._checks import Array, listing


def coding_warnings(names: Sequence[str], scale: Array, on_edge: Array) -> list[str]:
    """A warning if a dummy among the ``scale`` covariates (N, p) has a coefficient held at zero."""
    dummies = [
        name
        for name, column, held in zip(names, scale.T, on_edge)
        if held and len(np.unique(column)) == 2
    ]
    warning = (
        f"The result depends on the coding of {listing(dummies)}. A scale coefficient cannot be "
        "negative, so the fit cannot give the group that a dummy marks less spread than the "
        "baseline, as these data ask. Recode it, so that the group whose effects vary least is "
        "the baseline: for a 0/1 column d, use 1 - d."
    )
    return [warning] if dummies else []


def negative_scale_warnings(names: Sequence[str], scale: Array, coefs: Array) -> list[str]:
    """A warning if the WQAE's ``coefs`` give an entity a standard deviation below zero."""
    if not np.isfinite(coefs).all() or not (count := int((scale @ coefs < 0).sum())):
        return []
    return [
        f"The WQAE implies a negative scale for {count:,} of {len(scale):,} entities, through "
        f"{listing(np.compress(coefs < 0, names))}. It weighs some quantiles negatively, and goes "
        "astray if the effects do not have one shape at all scales, or if the scale intercept is "
        "near zero. Use scale_coefs('pilot'), which cannot be negative, or quantile_coefs()."
    ]
