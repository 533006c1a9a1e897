"""What the entry points take, a model or a report, and the one place that tells them apart."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from pymc import Model

from pymc_normality._core.arguments import InitVals
from pymc_normality._core.errors import NormalityError
from pymc_normality._laplace.fit import Fit, fit_posterior
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.results import Results


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Results):
    """Results and, unless they were stored, the live objects behind them: a bare ``Report``."""

    _assessment: Assessment | None = None

    @property
    def _live(self) -> Assessment:
        if self._assessment is None:
            raise NormalityError(
                "This report was read back from storage, so it has its results but not its model. "
                "Call pmn.diagnose(model) again for this."
            )
        return self._assessment

    @property
    def _fit(self) -> Fit:
        return self._live.approximation.fit


ModelOrReport: TypeAlias = Model | Diagnosis


def assessment_of(model: ModelOrReport | None) -> Assessment | None:
    """What lies behind a report; None for a model."""
    return model._live if isinstance(model, Diagnosis) else None


def posterior_of(
    model: ModelOrReport | None, *, initvals: InitVals = None, backend: str = "auto"
) -> Posterior:
    """The posterior of a model, of the enclosing ``with`` block, or behind a report."""
    if (earlier := assessment_of(model)) is None:
        inner, client = resolve_model(model)
        return Posterior(ModelGraphs(inner, backend, client), initvals=initvals)
    old = earlier.approximation.fit.posterior
    if initvals is None and backend in ("auto", old.graphs.backend):
        return old
    return Posterior(
        ModelGraphs(old.model, backend, old.graphs.client), old.data, initvals=initvals
    )


def earlier_fit(posterior: Posterior, model: ModelOrReport | None) -> Fit | None:
    """The fit of ``model``, if that is a report on this very posterior with its joint modes."""
    fit = earlier.approximation.fit if (earlier := assessment_of(model)) else None
    joint = fit and not (fit.structured_normal or fit.marginalized)
    return fit if fit and joint and fit.posterior is posterior else None


def fit_for(posterior: Posterior, model: ModelOrReport | None, rng: np.random.Generator) -> Fit:
    """The fit that a report lends, or else the default one."""
    return earlier_fit(posterior, model) or fit_posterior(posterior, rng)


def fit_of(model: ModelOrReport | None, rng: np.random.Generator) -> Fit:
    """A report's own fit, or the default fit of a model."""
    return fit_for(posterior_of(model), model, rng)
