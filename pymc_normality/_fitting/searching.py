"""Search a posterior for its modes, and make sure that what was searched is the user's model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._errors import NormalityError
from pymc_normality._hierarchy.fit import NestedFit, fit_nested
from pymc_normality._hierarchy.sparse_normal import MAX_DENSE
from pymc_normality._model.hierarchy import hierarchy_of
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.irregular import FAR, Cause, Irregularity
from pymc_normality._modes.mode import Mode
from pymc_normality._modes.search import Landscape, NoStartError, first_start, search
from pymc_normality._tape.derivatives import TooDenseError

DEAR = 5e5  # array elements for one point, from which the search makes do with FEW_STARTS
FEW_STARTS = 10
MAX_STEP_WORK = 3e8  # as for 750 dense effects and 1,300 rows; a diagnosis takes 1,000 such steps


def _hints(posterior: Posterior, rng: np.random.Generator) -> dict[str, Any]:
    """What any search is told of the model besides its density."""
    return {
        "prior": partial(posterior.prior_draws, rng),
        "transformed": posterior.transformed,
        "periodic": posterior.periodic,
    }


def _search(
    posterior: Posterior, density: Density, rng: np.random.Generator, start: Array
) -> Landscape | None:
    try:
        return search(
            density,
            start,
            rng,
            **_hints(posterior, rng),
            most=FEW_STARTS if density.cost + density.overhead / 8 > DEAR else None,
        )
    except NoStartError:
        return None


def is_faithful(posterior: Posterior, point: Array, sd: Array) -> bool:
    """Whether the tape is PyTensor's graph at a mode, and at a point some way from it."""
    step = sd * np.sin(1 + 2.4 * np.arange(point.size))
    return posterior.is_faithful(np.array([point, point + step]), step)


def _failing(density: Density, mode: Mode) -> list[int]:
    """The coordinates four standard deviations along which the gradient is not finite."""
    rays = mode.normal.covariance / mode.normal.sd[:, None]
    failed = ~np.isfinite(density.gradient(mode.point + 4 * np.vstack([rays, -rays]))).all(axis=1)
    return np.flatnonzero(failed.reshape(2, -1).any(axis=0)).tolist()


def _overflow(posterior: Posterior, density: Density, found: Landscape) -> Irregularity | None:
    """The fault of the arithmetic, if that gives out at the highest point or within reach of it."""
    why, mode = found.irregularity, found.mode
    point = mode.point if mode else why.point if why else posterior.initial_point
    runaway = (posterior.transformed & (np.abs(point - posterior.initial_point) > 2 * FAR)).any()
    genuine = why is not None and (runaway or why.cause in (Cause.SEPARATION, Cause.FUNNEL))
    if genuine or not posterior.is_vast(density, point):
        return None
    if mode:
        failing = _failing(density, mode)
        why = Irregularity(Cause.OVERFLOW, failing, point, mode.logp) if failing else None
    return why and replace(why, cause=Cause.OVERFLOW, terms=posterior.vast_terms(point))


def search_posterior(
    posterior: Posterior,
    density: Callable[[], Density],
    rng: np.random.Generator,
    start: Array | None = None,
) -> Landscape:
    """Search any density of the posterior's unconstrained coordinates.

    If the tape proves not to be PyTensor's graph, or overflows, the model is compiled and searched
    again. So the density is given as a function that makes it.
    """
    check_dense(posterior)
    start, overflow = posterior.initial_point if start is None else start, None
    found = _search(posterior, taped := density(), rng, start)
    if not posterior.compiled:
        near = (start, np.full(start.size, 0.1))
        mode = found.mode if found else None
        faithful = is_faithful(posterior, *((mode.point, mode.normal.sd) if mode else near))
        with np.errstate(all="ignore"):
            overflow = _overflow(posterior, taped, found) if found and faithful else None
        if not faithful or (overflow and posterior.graphs.backend == "auto"):
            posterior.compile()
            found = _search(posterior, density(), rng, start)
            if overflow and found and found.mode and not _failing(found.density, found.mode):
                overflow = None
    if found is None:
        raise posterior.zero_density_error()
    return replace(found, irregularity=overflow) if overflow else found


def check_dense(posterior: Posterior) -> None:
    """Refuse a model that is too large for what needs its Hessian in full."""
    if (size := posterior.initial_point.size) > MAX_DENSE:
        raise NormalityError(
            f"This needs the Hessian in full, so its limit is {MAX_DENSE:,} parameters, and the "
            f"model has {size:,}. By default pmn.diagnose takes larger models, if they are sparse."
        )


def search_nested(
    posterior: Posterior, effects: Sequence[str], rng: np.random.Generator, work: float = np.inf
) -> NestedFit | None:
    """The same with these effects integrated out.

    None if their Hessian is too dense to hold, or one Newton step would take more than ``work``.
    """
    work = min(work, MAX_STEP_WORK + 20 * posterior.density().cost)
    with np.errstate(all="ignore"):
        try:
            hierarchy, start = hierarchy_of(posterior, effects, work=work)
            if hierarchy.step_work > work:
                return None
            start = first_start(hierarchy.density, start, lambda count: start[None], rng)
        except TooDenseError:
            return None
        except NoStartError:
            raise posterior.zero_density_error() from None
        found = fit_nested(
            hierarchy,
            start,
            rng,
            **_hints(posterior, rng),
            proper=not posterior.may_be_improper,
        )
    if not found.irregularity:
        anchor = found.regular[0].anchor
        start = hierarchy.join(anchor.outer, anchor.effects)
    if is_faithful(posterior, start, np.full(start.size, 0.01)):
        return found
    posterior.compile()
    return search_nested(posterior, effects, rng, work)
