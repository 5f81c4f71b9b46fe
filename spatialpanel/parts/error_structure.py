"""How the errors depend on each other: v(t) = lambda W v(t) + phi v(t-1) + e(t)."""

from typing import ClassVar

from spatialpanel._checks import Array
from spatialpanel.parts.part import Part

TOO_STRONG = "The dependence is as strong as the model allows: check the weights and the trends."


class ErrorStructure(Part):
    """Independent errors. ``ErrorSpace`` and ``ErrorFilter`` put a structure to work."""

    key = "independent"
    names: ClassVar[tuple[str, ...]] = ()
    spatial_names: ClassVar[tuple[str, ...]] = ()
    spatial: ClassVar[bool] = False
    serial: ClassVar[bool] = False
    is_dense: ClassVar[bool] = False  # whether it needs N x N matrices, however sparse the weights
    edge_cause: ClassVar[str] = TOO_STRONG

    def lambda_and_phi(self, values: Array) -> tuple[float, float]:
        """From the values of ``names``; zero for a term that this structure lacks."""
        named = dict(zip(self.names, values))
        return float(named.get("lambda", 0)), float(named.get("phi", 0))

    def spillovers(self, values: Array) -> list[tuple[float, float]]:
        """As :meth:`OutcomeFilter.spillovers`, for the spatial parameters."""
        return [(1.0, float(value)) for value in values[: len(self.spatial_names)]]


class SpatialErrors(ErrorStructure):
    """Errors that spread to neighbours within a period."""

    key, title = "spatial", "spatial error"
    names = spatial_names = ("lambda",)
    spatial = True


class SerialErrors(ErrorStructure):
    """Errors that persist, and were stationary before the first period."""

    key, title, needs_consecutive = "serial", "serial error", "serial=True"
    names: ClassVar[tuple[str, ...]] = ("phi",)
    serial = is_dense = True
    edge_cause = (
        "The errors are stationary only for |lambda| + |phi| < 1, and these look like a unit "
        "root, as series in levels often do. Difference the data, or use a dynamic model."
    )


class SpaceTimeErrors(SerialErrors):
    """Errors that both spread and persist, as in Li, Chen and Li (2023)."""

    key, title = "space-time", "space-time error"
    names, spatial_names = ("lambda", "phi"), ("lambda",)
    spatial = True
