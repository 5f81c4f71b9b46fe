"""From the arguments of ``fit`` to a fit, with each default settled."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import check_choice
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.glm.pseudo_likelihood import PseudoLikelihood
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.estimators.m_estimator.adjusted_scores import MEstimator
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.fitting.live_fit import FitOptions, LiveFit
from spatialpanel.inference.covariance_types import covariance_options, default_cov_type
from spatialpanel.inference.resampling import METHODS
from spatialpanel.inference.spatial import has_map
from spatialpanel.models.default_estimator import chosen_fit, refuse_uncorrected_lags
from spatialpanel.models.estimator_options import kind_of, own_arguments, refusal_of
from spatialpanel.models.weak_rho import with_identified_rho
from spatialpanel.panel.call import Held
from spatialpanel.panel.design import Design


@dataclass(frozen=True)
class Request:
    """All of a fit but its estimator. ``bootstrap`` holds the arguments of one that follows."""

    design: Design
    smoother: Smoother | None
    options: FitOptions
    cov_text: str
    bootstrap: dict[str, Any] | None

    @classmethod
    def of(
        cls,
        design: Design,
        smoother: Smoother | None,
        frame: pd.DataFrame | None,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
    ) -> Request:
        keywords, bootstrap = dict(cov_kwds or {}), None
        if cov_type == "bootstrap":
            covariance_options(cov_type, keywords, design, frame)
            cov_type, bootstrap = keywords.pop("cov_type", None), keywords
            keywords = dict(bootstrap.pop("cov_kwds", None) or {})
            if (method := bootstrap.get("method")) is not None:
                check_choice("method", method, METHODS)
                options = FitOptions(cov_type="bootstrap", cov_options={"method": "entity"})
                return cls(design, smoother, options, "", bootstrap)
        is_lost = (
            isinstance(cov_type, Held) and cov_type == "spatial" and not has_map(design.sample)
        )
        cov_type = default_cov_type(design, keywords) if cov_type is None or is_lost else cov_type
        cov_options, text = covariance_options(cov_type, keywords, design, frame)
        options = FitOptions(cov_type=str(cov_type), cov_options=cov_options)
        return cls(design, smoother, options, text, bootstrap)

    def fit(self, estimator: str | GMM | None, settings: dict[str, Any]) -> LiveFit:
        """The fit by this estimator, with the ``settings`` of instruments, or by the default."""
        if isinstance(estimator, Held):
            with suppress(ValueError):  # it may not take the new model, or have no root there
                held = self._by(str(estimator), settings)
                if np.isfinite(held.estimate.psi).all():
                    return held
            estimator = None
        live = self._by(estimator, settings)
        if kind_of(estimator, self.design.layout) or not self.options.corrected:
            return live
        refuse_uncorrected_lags(self.design)
        if self._refusal(MEstimator):
            return live
        return chosen_fit(live, lambda: self._by("iv", settings))

    def _refusal(self, kind: type[Estimator]) -> str:
        cov_type = self.options.cov_type if self.bootstrap is None else "bootstrap"
        return refusal_of(kind, self.design, self.smoother, cov_type, self.options.corrected)

    def _by(self, estimator: str | GMM | None, settings: dict[str, Any]) -> LiveFit:
        kind = kind_of(estimator, self.design.layout) or QuasiLikelihood
        settings = own_arguments(kind, estimator, self.design.layout, settings)
        if refusal := self._refusal(kind):
            raise ValueError(refusal)
        options = self.options
        settings = kind.read(settings, self.design, options.cov_type, options.cov_options)
        options = replace(options, estimator=kind.key, estimator_options=settings)
        live = LiveFit(self.design, self.smoother, options)
        return with_identified_rho(live) if kind is PseudoLikelihood else live
