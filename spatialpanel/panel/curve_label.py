"""How a curve is named in tables and plots."""

from dataclasses import dataclass

SMOOTH = "effect on"  # the role of an additive term


@dataclass(frozen=True)
class CurveLabel:
    """``aliases`` are the names by which users may choose the curve, its own first."""

    aliases: list[str]
    by: str  # the name of its index
    is_time: bool
    role: str  # what it is to the outcome, as in "coefficient in"
    is_centred: bool = False  # whether it averages zero, since something else has its level

    @property
    def is_smooth(self) -> bool:
        """Whether it is an additive term, whose constant coefficient would be a line."""
        return self.role == SMOOTH

    @property
    def name(self) -> str:
        return self.aliases[0]
