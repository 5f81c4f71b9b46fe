"""A model's further weights, and the outcome filter that they and ``rho_by`` call for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.panel.alignment import changes_over_time
from spatialpanel.panel.rho_index import RhoIndex
from spatialpanel.panel.time.periods import Periods
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.several_exponentials import SeveralExponentials
from spatialpanel.parts.several_lags import LagByPeriod, SeveralLags

_ALIKE = 0.95  # the cosine between two matrices' entries past which their parameters blur


def by_role(given: Mapping[str, Any], periods: Periods) -> dict[str, Any]:
    """The options ``extra_w``, ``durbin_w`` and ``error_w`` under the keys of ``PanelOperator``."""
    extra, durbin = given.get("extra_w"), given.get("durbin_w")
    found: dict[str, Any] = {}
    if extra is not None:
        if not _is_named(extra, periods):
            raise TypeError("extra_w must map a name to each matrix, as in {'trade': w2}.")
        found |= {f"lag:{name}": w for name, w in extra.items()}
    if durbin is not None:
        named = durbin if _is_named(durbin, periods) else {"": durbin}
        found |= {f"durbin:{name}": w for name, w in named.items()}
    if given.get("error_w") is not None:
        found["error"] = given["error_w"]
    return found


def _is_named(w: Any, periods: Periods) -> bool:
    """Whether this maps names to weights, rather than periods to them or entities to neighbours."""
    if not (isinstance(w, Mapping) and all(isinstance(key, str) and key for key in w)):
        return False
    if not (changes_over_time(w) or any(map(changes_over_time, w.values()))):
        return False
    try:
        return bool((periods.places(list(w)) < 0).all())
    except (ValueError, TypeError):
        return True


def option_of(role: str) -> str:
    """A role as the user wrote it."""
    kind, _, name = role.partition(":")
    return {"lag": "extra"}.get(kind, kind) + "_w" + (f"[{name!r}]" if name else "")


def warnings_about_likeness(w: PanelOperator) -> list[str]:
    """Refuse lags of the outcome that repeat each other, and warn of those that nearly do."""
    if not w.extra:
        return []
    names = ["w", *(option_of(role) for role in w.others if role.startswith("lag:"))]
    gram, operators = np.zeros((len(names),) * 2), [w, *w.extra]
    for t, count in zip(*w.kind_periods):
        matrices = [one.period(t).sparse for one in operators]
        gram += count * np.array([[(a * b).sum() for b in matrices] for a in matrices])
    sizes, warnings = np.sqrt(gram.diagonal()), []
    for k in range(1, len(names)):
        if not sizes[k]:
            raise ValueError(f"{names[k]} has no links among these entities.")
        cosines = gram[:k, k] / sizes[:k] / sizes[k]
        shares = np.linalg.solve(gram[:k, :k] / sizes[:k] / sizes[:k, None], cosines)
        others = " and ".join(np.compress(np.abs(shares) > 0.05, names[:k]))
        if shares @ cosines > 1 - 1e-10:
            raise ValueError(
                f"{names[k]} is the same as {others}, up to a factor or a mixture, so their "
                "parameters cannot be told apart. Drop it."
            )
        if shares @ cosines > _ALIKE**2:
            warnings.append(
                f"{names[k]} is nearly the same as {others}: their entries have a correlation of "
                f"{(shares @ cosines) ** 0.5:.3f}. Their parameters will be hard to tell apart."
            )
    return warnings


def widened(outcome: OutcomeFilter, roles: list[str], rho: RhoIndex | None) -> OutcomeFilter:
    """The filter of the same family that has all these parameters."""
    extra = [f"{outcome.names[0]}.{role[4:]}" for role in roles if role.startswith("lag:")]
    if not extra and rho is None:
        return outcome
    if not outcome.is_linear:
        return SeveralExponentials([*outcome.names, *extra])
    names = [*(outcome.names if rho is None else rho.names), *extra]
    by_group = rho is not None and rho.levels is not None
    plain = 1.0 * (np.arange(len(names)) < (len(names) - len(extra) if by_group else 1))
    kind = LagByPeriod if rho is not None and len(rho.values) == 1 and not extra else SeveralLags
    return kind(names, plain, None if rho is None else rho.outline())
