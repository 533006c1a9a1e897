"""The way from a model to draws that can be trusted. Each step runs only if those before it fail.

1. Screen the model as ``diagnose`` does, unless a report was passed (``_screen``). Refuse a
   posterior that the screen has shown to be improper.
2. Resample the screen's weighted draws.
3. Begin NUTS with a short trial. In a hierarchy, resample weighted draws about those of the trial.
4. Run NUTS, in coordinates that are fitted to the posterior or on the model as it is written,
   whichever wins its trial. Steps 2 to 4 are in ``choose_route``.
5. Call ``pm.sample``, with nutpie if it is installed (``_draw_with_pymc``).

The user could have begun with the last. So what steps 1 to 3 may spend in vain is a small share
of that step's work, and they are interrupted when they reach it.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_normality._core.arguments import TOLERANCE, Container, Seed
from pymc_normality._core.budget import Budget, OutOfTime, current, portion, spending
from pymc_normality._core.compat import random_generator
from pymc_normality._core.containers import storable
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.progress import progress, stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._diagnose import screen
from pymc_normality._importance.fallbacks import diagnosis_budget
from pymc_normality._importance.from_pilot import corrected_from_pilot
from pymc_normality._importance.resampling import PLAN_OVERRUN, DrawRequest, planned_work
from pymc_normality._laplace.approximation import ApproximationOptions
from pymc_normality._model.client import Client
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.discrete.limits import CannotSumError
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.refusals import error_summary
from pymc_normality._model.output.memory import check_memory
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._model.output.selection import variable_names
from pymc_normality._nuts.driver import NutsSampler, Pilot
from pymc_normality._nuts.pymc_fallback import sample_by_pymc, why_unscreened
from pymc_normality._nuts.work import first_run_work
from pymc_normality._report.container import finish_container, sample_to_container
from pymc_normality._report.routes import (
    UNSEARCHED,
    RouteResult,
    corrected_result,
    draw_as_advised,
    draw_by_nuts,
    draw_corrected,
    refuse_if_improper,
)
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.diagnosis import (
    ModelOrReport,
    assessment_of,
    earlier_fit,
    posterior_of,
)

# Shares of the work of a first run of nutpie: for a screen that has not yet shown its worth, for an
# attempt at corrected draws that has not, and for such draws once NUTS is ready to run instead.
SCREEN_SHARE = 0.25
CORRECTING_SHARE = 0.1
PILOT_DRAWS_SHARE = 0.6
FIRST_MODE_SHARE = 0.12  # for a hierarchy's first regular mode, since a pilot can stand in for it
SCREEN_TIME = 0.5  # the screen's share of ``max_seconds``


def draw(
    model: ModelOrReport | None, options: SampleOptions, seed: Seed, progressbar: bool
) -> Container:
    """Return the draws of the first route that works, within ``options.max_seconds``."""
    # The screen has the seed itself, so that its report is the one that diagnose gives.
    rng = np.random.default_rng(random_generator(seed).integers(2**63, size=4))
    with spending(Budget(max_seconds=options.max_seconds)), suppress(OutOfTime):
        if assessment := assessment_of(model):
            posterior = assessment.approximation.fit.posterior
            pymc_model, client = posterior.model, posterior.graphs.client
        else:
            pymc_model, client = resolve_model(model)
        names = options.names(pymc_model, client.returned_names(pymc_model))
        if not assessment:
            check_memory(pymc_model, names, options)
        with progress("Screening", None, progressbar):
            outcome = _screen_and_draw(model, names, options, seed, rng)
        if not isinstance(outcome, Exception):
            return outcome
        if assessment:  # the model may have been given other data since
            pymc_model = copy_model(pymc_model, data=posterior.data)
        # This is outside our progress bar, since PyMC shows one too.
        return _draw_with_pymc(pymc_model, client, names, outcome, options, rng, progressbar)
    raise NormalityError(
        f"There are no draws, as max_seconds={options.max_seconds:g} ran out before the first. "
        "Allow more."
    )


def _screen(model: ModelOrReport | None, options: SampleOptions, seed: Seed) -> Assessment:
    """Diagnose a model. A report is used as it is, unless its search or the options want another.

    If NUTS may run instead, the screen has a ceiling on its work. That is lifted once it has found
    several modes, or weights that are good enough for draws.
    """
    given = assessment_of(model)
    is_finished = given and not given.approximation.is_unfinished
    if given and is_finished and options.marginalize is None and not options.initvals:
        return given
    posterior = posterior_of(model, initvals=options.initvals)
    nutpie_work = first_run_work(posterior) if options.method in ("auto", "nuts") else np.inf
    first_share = FIRST_MODE_SHARE if posterior.effects else SCREEN_SHARE
    names = variable_names(posterior, None)
    limit = diagnosis_budget(posterior)
    with portion(limit, first_share * nutpie_work, SCREEN_TIME) as budget:
        budget.later_ceiling = SCREEN_SHARE * nutpie_work
        return screen(
            posterior,
            names,
            ApproximationOptions(options.marginalize),
            given.results.tolerance if given else TOLERANCE,
            random_generator(seed),
            earlier_fit(posterior, model),
        )


def _screen_and_draw(
    model: Any, names: list[str], options: SampleOptions, seed: Seed, rng: np.random.Generator
) -> Container | Exception:
    """Screen the model and return its draws, or else the error for which ``pm.sample`` must run.

    An error is raised instead if ``pm.sample`` is no answer to it: for bad input, for a refusal
    after the screen, such as of an improper posterior, and if the user forced a method other than
    NUTS. So is a warning that the user has turned into an error.
    """
    is_screened = assessment_of(model) is not None
    try:
        assessment = _screen(model, options, seed)
        # This refuses a Deterministic that is random, which only PyMC can draw.
        assessment.approximation.fit.posterior.joint.variables(names)
        is_screened = True
        return sample_to_container(assessment, options, choose_route, rng)
    except (InputError, Warning):
        raise
    except Exception as error:
        is_refusal = is_screened and isinstance(error, NormalityError)
        is_refusal = is_refusal and not isinstance(error, CannotSumError)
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
    refuse_if_improper(assessment.approximation)
    if assessment.approximation.is_unfinished and options.method not in ("auto", "nuts"):
        raise OutOfTime
    if options.method != "auto":  # a forced route is as in Report.sample
        return draw_as_advised(assessment, options, rng)
    faults: list[Exception] = []
    with np.errstate(all="ignore"):  # far draws overflow, and then count as outside the support
        if assessment.may_correct:
            with _correcting(assessment, faults) as budget:
                if assessment.sampling and assessment.can_correct:
                    request = DrawRequest(options.draws, options.chains)
                    budget.ceiling += PLAN_OVERRUN * planned_work(assessment.sampling.run, request)
                draws, assessment = draw_corrected(assessment, options, rng)
                if draws is not None:
                    return draws, assessment

        nuts = NutsSampler(assessment.approximation, options, rng)
        # Weights that looked good and then failed would do so again.
        is_hierarchy = bool(assessment.approximation.fit.posterior.effects)
        if is_hierarchy and not (assessment.may_correct or faults) and (pilot := nuts.pilot()):
            with _correcting(assessment, faults):
                if result := _correct_from_pilot(assessment, nuts, pilot, options, rng):
                    return result

        why = None
        if faults:
            why = f"because the correction of the draws broke ({error_summary(faults[0])})"
        return draw_by_nuts(assessment, options, rng, nuts, why)


@contextmanager
def _correcting(assessment: Assessment, faults: list[Exception]) -> Iterator[Budget]:
    """Run an attempt at corrected draws, and go on if it reaches its ceiling or breaks.

    An error that was not foreseen is added to ``faults``.
    """
    ceiling = CORRECTING_SHARE * first_run_work(assessment.approximation.fit.posterior)
    try:
        with suppress(OutOfTime), portion(ceiling=ceiling) as budget:
            yield budget
    except (NormalityError, Warning):
        raise
    except Exception as error:
        faults.append(error)


def _correct_from_pilot(
    assessment: Assessment,
    nuts: NutsSampler,
    pilot: Pilot,
    options: SampleOptions,
    rng: np.random.Generator,
) -> RouteResult | None:
    """Corrected draws of a hierarchy, proposed about the draws of the first trial of NUTS."""
    posterior = assessment.approximation.fit.posterior
    request = DrawRequest(options.draws, options.chains)
    max_work = min(PILOT_DRAWS_SHARE * first_run_work(posterior), current().work_in_time)
    stage("Correcting draws about those of short chains", None)
    resampled = corrected_from_pilot(posterior, pilot.points, pilot.ess, request, max_work, rng)
    if resampled is None:
        return None
    remark = f"short chains showed where to propose them.{'' if nuts.has_searched else UNSEARCHED}"
    return corrected_result(resampled, assessment, options, remark)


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
    why = why_unscreened(obstacle)

    def run(options: SampleOptions) -> tuple[Container, list[str]]:
        return sample_by_pymc(model, names, options, rng, progressbar, omissions)

    try:
        try:
            idata, warnings = run(replace(options, nuts_sampler=options.sampler))
        except (NormalityError, Warning):
            raise
        except Exception:
            if options.nuts_sampler or options.sampler == "pymc":
                raise
            idata, warnings = run(replace(options, nuts_sampler="pymc"))  # it runs more graphs
    except (NormalityError, Warning):
        raise
    except Exception as error:
        raise NormalityError(
            f"pm.sample failed ({error_summary(error)}). It ran because of this: {obstacle}"
        ) from error
    if not isinstance(obstacle, NormalityError):
        warnings.append(f"They are pm.sample's alone, with no search for modes, because {why}.")
    if isinstance(obstacle, NormalityError):
        route = storable(f"Ran pm.sample, because the model cannot be screened: {why}.")
    else:
        route = storable(f"Ran pm.sample on the model as written, because {why}.")
    idata["posterior"].attrs.update(method="nuts", screened=0, route=route)
    if warnings:
        idata["posterior"].attrs["warning"] = storable(
            " ".join(map(client.in_users_names, warnings))
        )
    return finish_container(idata, client, omissions)
