"""A model as the list of its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from spatialpanel.parts.dynamics import Dynamics
from spatialpanel.parts.effects import Effects
from spatialpanel.parts.error_structure import ErrorStructure
from spatialpanel.parts.factors import Factors
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.parameters import Parameters
from spatialpanel.parts.part import Part
from spatialpanel.parts.response import Response


@dataclass(frozen=True, eq=False)
class Structure:
    """One point in the model family."""

    outcome: OutcomeFilter
    effects: Effects
    dynamics: Dynamics = field(default_factory=Dynamics)
    errors: ErrorStructure = field(default_factory=ErrorStructure)
    factors: Factors = field(default_factory=Factors)
    response: Response = field(default_factory=Response)

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.factors, self.dynamics, self.outcome, self.errors, self.effects, self.response

    @property
    def is_spatial(self) -> bool:
        """Whether any part has a parameter that multiplies the weights."""
        return bool(self.outcome.names or self.errors.spatial_names)

    @property
    def is_least_squares(self) -> bool:
        """Whether the likelihood's maximum is that, and needs no correction."""
        is_static = not (self.dynamics.initial_periods or self.effects.is_random or self.factors)
        return self.outcome.counts_slopes and is_static and self.response.is_linear

    @property
    def needs_consecutive(self) -> str:
        """The name of a part that links each period to the one before, if there is one."""
        return next((part.needs_consecutive for part in self.parts if part.needs_consecutive), "")

    def describe(self) -> str:
        kind = " and ".join(filter(None, [self.outcome.title, self.errors.title]))
        words = self.response.title, self.dynamics.title, kind or "independent errors"
        return " ".join(filter(None, words))

    def parameters(
        self, regressors: Sequence[str], outcome: str, scale: Sequence[str]
    ) -> Parameters:
        """The parameter vector, given the names of the model's variables."""
        return Parameters(
            {
                "regressors": regressors,
                "dynamics": self.dynamics.names(outcome),
                "outcome": self.outcome.names,
                "errors": self.errors.names,
                "effects": self.effects.names(scale),
                "variance": [self.response.dispersion],
            },
            {"outcome": self.outcome.n_basis},
        )
