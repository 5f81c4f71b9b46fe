"""The least memory that a fit needs."""

from spatialpanel._memory import check_memory
from spatialpanel.numerics.thresholds import thresholds
from spatialpanel.panel.design import Design

# The copies of each column that a fit holds at its peak. They are rough, and err on the low side
# so that a fit that would run is not refused.
_PER_COLUMN, _PER_SPATIAL_PARAMETER, _BESIDES, _HELD_BASIS = 4, 12, 10, 20


def check_fit_memory(design: Design) -> None:
    """Refuse a fit whose columns, or whose dense matrices, cannot be held."""
    sample, structure = design.sample, design.layout.structure
    (n_entities, n_periods), curves = sample.y.shape, sample.varying.shape[2]
    is_streamed = sample.observed.all() and not structure.errors.names
    columns = sample.exog.shape[2] + curves * (1 if is_streamed else _HELD_BASIS)
    copies = _PER_COLUMN * columns + _PER_SPATIAL_PARAMETER * len(structure.outcome.names)
    is_exact = n_entities <= thresholds().exact_logdet_entities and structure.is_spatial
    check_memory(
        f"A fit of {n_entities:,} entities in {n_periods:,} periods",
        8.0 * (sample.y.size * (copies + _BESIDES) + 3 * is_exact * n_entities**2),
        "Fit it outside sp.exact()."
        if is_exact and n_entities > 1_000
        else "Use fewer rows, regressors or curves.",
    )
