"""Search a posterior for its modes, jointly or with its effects integrated out.

The searches themselves know only densities. This module makes those from the posterior, gives each
search its budget, and confirms at the result that what was searched is the user's model.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_normality._core import budget as _budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.normal import MAX_DENSE
from pymc_normality._laplace.nested.about_draws import fit_about_draws
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._laplace.nested.marginal_search import fit_nested
from pymc_normality._laplace.rounding import axes_without_gradient, blame_arithmetic, overflow_near
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.multistart import search
from pymc_normality._optimize.regularity import Cause
from pymc_normality._optimize.starts import NoStartError, SearchHints, first_start
from pymc_normality._tape.derivatives import TooDenseError

EXPENSIVE_POINT = 5e5  # array elements for one point, above which a search has FEW_STARTS
FEW_STARTS = 10
DENSE_SEARCH_WORK = 0.5  # times the cube of the size: the least that its factorisations take
CHECK_SPREAD = 0.1  # of the points at which a density is checked, where no normal gives a spread

# What a search may spend whatever its steps cost: at least ten times what a regular model takes.
ALLOWED_BATCHES = 2_000
ALLOWED_GRADIENTS = 6_000
ALLOWED_HESSIANS = 40
VALUES_PER_GRADIENT = 4  # roughly, the cost of the log density with its gradient
STEPS_PER_GRADIENT = 10  # the Newton steps that are allowed for one gradient of Laplace's marginal

# Limits on the array elements for one Newton step in the effects.
MAX_STEP_WORK = 3e8  # as for 750 dense effects and 1,300 rows; a diagnosis takes 1,000 such steps
CHEAP_STEP_WORK = 2e7  # at which a thousand draws take a minute
STEP_WORK_IN_VALUES = 20  # a step may take this many log densities beyond MAX_STEP_WORK
STEPS_PER_DENSE_HESSIAN = 20  # a step is worth taking if this many cost less than a dense Hessian

LARGE_MODEL = 1200  # parameters, beyond which any model is tried for a sparse Hessian
# Outer parameters. Each Hessian of their marginal solves twice as many inner problems.
MAX_OUTER = 150
MAX_OUTER_IF_TOO_LARGE = MAX_DENSE // 5  # where the model is too large for a dense search instead


def search_posterior(
    posterior: Posterior,
    density: Callable[[], Density],
    rng: np.random.Generator,
    start: Array | None = None,
) -> ModeSearch:
    """Search a density of the posterior's unconstrained coordinates, with a dense Hessian.

    Parameters
    ----------
    density : callable
        Makes the density. If that proves to differ from the user's model, or overflows, the
        posterior changes how it evaluates densities, and this is called again.
    start : array of shape (size,), optional
        The posterior's initial point by default.
    """
    check_dense(posterior)
    _budget.check_ceiling(DENSE_SEARCH_WORK * posterior.initial_point.size**3)
    first = posterior.initial_point if start is None else start

    def attempt() -> ModeSearch | None:
        return _search_density(posterior, density(), first, rng)

    def where_to_check(mode_search: ModeSearch | None) -> tuple[Array, Array | float]:
        if mode_search and mode_search.mode:
            return mode_search.mode.point, mode_search.mode.normal.sd
        return first, CHECK_SPREAD

    mode_search = posterior.repeat_until_verified(attempt, where_to_check)
    if mode_search is None:
        raise posterior.zero_density_error()
    irregularity = mode_search.irregularity
    overflowed = irregularity is not None and irregularity.cause == Cause.OVERFLOW
    if overflowed and posterior.graphs.backend == "auto" and not posterior.compiled:
        posterior.compile()  # PyTensor's rewrites may avoid the overflow
        again = posterior.repeat_until_verified(attempt, where_to_check)
        with np.errstate(all="ignore"):
            if again and again.mode and not axes_without_gradient(again.density, again.mode):
                return again
    return mode_search


def _search_density(
    posterior: Posterior, density: Density, start: Array, rng: np.random.Generator
) -> ModeSearch | None:
    """One search, with any fault of the arithmetic named; None if no start has a density."""
    # A gradient usually costs three values, but some special functions make it far more.
    cost = max([density.cost, *(x.cost / 3 for x in posterior.recordings.get(density, ()))])
    starts = FEW_STARTS if cost + density.overhead / 8 > EXPENSIVE_POINT else None
    try:
        with room_to_search(
            density.size, VALUES_PER_GRADIENT * cost, VALUES_PER_GRADIENT * density.overhead
        ):
            hints = _hints(posterior, density, rng, inner=np.arange(0))
            mode_search = search(density, start, rng, hints, most=starts)
    except NoStartError:
        return None
    with np.errstate(all="ignore"):
        if mode_search.irregularity:
            irregularity = blame_arithmetic(posterior, density, mode_search.irregularity)
            return replace(mode_search, irregularity=irregularity)
        overflow = overflow_near(posterior, density, mode_search.modes[0])
        return replace(mode_search, irregularity=overflow)


def check_dense(posterior: Posterior) -> None:
    """Refuse a model that is too large for a method that needs its Hessian in full."""
    size = posterior.initial_point.size
    if size > MAX_DENSE:
        raise NormalityError(
            f"This needs the Hessian in full, so its limit is {MAX_DENSE:,} parameters, and the "
            f"model has {size:,}. By default pmn.diagnose takes larger models, if they are sparse."
        )


def _hierarchy_within(
    posterior: Posterior, effects: Sequence[str], max_step_work: float
) -> tuple[Hierarchy, Array] | None:
    """What ``hierarchy_of`` returns, or None where ``search_nested`` says that it does."""
    general_limit = MAX_STEP_WORK + STEP_WORK_IN_VALUES * posterior.density().cost
    max_step_work = min(max_step_work, general_limit)
    try:
        hierarchy, start = hierarchy_of(posterior, effects, work=max_step_work)
        return (hierarchy, start) if hierarchy.step_work <= max_step_work else None
    except TooDenseError:
        return None


def search_nested(
    posterior: Posterior,
    effects: Sequence[str],
    rng: np.random.Generator,
    max_step_work: float = np.inf,
) -> NestedFit | None:
    """Search Laplace's marginal, with the variables named in ``effects`` integrated out.

    Returns None if their Hessian is too dense to store, or if a Newton step in them would take more
    than ``max_step_work`` or the general limit.
    """

    def attempt() -> NestedFit | None:
        found = _hierarchy_within(posterior, effects, max_step_work)
        if found is None:
            return None
        hierarchy, start = found
        try:
            start = first_start(hierarchy.density, start, None, rng)
        except NoStartError:
            raise posterior.zero_density_error() from None
        with room_for_hierarchy(hierarchy):
            hints = _hints(posterior, hierarchy.density, rng, hierarchy.inner)
            fit = fit_nested(hierarchy, start, rng, hints)
        if fit.irregularity is None:
            return fit
        irregularity = blame_arithmetic(posterior, posterior.density(), fit.irregularity)
        return replace(fit, irregularity=irregularity)

    def where_to_check(fit: NestedFit | None) -> tuple[Array, Array | float]:
        if fit is None or fit.irregularity:
            return posterior.initial_point, CHECK_SPREAD
        solver, _, _ = fit.parts
        centre = solver.hierarchy.in_model(solver.warm_start.outer, solver.warm_start.effects)
        return centre, CHECK_SPREAD

    with np.errstate(all="ignore"):
        return posterior.repeat_until_verified(attempt, where_to_check)


def default_effects(posterior: Posterior) -> list[str]:
    """The variables to integrate out when the user names none.

    They are the hierarchy's effects. In a large model they include any other long array, in case
    its Hessian is sparse.
    """
    layout = posterior.named_layout
    is_large = layout.size > LARGE_MODEL
    return [
        variable.name
        for variable in layout.variables
        if variable.name in posterior.effects or (is_large and variable.size > MAX_OUTER)
    ]


def _affordable_step_work(posterior: Posterior) -> float | None:
    """The most that a Newton step in the default effects may take; None if none is worth taking."""
    effects = default_effects(posterior)
    if not effects:
        return None
    size = posterior.initial_point.size
    outer_size = sum(v.size for v in posterior.named_layout.variables if v.name not in effects)
    can_be_dense = size <= MAX_DENSE
    if outer_size > (MAX_OUTER if can_be_dense else MAX_OUTER_IF_TOO_LARGE):
        return None
    dense_hessian_work = size * (posterior.density().cost + size**2 / 16)
    if can_be_dense:
        return max(CHEAP_STEP_WORK, dense_hessian_work / STEPS_PER_DENSE_HESSIAN)
    return np.inf


def search_nested_if_affordable(posterior: Posterior, rng: np.random.Generator) -> NestedFit | None:
    """``search_nested`` on the default effects; None if there are none, or it is too much work."""
    max_step_work = _affordable_step_work(posterior)
    if max_step_work is None:
        return None
    return search_nested(posterior, default_effects(posterior), rng, max_step_work)


def nested_about_draws(
    posterior: Posterior, draws: Array, rng: np.random.Generator
) -> NestedFit | None:
    """As ``search_nested_if_affordable``, but placed by draws ``(draws, size)`` with no search."""
    max_step_work = _affordable_step_work(posterior)
    if max_step_work is None:
        return None

    def attempt() -> NestedFit | None:
        found = _hierarchy_within(posterior, default_effects(posterior), max_step_work)
        return found and fit_about_draws(found[0], draws, posterior.transformed, rng)

    site = draws.mean(axis=0), draws.std(axis=0)
    return posterior.repeat_until_verified(attempt, lambda _: site)


def _hints(
    posterior: Posterior, density: Density, rng: np.random.Generator, inner: Array
) -> SearchHints:
    """What a search is told of the model. The coordinates ``inner`` are to be integrated out."""
    # Given its scales a regression is concave, and integrating out its effects leaves it so.
    is_location = posterior.traits.transforms == ""
    is_concave = density.concave
    if not is_concave and density in posterior.recordings:
        logp, _ = posterior.recordings[density]
        is_concave = logp.is_concave(np.union1d(inner, np.flatnonzero(is_location)))
    return SearchHints(
        posterior.transformed,
        posterior.periodic,
        is_location & bool(is_concave),
        partial(posterior.prior_draws, rng),
        posterior.expected_modes,
    )


@contextmanager
def room_to_search(size: int, work: float, overhead: float) -> Iterator[None]:
    """Raise the budget so that a search can finish, and leave half the old limit for after it.

    The search has ``size`` coordinates. A gradient takes ``work``, and a batch ``overhead``.
    """
    budget = _budget.current()
    old_limit = budget.limit
    gradients = ALLOWED_GRADIENTS + ALLOWED_HESSIANS * 2 * size
    _budget.allow(budget.spent + ALLOWED_BATCHES * overhead + gradients * work)
    try:
        yield
    finally:
        budget.limit = max(old_limit, budget.spent + old_limit / 2)


def room_for_density(density: Density) -> AbstractContextManager[None]:
    """``room_to_search`` for a density that states its cost."""
    return room_to_search(
        density.size, VALUES_PER_GRADIENT * density.cost, VALUES_PER_GRADIENT * density.overhead
    )


def room_for_hierarchy(hierarchy: Hierarchy) -> AbstractContextManager[None]:
    """``room_to_search`` for Laplace's marginal, whose every gradient solves an inner problem."""
    density = hierarchy.density
    probe_work = VALUES_PER_GRADIENT * hierarchy.plan.core.size * density.cost
    work = STEPS_PER_GRADIENT * hierarchy.step_work + probe_work
    return room_to_search(hierarchy.outer.size, work, STEPS_PER_GRADIENT * density.overhead)
