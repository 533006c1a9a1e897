"""Put draws and their report in an ArviZ container, and tell the user how they were made.

A container is an InferenceData or a DataTree, whichever ``pm.sample`` gives.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core import budget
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
from pymc_normality._report.routes import RouteResult
from pymc_normality._report.stored_check import report_groups
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.assessment import Assessment

MAX_CHECKED = 2000  # scalars; their diagnostics take about a millisecond each

# A function that chooses among the routes of ``routes``, and draws by the one that it chose.
RouteChooser = Callable[[Assessment, SampleOptions, np.random.Generator], RouteResult]


def sample_to_container(
    assessment: Assessment,
    options: SampleOptions,
    choose_route: RouteChooser,
    rng: np.random.Generator,
) -> Any:
    """Draw, and return the container that the model's client would give, with the report in it.

    Once there are draws, a step that fails is only noted in the container.
    """
    omissions = Omissions()
    draws, assessment, groups = sample_to_groups(assessment, options, choose_route, rng, omissions)
    check = None
    with omissions.adding("the check of the screen against the draws"):
        check = _check_against_nuts(assessment, draws, rng)
    with omissions.adding("the report"):
        groups |= report_groups(assessment.results, check)
    client = assessment.approximation.fit.posterior.graphs.client
    return finish_container(container(groups), client, omissions)


def sample_to_groups(
    assessment: Assessment,
    options: SampleOptions,
    choose_route: RouteChooser,
    rng: np.random.Generator,
    omissions: Omissions,
) -> tuple[Draws, Assessment, dict[str, xr.Dataset]]:
    """Draw, and return the draws, the assessment as it stands after them, and their ArviZ groups.

    A group that cannot be computed is left out, and noted in ``omissions``.
    """
    posterior = assessment.approximation.fit.posterior
    names = options.names(posterior.model, posterior.graphs.client.returned_names(posterior.model))
    # A Deterministic that cannot be computed is refused here, before any work.
    joint = posterior.joint
    variables = joint.named_layout.variables + joint.variables(names)[0].variables
    check_memory(posterior.model, names, options, {x.name: x.size for x in variables})
    with blas_for(posterior.density()):
        draws, assessment = choose_route(assessment, options, rng)
    budget.current().stop_clock()
    stage("Gathering the results", None)
    whole = assessment.approximation.fit.posterior.completed(draws, rng)
    groups = groups_for(joint, whole, names, options, omissions)
    return draws, assessment, groups


def _check_against_nuts(
    assessment: Assessment, draws: Draws, rng: np.random.Generator
) -> DrawsCheck | None:
    """Return the check of the screen against draws of NUTS, as ``check_draws`` would make it.

    It is None for other draws, which would only repeat the screen, and if the chains are too short
    or the model too large, or the screen found nothing to check.
    """
    _, draws_per_chain, size = draws.points.shape
    scalars = max(size, assessment.results._layout.size)
    if assessment.approximation.is_unfinished:
        return None
    if draws.attrs["method"] != "nuts" or draws_per_chain < MIN_DRAWS or scalars > MAX_CHECKED:
        return None
    stage("Checking the screen against the draws", None)
    # Chains that are stuck can make a matrix singular, and their warning says so already.
    with suppress(NormalityError, np.linalg.LinAlgError):
        divergences = int(draws.stats["diverging"].sum())
        return check_chains(assessment, Chains(draws.points), divergences, rng)
    return None


def finish_container(idata: Any, client: Client, omissions: Omissions) -> Any:
    """Return the container as the model's client would give it, with a note of what it lacks."""
    with omissions.adding("what the model's own library adds to its draws"):
        idata = client.finished(idata)
    return omissions.record_in(idata)


def announce(idata: Any, print_route: bool) -> None:
    """Print the route if that is wanted, and issue the warnings that the container notes.

    A public function must call this directly, so that the warnings point at its caller.
    """
    attrs = idata["posterior"].attrs
    if print_route:
        print(attrs["route"])
    if "warning" in attrs:
        message = f"These draws may be wrong. {attrs['warning']}"
        warnings.warn(message, NormalityWarning, stacklevel=3)
    warn_if_incomplete(idata, stacklevel=4)


def warn_if_incomplete(idata: Any, stacklevel: int) -> None:
    """Warn if the container notes that a step after the sampling failed."""
    if omitted := idata["posterior"].attrs.get("incomplete"):
        message = f"The result has all its draws, but a later step failed. {omitted}"
        warnings.warn(message, NormalityWarning, stacklevel=stacklevel)
