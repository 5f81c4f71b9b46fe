"""Common factors, or interactive fixed effects: shocks on which each entity has a loading."""

from dataclasses import dataclass
from typing import Any

from spatialpanel._checks import check_choice, check_count
from spatialpanel.parts.part import Part


@dataclass(frozen=True)
class Factors(Part):
    """No factors. This part is false in a condition unless the model asks for some."""

    asked: int | str = 0  # their number, or "ic" to choose it by an information criterion

    def __bool__(self) -> bool:
        return bool(self.asked)

    @property
    def is_chosen(self) -> bool:
        return self.asked == "ic"


class CommonFactors(Factors):
    """Factors that are estimated by principal components."""


def factors_of(value: Any, name: str = "factors") -> Factors:
    """The part for the argument ``name``, which is a number of factors, "ic" or None."""
    if isinstance(value, str):
        check_choice(name, value, ("ic",))
        return CommonFactors(value)
    check_count(name, value or 0, 0)
    return CommonFactors(int(value)) if value else Factors()
