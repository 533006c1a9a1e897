"""Search a posterior for its modes, and make sure that what was searched is the user's model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_normality._core import budget as _budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.normal import MAX_DENSE
from pymc_normality._laplace.nested.fit import NestedFit, fit_nested
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._laplace.rounding import blamed, failing, overflow_near
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.multistart import search
from pymc_normality._optimize.regularity import Cause
from pymc_normality._optimize.starts import NoStartError, SearchHints, first_start
from pymc_normality._tape.derivatives import TooDenseError

DEAR = 5e5  # array elements for one point, from which the search makes do with FEW_STARTS
FEW_STARTS = 10
MAX_STEP_WORK = 3e8  # as for 750 dense effects and 1,300 rows; a diagnosis takes 1,000 such steps
# What a search may spend however dear its steps: at least ten times what a regular model takes.
BATCHES, GRADIENTS, HESSIANS = 2_000, 6_000, 40
NEAR_START = 0.1  # the spread of the points at which a density with no mode is checked


@contextmanager
def room_to_search(size: int, work: float, overhead: float) -> Iterator[None]:
    """Allow for a search whose gradients take this ``work``, and leave half the budget after it."""
    budget = _budget.current()
    limit, gradients = budget.limit, GRADIENTS + HESSIANS * 2 * size
    _budget.allow(budget.spent + BATCHES * overhead + gradients * work)
    try:
        yield
    finally:
        budget.limit = max(limit, budget.spent + limit / 2)


def room_for(density: Density) -> AbstractContextManager[None]:
    """``room_to_search`` a density that is already made. A gradient costs some four values."""
    return room_to_search(density.size, 4 * density.cost, 4 * density.overhead)


def _hints(
    posterior: Posterior, density: Density, rng: np.random.Generator, inner: Array
) -> SearchHints:
    """What a search is told of the model. The coordinates ``inner`` are to be integrated out."""
    # Given its scales a regression is concave, and integrating out its effects leaves it so.
    locations, recording = posterior.traits.transforms == "", posterior.recordings.get(density)
    moving = np.union1d(inner, np.flatnonzero(locations))
    proved = density.concave or (recording and recording[0].is_concave(moving))
    concave, prior = locations & bool(proved), partial(posterior.prior_draws, rng)
    return SearchHints(
        posterior.transformed, posterior.periodic, concave, prior, posterior.expected_modes
    )


def search_posterior(
    posterior: Posterior,
    density: Callable[[], Density],
    rng: np.random.Generator,
    start: Array | None = None,
) -> ModeSearch:
    """Search any density of the posterior's unconstrained coordinates.

    If it proves not to be the user's own, or overflows, it is made in another way and searched
    again. So it is given as a function that makes it.
    """
    check_dense(posterior)
    first = posterior.initial_point if start is None else start

    def work() -> ModeSearch | None:
        made = density()
        # A gradient usually costs three values, but some special functions make it far more.
        cost = max([made.cost, *(x.cost / 3 for x in posterior.recordings.get(made, ()))])
        most = FEW_STARTS if cost + made.overhead / 8 > DEAR else None
        try:
            with room_to_search(made.size, 4 * cost, 4 * made.overhead):
                found = search(
                    made, first, rng, _hints(posterior, made, rng, np.arange(0)), most=most
                )
        except NoStartError:
            return None
        with np.errstate(all="ignore"):
            if found.irregularity:
                return replace(found, irregularity=blamed(posterior, made, found.irregularity))
            return replace(found, irregularity=overflow_near(posterior, made, found.modes[0]))

    def site(found: ModeSearch | None) -> tuple[Array, Array | float]:
        mode = found.mode if found else None
        return (mode.point, mode.normal.sd) if mode else (first, NEAR_START)

    if (found := posterior.checked(work, site)) is None:
        raise posterior.zero_density_error()
    why, may_compile = found.irregularity, posterior.graphs.backend == "auto"
    if why and why.cause == Cause.OVERFLOW and may_compile and not posterior.compiled:
        posterior.compile()  # PyTensor's own rewrites may avoid the overflow
        again = posterior.checked(work, site)
        with np.errstate(all="ignore"):
            if again and again.mode and not failing(again.density, again.mode):
                return again
    return found


def check_dense(posterior: Posterior) -> None:
    """Refuse a model that is too large for what needs its Hessian in full."""
    if (size := posterior.initial_point.size) > MAX_DENSE:
        raise NormalityError(
            f"This needs the Hessian in full, so its limit is {MAX_DENSE:,} parameters, and the "
            f"model has {size:,}. By default pmn.diagnose takes larger models, if they are sparse."
        )


def search_nested(
    posterior: Posterior, effects: Sequence[str], rng: np.random.Generator, most: float = np.inf
) -> NestedFit | None:
    """The same with these effects integrated out.

    None if their Hessian is too dense to hold, or a Newton step would take more work than ``most``.
    """
    most = min(most, MAX_STEP_WORK + 20 * posterior.density().cost)

    def work() -> NestedFit | None:
        try:
            hierarchy, start = hierarchy_of(posterior, effects, work=most)
            if hierarchy.step_work > most:
                return None
            start = first_start(hierarchy.density, start, None, rng)
        except TooDenseError:
            return None
        except NoStartError:
            raise posterior.zero_density_error() from None
        with room_to_nest(hierarchy):
            hints = _hints(posterior, hierarchy.density, rng, hierarchy.inner)
            found = fit_nested(hierarchy, start, rng, hints)
        why = found.irregularity
        return replace(found, irregularity=why and blamed(posterior, posterior.density(), why))

    def site(found: NestedFit | None) -> tuple[Array, Array | float]:
        if found is None or found.irregularity:
            return posterior.initial_point, NEAR_START
        solver = found.regular[0]
        return solver.hierarchy.in_model(
            solver.warm_start.outer, solver.warm_start.effects
        ), NEAR_START

    with np.errstate(all="ignore"):
        return posterior.checked(work, site)


def room_to_nest(hierarchy: Hierarchy) -> AbstractContextManager[None]:
    """``room_to_search`` for outer parameters, each of whose gradients takes some Newton steps."""
    work = 10 * hierarchy.step_work + 4 * hierarchy.plan.core.size * hierarchy.density.cost
    return room_to_search(hierarchy.outer.size, work, 10 * hierarchy.density.overhead)
