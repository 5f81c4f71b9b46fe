"""Arguments that statsmodels' ``from_formula`` and ``fit`` take, and what they mean here."""

from typing import Any

from spatialpanel._checks import check_choice

_SEARCH = (
    "The slopes and the variance have closed forms, so Newton steps search only the few other "
    "parameters"
)


def check_optimiser(method: Any, fargs: Any, callback: Any, retall: Any, use_t: Any) -> None:
    """Refuse the arguments for statsmodels' general optimisers, which these models do not use."""
    check_choice("use_t", use_t, (None, True, False))
    if method != "newton":
        raise ValueError(f"method={method!r} is not available. {_SEARCH}: use method='newton'.")
    for name, value in (("fargs", fargs), ("callback", callback), ("retall", retall)):
        if value:
            raise ValueError(f"{name} is not available. {_SEARCH}, and never see the whole vector.")
