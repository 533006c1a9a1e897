"""Let an entry point take either a model or a report, and reuse what a report already has.

This is the one place that tells the two apart.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from pymc import Model

from pymc_normality._core.arguments import InitVals
from pymc_normality._core.errors import NormalityError
from pymc_normality._laplace.fit import Fit, fit_posterior
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.discrete.posterior import posterior_for
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.results import Results


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Results):
    """The base class of ``Report``: its data without its methods, for the folders below it.

    Attributes
    ----------
    _assessment : Assessment or None
        The model, the fit and the weighted draws. None if the report was read back from storage.
    """

    _assessment: Assessment | None = None

    @property
    def _live(self) -> Assessment:
        """The assessment, for work that needs the model. A stored report raises an error."""
        if self._assessment is None:
            raise NormalityError(
                "This report was read back from storage, so it has its results but not its model. "
                "Call pmn.diagnose(model) again for this."
            )
        return self._assessment

    @property
    def _fit(self) -> Fit:
        """The fit that was judged. A stored report raises an error."""
        return self._live.approximation.fit


ModelOrReport: TypeAlias = Model | Diagnosis


def assessment_of(model: ModelOrReport | None) -> Assessment | None:
    """Return the assessment behind a report, or None for a model.

    A report that was read back from storage has none, and raises ``NormalityError``.
    """
    return model._live if isinstance(model, Diagnosis) else None


def posterior_of(
    model: ModelOrReport | None, *, initvals: InitVals = None, backend: str = "auto"
) -> Posterior:
    """Return the posterior of a model, of the enclosing ``with`` block, or behind a report.

    A report's posterior is reused as it is, unless ``initvals`` or ``backend`` ask for a change.
    Even then it keeps the data that the model had when the report was made.
    """
    assessment = assessment_of(model)
    if assessment is None:
        pymc_model, client = resolve_model(model)
        return posterior_for(ModelGraphs(pymc_model, backend, client), initvals=initvals)
    earlier = assessment.approximation.fit.posterior
    if initvals is None and backend in ("auto", earlier.graphs.backend):
        return earlier
    graphs = ModelGraphs(earlier.model, backend, earlier.graphs.client)
    return posterior_for(graphs, earlier.data, initvals=initvals)


def earlier_fit(posterior: Posterior, model: ModelOrReport | None) -> Fit | None:
    """Return the fit of ``model`` if it can be reused for this posterior, or else None.

    It can if ``model`` is a report on this posterior, whose search was not interrupted and whose
    normal is neither nested nor sparse.
    """
    assessment = assessment_of(model)
    if assessment is None:
        return None
    fit = assessment.approximation.fit
    if assessment.approximation.is_unfinished:
        return None
    if fit.structured_normal or fit.marginalized or fit.posterior is not posterior:
        return None
    return fit


def fit_of(model: ModelOrReport | None, rng: np.random.Generator) -> Fit:
    """Return a report's fit if that can be reused, or else make the default fit."""
    posterior = posterior_of(model)
    return earlier_fit(posterior, model) or fit_posterior(posterior, rng)
