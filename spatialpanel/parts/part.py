"""What every part of a model can be asked."""

import copy
from typing import Any, ClassVar, Self


class Part:
    """A part is immutable. Where it needs data, ``on`` gives a copy that is bound to them.

    Each direct subclass is a family, such as the outcome filters, and knows its members by ``key``.
    """

    key: ClassVar[str]  # in saved files, so it must never change
    title: ClassVar[str] = ""  # in the model's description
    needs_consecutive: ClassVar[str] = ""  # how to name this part, if it cannot skip a period
    members: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        if Part in cls.__bases__:
            cls.members = {}
        if "key" in vars(cls):
            cls.members[cls.key] = cls

    def state(self) -> dict[str, Any]:
        """Plain values from which ``from_state`` builds this part again."""
        return {"key": self.key}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The member of this family that wrote ``state``."""
        options = dict(state)
        key = options.pop("key")
        if key not in cls.members:
            raise ValueError(f"The file needs the part {key!r}. Import the code that defines it.")
        return cls.members[key](**options)

    def _with(self, **bound: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(bound)
        return twin

    def refuse_gaps(self, found: str, unobserved: bool) -> None:
        """Raise if this part has no sound estimator with the gaps that ``found`` describes."""


BALANCE = "fill them in, or drop the entities or periods that have them"


def refuse_unobserved(name: str, found: str) -> None:
    """The refusal of a part that takes absent cells, but not unobserved ones."""
    raise ValueError(
        f"{name} cannot take missing='unobserved', but {found} Either {BALANCE}; use "
        "SpatialLag; or, if those entities did not exist then, pass missing='absent'."
    )
