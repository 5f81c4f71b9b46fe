"""Name the regressors that the effects absorb, or that are collinear."""

from collections.abc import Sequence

import numpy as np

from spatialpanel._checks import Array, listing, warn
from spatialpanel._random import probe_rng
from spatialpanel.curves.columns import absorbed_intercept
from spatialpanel.numerics.streamed import blocks
from spatialpanel.parts.absorbed import NEGLIGIBLE, SINGLE_ROUNDING, Groups
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.projection import FixedEffects, flat, has_clear_rank

_ABSORBED = 1e-10
_COLLINEAR = 5e-7


def check_identified(
    sample: Sample,
    structure: Structure,
    fixed: FixedEffects,
    names: Sequence[str],
    varying_names: Sequence[str],
    outcome_name: str,
    has_steps: bool = False,
) -> None:
    """Raise unless the regressors, and a line or a step for each curve, have full rank."""
    if structure.effects.period_df and structure.is_spatial and has_equal_weights(sample):
        raise ValueError(
            "All the entities are equal neighbours, so the time effects absorb the spatial term. "
            "Use other weights, or leave out the time effects."
        )
    if fixed.further and structure.is_spatial and has_equal_weights(sample, fixed):
        names = [term.name for term in _holding_the_links(sample, fixed) or fixed.further]
        raise ValueError(
            f"The {listing(names)} effects absorb the spatial term, since the weights make all the "
            "members of each of their levels equal neighbours. Use other weights or effects."
        )
    parts = [sample.exog, structure.dynamics.columns(sample, sample.y)]
    labels = list(names)
    if varying_names:
        by = sample.by[sample.observed]
        if has_steps:  # any step will do, so take one that a user is unlikely to have written
            distinct = np.unique(by)
            by = 1.0 * (sample.by > distinct[int(0.43 * (len(distinct) - 1))])
        else:
            by = (sample.by - by.mean(axis=0)) / by.std(axis=0)
        levels = (
            np.arange(len(varying_names)) != absorbed_intercept(sample, fixed)
        ) & ~sample.centred
        lines = np.array([sample.sites_of(k) is None for k in range(len(varying_names))])
        parts += [sample.varying[:, :, levels], (sample.varying * by)[:, :, lines]]
        curves = [f"the curve of {name}" for name in varying_names]
        labels += [*np.compress(levels, curves).tolist(), *np.compress(lines, curves).tolist()]
    parts.append(sample.y[:, :, None])
    if has_clear_rank(parts, fixed):
        return
    columns = np.concatenate(parts, axis=2)
    del parts
    free = sample.nobs - fixed.count
    if free < columns.shape[2] + 2:
        raise ValueError(
            f"There are too few observations: {sample.nobs} rows leave {free} degrees of freedom "
            f"after the effects, for {columns.shape[2] - 1} coefficients and the spatial terms."
        )
    raw = np.sqrt(np.einsum("itk,itk->k", columns, columns))
    purged = fixed.remove(columns)
    # The triangles of blocks of rows have the same triangle as the whole, and need no copy of it.
    purged = np.vstack([np.linalg.qr(flat(purged[block]), mode="r") for block in blocks(purged)])
    norms = np.linalg.norm(purged, axis=0)
    rounded = np.zeros(len(raw), bool)
    for j in np.flatnonzero((norms > _ABSORBED * raw) & (norms <= SINGLE_ROUNDING * raw)):
        rounded[j] = _is_rounding(
            columns[:, :, j][sample.observed], norms[j], [*labels, outcome_name][j]
        )
    if (lost := np.flatnonzero((norms <= _ABSORBED * raw) | rounded)).size:
        everything = [*labels, outcome_name]
        reason = "is zero in every row that is used. Drop it."
        if raw[lost[0]]:
            reasons = (
                one.why_absorbed(columns[:, :, lost[0]], sample.observed) for one in fixed.terms
            )
            kinds = [*(one.word for one in fixed.dummies), *(one.name for one in fixed.further)]
            named = f"{listing(kinds)} effects together" if fixed.further else "effects"
            reason = next(
                filter(None, reasons), f"is collinear with the {named}, which absorb it. Drop it."
            )
        if rounded[lost[0]]:
            reason += " What variation it has is rounding in single precision."
        if len(names) <= lost[0] < len(labels):
            reason += " To estimate only its changes along u, put I(x * u) in the formula."
        rest = listing(dict.fromkeys(everything[j] for j in lost[1:]))
        others = f" These are absorbed too: {rest}." if rest else ""
        raise ValueError(f"{everything[lost[0]]!r} {reason}{others}")
    triangle = np.asarray(np.linalg.qr(purged / norms, mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if dependent.size and dependent[0] < len(labels):
        last = dependent[0]
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        involved = dict.fromkeys(labels[j] for j in [*np.flatnonzero(np.abs(weights) > 1e-5), last])
        given = " once the effects are removed" if fixed.absorbs_constant else ""
        raise ValueError(
            f"These regressors are collinear{given}: {listing(involved, 12)}. Drop one of them. "
            "A term in `varying` includes its constant part, so it needs no place in the formula."
            if varying_names
            else f"These regressors are collinear{given}: {listing(involved, 12)}. Drop one."
        )
    if abs(triangle[-1, -1]) < 1e-10 and not structure.response.has_link:
        raise ValueError(f"The regressors explain {outcome_name!r} exactly: no error is left.")


def _is_rounding(values: Array, left: float, name: str) -> bool:
    """Whether the little that the effects leave of a column, of length ``left``, is rounding.

    That is certain where the values are stored in single precision. Values in double precision may
    have been computed from such ones, or may be exact, so they get a warning.
    """
    if left > NEGLIGIBLE * np.linalg.norm(values - values.mean()):
        return False  # a large mean, beside which all of the variation is small
    if (values == values.astype(np.float32)).all() and (values % 1).any():
        return True
    warn(
        f"Once the effects are removed, {name!r} varies only past its sixth digit. If that is "
        "rounding in single precision, the effects absorb it and its estimate means nothing: "
        "drop it."
    )
    return False


def has_equal_weights(sample: Sample, fixed: FixedEffects | None = None) -> bool:
    """Around each period's mean such weights only rescale, so the likelihood is flat in rho.

    The same may hold around the ``fixed`` effects.
    """
    probe = probe_rng().standard_normal((*sample.y.shape, 1))
    probe, lagged = (
        fixed.remove(values) if fixed else values - values.mean(axis=0)
        for values in (probe, sample.w.lag(probe))
    )
    sizes = np.vdot(probe, probe) * np.vdot(lagged, lagged)
    return bool(np.vdot(probe, lagged) ** 2 > (1 - 1e-10) * sizes)


def _holding_the_links(sample: Sample, fixed: FixedEffects) -> list[Groups]:
    """The further effects within periods whose levels no link of the weights leaves."""
    periods, found = np.arange(sample.y.shape[1])[None], []
    for term in fixed.further:
        marks = np.sin(1.0 + term.codes) * sample.observed
        gaps = sample.w.lag(marks) - marks * sample.w.lag(1.0 * sample.observed)
        is_local = term.lies_within(periods, sample.observed) and term.count > periods.size
        found += [term] if is_local and np.abs(gaps[sample.observed]).max() < 1e-12 else []
    return found


def notes_on_links(sample: Sample, structure: Structure, fixed: FixedEffects) -> list[str]:
    """Say which effects take all that neighbours share."""
    return [
        f"The weights link only entities with the same {term.name}, so those effects absorb each "
        "group's common spillover. The spatial terms rest on the differences within groups alone."
        for term in (
            _holding_the_links(sample, fixed) if structure.is_spatial or sample.has_durbin else ()
        )
    ]
