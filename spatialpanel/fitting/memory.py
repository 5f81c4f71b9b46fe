"""The memory that a fit needs at its peak.

The counts are copies of one column of the panel. They were measured with docs/benchmarks/memory.py
and rounded up, so that a fit which is not refused does not run out.
"""

from spatialpanel._memory import check_memory
from spatialpanel.estimators.base import Estimator
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.panel.design import Design
from spatialpanel.panel.inputs import Inputs

_CURVE_BASIS, _SURFACE_BASIS = 25, 100
_TO_CHOOSE = 15  # what the default adds to compare two estimators
_FEWER = "Use fewer rows, regressors or curves."


def check_model_memory(inputs: Inputs) -> None:
    """Refuse a model whose columns cannot be put on the grid."""
    copies = 35 + 7 * (len(inputs.columns) + len(inputs.durbin))
    check_memory(f"A model of {len(inputs.y):,} rows", 8.0 * copies * len(inputs.y), _FEWER)


def check_fit_memory(design: Design, kind: type[Estimator] | None, reads_map: bool) -> None:
    """Refuse a fit whose columns, or whose dense matrices, cannot be held.

    ``reads_map`` says whether its covariance may be the spatial one. Finding that out takes memory.
    """
    sample, structure = design.sample, design.layout.structure
    (n_entities, n_periods), cells = sample.y.shape, sample.y.size
    n_dummies, n_surfaces = len(sample.event_places), sum(map(bool, sample.sites))
    n_columns, n_curves = sample.exog.shape[2] - n_dummies, sample.varying.shape[2] - n_surfaces
    has_gaps, has_errors = not sample.observed.all(), bool(structure.errors.names)

    copies = 15 + 12 * len(structure.outcome.names) + (kind.copies if kind else _TO_CHOOSE)
    copies += 9 * n_columns + 24 * n_dummies + 3 * _SURFACE_BASIS * n_surfaces
    copies += _CURVE_BASIS * n_curves * (4 if has_gaps or has_errors else 1)
    copies += 150 * has_errors + 110 * (not structure.outcome.is_linear)
    entries = cells * copies + 500 * n_entities
    if has_gaps:
        entries += (
            cells * 90 if kind and kind.is_likelihood else cells * 180 + min(400 * cells, 17e6)
        )
    if reads_map:
        n_scores = n_columns + _CURVE_BASIS * n_curves + _SURFACE_BASIS * n_surfaces
        entries += cells * (35 + 6 * n_scores) + min(10 * n_scores * cells, 75e6)
    is_exact = n_entities <= size_limits().exact_logdet_entities and structure.is_spatial
    entries += n_entities**2 * (3 * is_exact + 4 * sample.w.period(0).is_dense)

    advice = f"{_FEWER} cov_type='cluster' needs less." if reads_map else _FEWER
    advice = "Fit it outside sp.exact()." if is_exact and n_entities > 1_000 else advice
    check_memory(
        f"A fit of {n_entities:,} entities in {n_periods:,} periods", 8.0 * entries, advice
    )
