"""What the rest of the package may ask of a smoother."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from spatialpanel._checks import Array
from spatialpanel.estimation.estimator import Estimate
from spatialpanel.inference.curve_table import CurveReader
from spatialpanel.likelihood.estimator import QuasiLikelihood
from spatialpanel.parts.part import Part
from spatialpanel.smoothing.spline import Basis


@dataclass(frozen=True)
class Selection:
    """An estimator with curves of a definite size, and the smoother that gives them again."""

    estimator: QuasiLikelihood
    smoother: Smoother | None
    start: Array | None = None  # error parameters near the estimate's
    notes: tuple[str, ...] = ()


class Smoother(Part, ABC):
    """A way to estimate curves, with its size or a rule that chooses the size."""

    # Whether the curves are coefficients on a basis, inside the estimator's objective.
    is_parametric: ClassVar[bool] = True
    summary_notes: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def rule(self) -> str | None:
        """The name of the rule that chooses the size; None if the size is given."""

    @abstractmethod
    def describe(self, rule: str | None) -> str:
        """The smoother and its size in words, after ``rule`` chose it."""

    @abstractmethod
    def resolve(self, base: QuasiLikelihood) -> Selection:
        """Give curves to ``base``, which has none yet."""

    @abstractmethod
    def preset(self, estimator: QuasiLikelihood) -> QuasiLikelihood:
        """The estimator with curves whose size depends on the design alone, not on the outcome."""

    @abstractmethod
    def reader(
        self, estimator: QuasiLikelihood, estimate: Estimate, points: Array | None = None
    ) -> CurveReader:
        """Reads the curves: whole if they are parametric, or else at ``points`` or a fine grid."""

    @abstractmethod
    def band_reader(self, estimator: QuasiLikelihood, estimate: Estimate) -> CurveReader | None:
        """Reads the less smooth curves around which simultaneous bands lie, if there are any.

        A size that a rule chose balances bias against variance, so a band around that fit misses
        the curve where it bends sharply. One around a more flexible fit does not.
        """

    def nests(self, other: Smoother, basis: Callable[[Smoother], Basis]) -> bool:
        """Whether these curves can take any shape of the other's. ``basis`` gives each one's."""
        return self == other


def select(base: QuasiLikelihood, smoother: Smoother | None) -> Selection:
    """Resolve the smoother, if the model has one."""
    return Selection(base, None) if smoother is None else smoother.resolve(base)
