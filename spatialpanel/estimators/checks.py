"""The rows of ``check_assumptions``, to which each estimator adds its own."""

from dataclasses import dataclass
from typing import NamedTuple

SERIAL, FOLLOWING = "serial correlation", "variances follow the weights"
SHORT, ROOT = "short dynamic panel", "root near one"
# After the correction, a lag's bias over its error grows as the square root of N / T^3.
_MOST_BIAS, _FEW_PERIODS = 0.25, 10


@dataclass(frozen=True)
class Check:
    """A test of an assumption. It is never flagged if the fit allows for the departure."""

    statistic: float
    pvalue: float
    advice: str
    is_allowed: bool = False


class Rule(NamedTuple):
    """A rule of thumb."""

    value: float
    is_broken: bool
    advice: str


@dataclass(frozen=True)
class Checks:
    """Tests and rules, by name."""

    tests: dict[str, Check]
    rules: dict[str, Rule]

    def updated(self, rows: dict[str, Check | Rule]) -> "Checks":
        """With these rows, which replace any of the same name."""
        tests = {name: row for name, row in rows.items() if isinstance(row, Check)}
        rules = {name: row for name, row in rows.items() if isinstance(row, Rule)}
        return Checks(self.tests | tests, self.rules | rules)


def is_short(n_entities: int, n_periods: int) -> bool:
    """Whether the correction leaves a dynamic model's lag a bias that matters."""
    return n_periods < _FEW_PERIODS or (n_entities / n_periods**3) ** 0.5 > _MOST_BIAS
