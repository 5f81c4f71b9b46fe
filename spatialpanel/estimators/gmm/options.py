"""What the user asks of difference or system GMM."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spatialpanel._checks import check_count, check_flags

Window = tuple[int, int | None]
USUAL_LAGS = (2, 4)


@dataclass(frozen=True)
class GMM:
    """Difference GMM (Arellano and Bond, 1991) or system GMM (Blundell and Bond, 1998).

    The instruments are lags of y, of W y, and of the endogenous and predetermined regressors. The
    other regressors and any outside instruments serve as they are, with their spatial lags. The
    standard errors assume independent entities, or clusters of them.

    Parameters
    ----------
    system : bool
        Whether the equations in levels are added, with lagged differences as instruments.
    lags : (int, int or None), or a mapping from variables to such pairs
        The first and the last lag that instrument the differences; None for all. A predetermined
        regressor takes each one period later. A mapping gives the lags themselves for the outcome,
        for ``"W."`` and the outcome, or for regressors, and leaves the others at the default.
    collapse : bool
        Whether each lag is one instrument, and not one for each period.
    steps : {1, 2}
        With two, the weights are efficient and the errors have Windmeijer's (2005) correction.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sp.GMM(system=True)
    GMM(system=True, lags=(2, 4), collapse=True, steps=2)
    """

    system: bool = False
    lags: Any = USUAL_LAGS
    collapse: bool = True
    steps: int = 2

    def __post_init__(self) -> None:
        check_flags(system=self.system, collapse=self.collapse)
        check_count("steps", self.steps, 1, 2)
        if isinstance(self.lags, Mapping):
            object.__setattr__(self, "lags", {k: _window(v, 1) for k, v in self.lags.items()})
        else:
            object.__setattr__(self, "lags", _window(self.lags, 2))

    def state(self) -> dict[str, Any]:
        """The options as plain values."""
        flags = {"system": bool(self.system), "collapse": bool(self.collapse)}
        return {**flags, "lags": self.lags, "steps": int(self.steps)}


def _window(given: Any, least: int) -> Window:
    first, last = given if isinstance(given, (tuple, list)) and len(given) == 2 else (None, None)
    if not (isinstance(first, numbers.Integral) and isinstance(last, numbers.Integral | None)):
        raise ValueError(f"lags must be a first and a last lag, such as (2, 4), not {given!r}.")
    start, end = int(first), None if last is None else int(last)
    if start < least or (end is not None and end < start):
        raise ValueError(
            f"lags={given!r} must start at {least} or later, and not end before it starts. An "
            "earlier lag is correlated with the differenced error."
        )
    return start, end
