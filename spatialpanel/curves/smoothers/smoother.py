"""What the rest of the package may ask of a smoother."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from spatialpanel._checks import Array, listing, suggestion
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.smoothers.curve_table import CurveReader
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.panel.time.periods import Periods
from spatialpanel.parts.part import Part


@dataclass(frozen=True)
class Selection:
    """An estimator with curves of a definite size, and the smoother that gives them again."""

    estimator: Estimator  # of the class that was given to ``resolve``
    smoother: Smoother | None
    start: Array | None = None  # error parameters near the estimate's
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # notes that are also warnings


class Smoother(Part, ABC):
    """A way to estimate curves, with its size or a rule that chooses the size."""

    # Whether the curves are coefficients on a basis, inside the estimator's objective.
    is_parametric: ClassVar[bool] = True
    # Whether two fits' likelihoods compare only if both have the very same smoother.
    needs_refit_to_compare: ClassVar[bool] = False
    has_steps: ClassVar[bool] = False  # whether the curves jump at thresholds
    summary_notes: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def rule(self) -> str | None:
        """The name of the rule that chooses the size; None if the size is given."""

    @abstractmethod
    def describe(self, rule: str | None) -> str:
        """The smoother and its size in words, after ``rule`` chose it."""

    def along(self, periods: Periods | None) -> Smoother:
        """The smoother with numbers for any periods that it names. None if no index is time."""
        return self

    @abstractmethod
    def resolve(self, base: Estimator, names: Sequence[Sequence[str]]) -> Selection:
        """Give curves to ``base``, which has none yet. Each curve has several ``names``."""

    def preset(self, estimator: Estimator) -> Estimator:
        """The estimator with curves whose size depends on the design alone, not on the outcome."""
        return estimator

    @abstractmethod
    def reader(
        self, estimator: Estimator, estimate: Estimate, points: Array | None = None
    ) -> CurveReader:
        """Reads the curves: whole if they are parametric, or else at ``points`` or a fine grid."""

    @abstractmethod
    def band_reader(self, estimator: Estimator, estimate: Estimate) -> CurveReader | None:
        """Reads the less smooth curves around which simultaneous bands lie, if there are any.

        A size that a rule chose balances bias against variance, so a band around that fit misses
        the curve where it bends sharply. One around a more flexible fit does not.
        """

    def for_testing(self, estimator: Estimator, held: Array, chosen: bool) -> Any:
        """The estimator against which to test that the curves which ``held`` marks are constant.

        A size that was ``chosen`` to fit these very wiggles would reject too often.
        """
        return self.preset(estimator) if chosen and held.all() else estimator

    def nests(self, other: Smoother, basis: Callable[[Smoother], Mapping[str, Basis]]) -> bool:
        """Whether these curves can take any shape of the other's. ``basis`` gives their bases."""
        return self == other


def select(base: Estimator, smoother: Smoother | None, names: Sequence[Sequence[str]]) -> Selection:
    """Resolve the smoother, if the model has one."""
    return Selection(base, None) if smoother is None else smoother.resolve(base, names)


def by_curve(
    option: str, given: Any, names: Sequence[Sequence[str]], default: Any = None
) -> list[Any]:
    """An option's value for each curve, where a mapping gives it by any of a curve's names."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    own = [aliases[0] for aliases in names]
    for key in given:
        if not any(key in aliases for aliases in names):
            raise ValueError(
                f"{option} names {key!r}, which is not one of the curves "
                f"{listing(own)}.{suggestion(key, own)}"
            )
    values = [
        next((given[name] for name in aliases if name in given), default) for aliases in names
    ]
    if lacking := [name for name, value in zip(own, values) if value is None]:
        raise ValueError(f"{option} has no value for the curves {listing(lacking)}.")
    return values
