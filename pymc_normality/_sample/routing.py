"""``sample``: one call from a model to draws that can be trusted.

1. Screen the model with ``diagnose``, unless a report was passed (``_screen_and_draw``).
2. Refuse a posterior that the screen has shown to be improper (``choose_route``).
3. Resample the weighted draws, if they can be trusted (``choose_route``).
4. Otherwise run NUTS in coordinates that are fitted to the posterior (``choose_route``).
5. If a model cannot be screened, or those steps break, call ``pm.sample`` (``_draw_with_pymc``).
   A report that was passed in does not fall back to this.
"""

from typing import Any

import numpy as np

from pymc_normality._core.arguments import Container, Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.containers import storable
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.progress import progress
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._diagnose import diagnose
from pymc_normality._laplace.fit import refuse_improper
from pymc_normality._model.client import Client
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.graphs.refusals import error_summary
from pymc_normality._model.output.memory import check_memory
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._nuts.pymc_fallback import sample_by_pymc, why_unscreened
from pymc_normality._report.container import finish_container, sample_to_container
from pymc_normality._report.routes import RouteResult, draw_as_advised, draw_by_nuts, draw_corrected
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of


def draw(
    model: ModelOrReport | None, options: SampleOptions, random_seed: Seed, progressbar: bool
) -> Container:
    """Return the draws of the first route that works."""
    # The screen has the seed itself, so that its report is the one that diagnose gives.
    rng = np.random.default_rng(random_generator(random_seed).integers(2**63, size=4))

    with progress("Screening", None, progressbar):
        if assessment := assessment_of(model):  # a report, so the screen is done
            outcome = sample_to_container(assessment, options, choose_route, rng)
        else:
            pymc_model, client = resolve_model(model)
            names = options.names(pymc_model, client.returned_names(pymc_model))
            check_memory(pymc_model, names, options)
            outcome = _screen_and_draw(model, names, options, random_seed, rng)
    if isinstance(outcome, Exception):  # outside the progress bar, since PyMC shows one too
        outcome = _draw_with_pymc(pymc_model, client, names, outcome, options, rng, progressbar)
    return outcome


def _screen_and_draw(
    model: Any, names: list[str], options: SampleOptions, seed: Seed, rng: np.random.Generator
) -> Container | Exception:
    """Screen the model and return its draws, or else the error for which ``pm.sample`` must run.

    An error is raised instead if ``pm.sample`` is no answer to it: for bad input, for a refusal
    after the screen, such as of an improper posterior, and if the user forced a method other than
    NUTS. So is a warning that the user has turned into an error.
    """
    is_screened = False
    try:
        assessment = diagnose(model, random_seed=seed, progressbar=False)._live
        # This refuses a Deterministic that is random, which only PyMC can draw.
        assessment.approximation.fit.posterior.variables(names)
        is_screened = True
        return sample_to_container(assessment, options, choose_route, rng)
    except (InputError, Warning):
        raise
    except Exception as error:
        is_refusal = is_screened and isinstance(error, NormalityError)
        if is_refusal or options.method not in ("auto", "nuts"):
            raise
        return error


def choose_route(
    assessment: Assessment, options: SampleOptions, rng: np.random.Generator
) -> RouteResult:
    """Draw from a screened posterior: corrected draws if they pass their checks, or else NUTS.

    Unlike ``Report.sample``, it corrects even an adequate normal, and it runs NUTS also where the
    screen may have missed some mass.
    """
    refuse_improper(assessment.approximation.fit)
    if options.method != "auto":  # a forced route is as in Report.sample
        return draw_as_advised(assessment, options, rng)
    with np.errstate(all="ignore"):  # far draws overflow, and then count as outside the support
        if assessment.may_correct:
            draws, assessment = draw_corrected(assessment, options, rng)
            if draws is not None:
                return draws, assessment
        return draw_by_nuts(assessment, options, rng)


def _draw_with_pymc(
    model: Any,
    client: Client,
    names: list[str],
    obstacle: Exception,
    options: SampleOptions,
    rng: np.random.Generator,
    progressbar: bool,
) -> Container:
    """Return the draws of ``pm.sample``, with a note of the error that made it necessary.

    An ``obstacle`` that is no ``NormalityError`` was not foreseen, so it also gives a warning.
    """
    omissions = Omissions()
    why = why_unscreened(model, obstacle)
    try:
        idata, warnings = sample_by_pymc(model, names, options, rng, progressbar, omissions)
    except (NormalityError, Warning):
        raise
    except Exception as error:
        raise NormalityError(
            f"pm.sample failed ({error_summary(error)}). It ran because of this: {obstacle}"
        ) from error
    if not isinstance(obstacle, NormalityError):
        warnings.append(f"They are pm.sample's alone, with no search for modes, because {why}.")
    route = storable(f"Ran pm.sample, because the model cannot be screened: {why}.")
    idata["posterior"].attrs.update(method="nuts", screened=0, route=route)
    if warnings:
        idata["posterior"].attrs["warning"] = storable(
            " ".join(map(client.in_users_names, warnings))
        )
    return finish_container(idata, client, omissions)
