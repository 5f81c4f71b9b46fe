"""The table of the values of ``cov_type``, and those that choose among other covariances."""

import numpy as np
from pandas import DataFrame

from spatialpanel._checks import check_choice, listing, suggestion
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.conley import ConleyCovariance
from spatialpanel.inference.covariance import (
    ClusterCovariance,
    Covariance,
    MomentCovariance,
    NormalCovariance,
    Options,
)
from spatialpanel.inference.driscoll_kraay import DriscollKraayCovariance
from spatialpanel.inference.observed_information import ObservedCovariance
from spatialpanel.inference.parallel import check_draws
from spatialpanel.inference.score_bootstrap import ScoreBootstrapCovariance
from spatialpanel.inference.spatial import SpatialCovariance, has_map
from spatialpanel.inference.two_step_gmm import EfficientCovariance, GivenCovariance
from spatialpanel.inference.two_way import TwoWayCovariance, two_groupings
from spatialpanel.inference.white import WhiteCovariance
from spatialpanel.panel.design import Design
from spatialpanel.parts.random_effects import LocationScaleEffects
from spatialpanel.parts.structure import Structure

# Other programs' names, for which the nearest spelling would be bad advice.
_OTHER_NAMES = {
    **dict.fromkeys(
        ("white", "hc0", "hc1", "hc2", "hc3", "heteroskedastic"),
        "The default allows for heteroskedasticity, and 'robust' allows for that alone.",
    ),
    **dict.fromkeys(
        ("hac", "hac-panel", "hac-groupsum", "kernel", "newey-west"),
        "For serial correlation use 'cluster', or with many periods 'driscoll-kraay'. For spatial "
        "correlation too, use 'spatial' or 'conley'.",
    ),
    **dict.fromkeys(("twoway", "two-way"), "Use 'cluster', with cov_kwds={'groups': [a, b]}."),
}


class SandwichCovariance(MomentCovariance):
    """Location-scale effects have no formula for it, so their scores are resampled."""

    key = "sandwich"

    @classmethod
    def variant(cls, structure: Structure, options: Options) -> type[Covariance]:
        resampled = isinstance(structure.effects, LocationScaleEffects)
        return ScoreBootstrapCovariance if resampled else cls


class OneOrTwoWayCovariance(ClusterCovariance):
    """Clusters of entities, unless ``groups`` holds two groupings."""

    key = "cluster"

    @classmethod
    def variant(cls, structure: Structure, options: Options) -> type[Covariance]:
        is_two_way = "ways" in options or two_groupings(options.get("groups"))
        return TwoWayCovariance if is_two_way else cls


class BootstrapCovariance(MomentCovariance):
    """The formula that makes the draws' assumptions, which stands in until they replace it."""

    key = "bootstrap"
    keywords = ("reps", "method", "rng", "n_jobs", "progress", "cov_type", "cov_kwds")

    @classmethod
    def read(cls, given: Options, design: Design, frame: DataFrame | None) -> tuple[Options, str]:
        check_draws(given.get("reps", 500), given.get("n_jobs"))
        return {}, cls.key

    @classmethod
    def build(cls, scores: EstimatingEquations, options: Options) -> Covariance:
        kind, options = cls.analytic(options, len(scores.fit.sample.y))
        return kind.variant(scores.fit.structure, options).build(scores, options)

    @classmethod
    def analytic(cls, options: Options, n_entities: int) -> tuple[type[Covariance], Options]:
        if "keeps" in options:
            cov_type, kept = options["keeps"]
            return Covariance.members[cov_type], kept
        if options["method"] == "entity":
            return ClusterCovariance, {"clusters": np.arange(n_entities)}
        return WhiteCovariance if options["method"] == "wild" else SandwichCovariance, {}


# In the order in which messages list them. Any other subclass with a key follows.
_BUILT_IN = (
    SandwichCovariance,
    NormalCovariance,
    ObservedCovariance,
    WhiteCovariance,
    OneOrTwoWayCovariance,
    DriscollKraayCovariance,
    SpatialCovariance,
    ConleyCovariance,
    BootstrapCovariance,
)


def covariance_class(cov_type: str) -> type[Covariance]:
    """The class whose key is ``cov_type``."""
    names = list(dict.fromkeys([*(kind.key for kind in _BUILT_IN), *Covariance.members]))
    if isinstance(cov_type, str) and cov_type not in names and cov_type.casefold() in _OTHER_NAMES:
        advice = _OTHER_NAMES[cov_type.casefold()]
        raise ValueError(f"cov_type={cov_type!r} is not one of {listing(names)}. {advice}")
    check_choice("cov_type", cov_type, names)
    return Covariance.members[cov_type]


def covariance_for(scores: EstimatingEquations, cov_type: str, options: Options) -> Covariance:
    """Any covariance of the estimates that solve these equations."""
    if cov_type == "cluster" and (given := scores.clustered_meat()):
        return GivenCovariance(scores, *given)
    kind = covariance_class(cov_type).variant(scores.fit.structure, options)
    covariance = kind.build(scores, options)
    # Two-step weights are efficient only under the covariance that they came from.
    if scores.is_efficient and not covariance.allows_spatial_correlation:
        return EfficientCovariance(covariance)
    return covariance


def default_cov_type(design: Design, given: Options) -> str:
    """The spatial covariance where there is a map, unless the keywords are another's."""
    for name in ("cluster", "sandwich") if given else ():
        if given.keys() <= {*covariance_class(name).variant(design.layout.structure, {}).keywords}:
            return name
    points = None if design.layout.decay is None else design.layout.decay._places
    return "spatial" if given or has_map(design.sample, points) else "cluster"


def covariance_options(
    cov_type: str, given: Options, design: Design, frame: DataFrame | None
) -> tuple[Options, str]:
    """Check ``cov_type`` and ``cov_kwds``. Returns the covariance's options and description."""
    kind = covariance_class(cov_type).variant(design.layout.structure, given)
    for name in given:
        if name not in kind.keywords:
            raise TypeError(
                f"cov_type={cov_type!r} has no keyword {name!r}. It takes "
                f"{listing(kind.keywords) or 'none'}.{suggestion(name, kind.keywords)}"
            )
    return kind.read(given, design, frame)
