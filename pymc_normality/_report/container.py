"""Draws as a container, with the report inside, and the words that go with them."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.chains import MIN_DRAWS, Chains
from pymc_normality._core.containers import container
from pymc_normality._core.draws import Draws
from pymc_normality._core.errors import NormalityError, NormalityWarning
from pymc_normality._core.progress import stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._methods.hodges.draws.check import check_chains
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._model.client import Client
from pymc_normality._model.output.groups import groups_for
from pymc_normality._model.output.memory import check_memory
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._report.routes import Routed
from pymc_normality._report.stored_check import report_groups
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.assessment import Assessment

MAX_CHECKED = 2000  # scalars; ArviZ's diagnostics take some milliseconds for each
Routes = Callable[[Assessment, SampleOptions, np.random.Generator], Routed]


def drawn_groups(
    assessment: Assessment,
    options: SampleOptions,
    routes: Routes,
    rng: np.random.Generator,
    omissions: Omissions,
) -> tuple[Draws, Assessment, dict[str, xr.Dataset]]:
    """The draws that these routes give, the screen as it stands after them, and their groups."""
    posterior = assessment.approximation.fit.posterior
    names = options.names(posterior.model, posterior.graphs.client.drawn(posterior.model))
    # A Deterministic that cannot be computed is refused here, before any work.
    variables = posterior.named_layout.variables + posterior.variables(names)[0].variables
    check_memory(posterior.model, names, options, {x.name: x.size for x in variables})
    with blas_for(posterior.density()):
        drawn, assessment = routes(assessment, options, rng)
    stage("Gathering the results", None)
    groups = groups_for(posterior, drawn, names, options.log_likelihood, omissions)
    return drawn, assessment, groups


def _checked(assessment: Assessment, drawn: Draws, rng: np.random.Generator) -> DrawsCheck | None:
    """What draws of NUTS say of the screen. Corrected draws would only repeat it."""
    _, draws, size = drawn.points.shape
    scalars = max(size, assessment.results._layout.size)
    if drawn.attrs["method"] != "nuts" or draws < MIN_DRAWS or scalars > MAX_CHECKED:
        return None
    stage("Checking the screen against the draws", None)
    # Chains that are stuck can make a matrix singular, and their warning says so already.
    with suppress(NormalityError, np.linalg.LinAlgError):
        divergences = int(drawn.stats["diverging"].sum())
        return check_chains(assessment, Chains(drawn.points), divergences, rng)
    return None


def sample(
    assessment: Assessment, options: SampleOptions, routes: Routes, rng: np.random.Generator
) -> Any:
    """The container that the model's client would give, with the report in it."""
    omissions, check = Omissions(), None
    drawn, assessment, groups = drawn_groups(assessment, options, routes, rng, omissions)
    with omissions.adding("the check of the screen against the draws"):
        check = _checked(assessment, drawn, rng)
    with omissions.adding("the report"):
        groups |= report_groups(assessment.results, check)
    return finished(
        container(groups), assessment.approximation.fit.posterior.graphs.client, omissions
    )


def finished(idata: Any, client: Client, omissions: Omissions) -> Any:
    """The container as the model's own library would give it, with a note of what it lacks."""
    with omissions.adding("what the model's own library adds to its draws"):
        idata = client.finished(idata)
    return omissions.noted_in(idata)


def announce(idata: Any, aloud: bool) -> None:
    """Say which route was taken, and warn on behalf of the public function's caller."""
    attrs = idata["posterior"].attrs
    if aloud:
        print(attrs["route"])
    if "warning" in attrs:
        message = f"These draws may be wrong. {attrs['warning']}"
        warnings.warn(message, NormalityWarning, stacklevel=3)
    warn_if_incomplete(idata, stacklevel=4)


def warn_if_incomplete(idata: Any, stacklevel: int) -> None:
    """Pass on the ``Omissions`` that a container notes."""
    if omitted := idata["posterior"].attrs.get("incomplete"):
        message = f"The result has all its draws, but a later step failed. {omitted}"
        warnings.warn(message, NormalityWarning, stacklevel=stacklevel)
