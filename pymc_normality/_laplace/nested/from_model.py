"""Build a ``Hierarchy`` from a posterior and the names of its effects.

Three things are read from the model: whether a random walk is better written by its running totals,
the sparse Hessian in the effects, and the terms into which the log density comes apart.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout
from pymc_normality._core.sparse import summed
from pymc_normality._laplace.nested.hierarchy import Hierarchy, Summands
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.running_totals import by_last_total, by_positions, differencing
from pymc_normality._model.verification.original import direction
from pymc_normality._tape.derivatives import product
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density, joined
from pymc_normality._tape.hessian import MAX_ENTRIES, InnerHessian
from pymc_normality._tape.jacobian import Jacobians
from pymc_normality._tape.passes.pipeline import cheapest_replay
from pymc_normality._tape.primitives import logic, reductions, shapes
from pymc_normality._tape.replay import Replay

# Effects, from which a Hessian that their sum fills in is more expensive than running totals.
LONG = 150

_SIGNS = {np.add: (1, 1), np.subtract: (1, -1), np.negative: (-1,)}


def _addends(jacobians: Jacobians, x: Any, weight: Any) -> list[tuple[Any, Any]] | None:
    """Return the (array, weight) pairs whose weighted sums add up to ``weight * x.sum()``.

    This looks back through one step of the tape. None means that x does not come apart.
    """
    tape = jacobians.tape
    function, args = tape.origin(x)
    is_sum = function is reductions.reduce_axes and args[1] is np.add
    if is_sum or function in (reductions.sum_last, shapes.reshape_batch):
        return [(args[0], weight)]
    if function is logic.select and logic.is_check(args):
        return [(args[1], weight)]
    if function in _SIGNS:  # an argument that is broadcast counts that many times
        return [
            (arg, product(tape, weight, np.asarray(sign * x.size / arg.size)))
            for arg, sign in zip(args, _SIGNS[function], strict=True)
        ]
    if function in (shapes.stack_batch, shapes.concatenate_batch):
        return [(arg, weight) for arg in args[1:]]
    if function is np.multiply and x.size == 1 and not all(map(jacobians.of, args)):
        varying, factor = args if jacobians.of(args[0]) else args[::-1]
        return [(varying, product(tape, weight, shapes.reshape(tape, factor, (1,))))]
    return None


def _terms(jacobians: Jacobians, total: Any) -> list[Any]:
    """Return vectors whose elements add up to the part of a total that depends on the effects."""
    tape = jacobians.tape
    terms = []
    pending = [(total, np.asarray(1.0))]
    while pending:
        x, weight = pending.pop()
        if not jacobians.of(x):
            continue
        addends = _addends(jacobians, x, weight)
        if addends is None:
            terms.append(product(tape, shapes.reshape(tape, x, (x.size,)), weight))
        else:
            pending += addends
    return terms


def _terms_add_up(
    recorded: BatchFunction, terms: Sequence[Any], inner: Array, point: Array
) -> bool:
    """Whether the terms change by as much as the log density does, when only these effects move."""
    assert recorded.tape is not None
    points = np.tile(point, (3, 1))
    points[:, inner] += np.outer([0, 0.01, -0.1], direction(inner.size))
    logp, *values = Replay(recorded.tape, [recorded.outputs[0], *terms])(points)
    finite = np.isfinite(logp)
    remainder = (logp - joined(values).sum(axis=1))[finite]
    return bool((np.abs(remainder - remainder[:1]) <= 1e-6 * (10 + np.abs(logp[finite]))).all())


def _summands(recorded: BatchFunction, inner: Array, point: Array) -> Summands | None:
    """Split a log density into its terms in the effects ``inner``, and check them at a point.

    The ``links`` have a column for every coordinate. None means that no such split was found.
    """
    tape = recorded.tape
    if tape is None:
        return None
    with BUILDING, np.errstate(all="ignore"):
        jacobians = Jacobians(tape, inner, MAX_ENTRIES, dependence=True)
        try:
            terms = _terms(jacobians, recorded.outputs[0])
            patterns = [jacobians.entries(x) for x in terms]
            if not _terms_add_up(recorded, terms, inner, point):
                return None
        except Exception:  # too dense, or a rule has failed
            return None
    links = [
        sparse.csr_array((np.ones(p.rows.size), (p.rows, p.columns)), (x.size, point.size))
        for x, p in zip(terms, patterns, strict=True)
        if p
    ]

    def record_sums(matrix: sparse.csr_array | None) -> Any:
        if matrix is None:
            return shapes.concatenate(tape, terms, -1)
        ends = np.cumsum([x.size for x in terms])
        parts = [
            tape.call(summed, matrix[:, end - x.size : end], x)
            for x, end in zip(terms, ends, strict=True)
        ]
        return reduce(partial(tape.call, np.add), parts)

    def totals(matrix: sparse.csr_array | None) -> Callable[[Array], tuple[Array, Array]]:
        with BUILDING, np.errstate(all="ignore"):
            replay = cheapest_replay(tape, [recorded.outputs[0], record_sums(matrix)])

        def evaluate(points: Array) -> tuple[Array, Array]:
            logp, sums = replay(points)
            return finite_or_zero_density(logp), sums

        return evaluate

    return Summands(totals, sparse.vstack(links, format="csr")) if links else None


def with_running_totals(
    posterior: Posterior, logp: Any, effects: Sequence[str], long: int = LONG
) -> tuple[Any, dict[str, int]]:
    """Rewrite the graph of a log density so that some effects are given by their running totals.

    That is done for the steps of a random walk, and for a variable of at least ``long`` elements
    that is tied by its sum. Either has a dense Hessian as it is, and a sparse one in its totals.

    Returns
    -------
    logp : variable
        The new graph, of the same inputs.
    axes : dict
        For each variable that was rewritten, by name, the axis along which its totals run.
    """
    graphs = posterior.graphs
    long_names = tuple(v.name for v in posterior.named_layout.variables if v.size >= long)

    def build() -> tuple[Any, dict[str, int]]:
        graph = logp
        axes = {}
        for rv, x in zip(graphs.free, graphs.scale("unconstrained").inputs, strict=True):
            if rv.name not in effects or not x.ndim:
                continue
            with suppress(Exception):  # a walk that cannot be rewritten is only slower
                rewritten = by_positions(graph, x)
                if not rewritten and rv.name in long_names:
                    rewritten = by_last_total(graph, x)
                if rewritten:
                    graph, axes[rv.name] = rewritten
        return graph, axes

    if graphs.is_plain:
        return logp, {}
    return graphs.keep(("totals", logp, tuple(effects), long_names), build)


def to_running_totals(layout: Layout, axes: Mapping[str, int], points: Array) -> Array:
    """Return the model's points (batch, size) with running totals along the variables' axes."""
    parts = layout.unravel(points)
    return joined([x.cumsum(1 + axes[name]) if name in axes else x for name, x in parts.items()])


def _density(
    posterior: Posterior, effects: Sequence[str], jacobian: bool
) -> tuple[Density, dict[str, int]]:
    """Return the density in running totals and their axes, if it passes a check against the model.

    Otherwise, or if totals do not help, it is the model's density, with no axes.
    """
    layout = posterior.named_layout
    inner = tuple(x for x in posterior.graphs.free if x.name in effects)
    with_jacobian = True if jacobian else inner
    key = with_jacobian, "unconstrained"
    density = posterior.density(*key)
    graphs = posterior.graphs
    if graphs.is_plain or len(inner) == len(graphs.free):
        return density, {}
    if posterior.recordings[density][0].compiled and not posterior.original(key).taped:
        return density, {}  # there might be nothing to check the totals against
    logp, axes = with_running_totals(posterior, graphs.log_density(*key), effects)
    with suppress(Exception):
        if axes:
            rewritten = posterior.density_of(logp, "unconstrained")
            check = posterior.equivalence_check(
                rewritten, key, coordinates=partial(to_running_totals, layout, axes)
            )
            mismatch = check.mismatch(posterior.probes(cost=check.cost), thorough=False)
            if not mismatch and posterior.queue_check(check):
                return rewritten, axes
    return posterior.density(*key), {}


def hierarchy_of(
    posterior: Posterior, effects: Sequence[str], jacobian: bool = True, work: float = np.inf
) -> tuple[Hierarchy, Array]:
    """Return the hierarchy, and the model's initial point (size,) in its coordinates.

    Parameters
    ----------
    posterior : Posterior
    effects : sequence of str
        The variables to integrate out. If they are all of them, the first coordinate serves as the
        outer one: any split will do for the joint normal.
    jacobian : bool
        If False, only the effects keep the Jacobians of their transforms.
    work : float
        The most that differences for the Hessian may take at one point.

    Raises
    ------
    TooDenseError
        If the Hessian would take more than that work, or too much memory.
    """
    layout = posterior.named_layout
    density, axes = _density(posterior, effects, jacobian)
    variables = [v for v in layout.variables if v.name in effects and v.size]
    groups = [np.arange(layout.size)[layout.slices[v.name]] for v in variables]
    if sum(v.size for v in variables) == layout.size:
        groups = [x for x in (groups[0][1:], *groups[1:]) if x.size]
    start = to_running_totals(layout, axes, posterior.initial_point[None])[0]

    def typical() -> Array:
        return to_running_totals(layout, axes, posterior.probes()[:1])[0]

    hierarchy = hierarchy_from_groups(
        density, posterior.recordings[density], groups, start, typical, work
    )
    if axes:
        blocks = [differencing(v.shape, axes.get(v.name)) for v in variables]
        hierarchy = replace(hierarchy, basis=sparse.block_diag(blocks, "csr"))
    return hierarchy, start


def hierarchy_from_groups(
    density: Density,
    recordings: tuple[BatchFunction, BatchFunction],
    groups: Sequence[Array],
    start: Array,
    typical: Callable[[], Array],
    work: float,
) -> Hierarchy:
    """Return the hierarchy in which some coordinates of a density are the effects.

    Parameters
    ----------
    density : Density
    recordings : pair of BatchFunction
        The log density alone, and with its gradient.
    groups : sequence of integer arrays
        The coordinates of each variable that is an effect.
    start : array of shape (size,)
        The Hessian is checked near this point.
    typical : callable
        Gives the point (size,) at which the summands are checked, if they are ever asked for.
    work : float
        As for ``hierarchy_of``.
    """
    value, with_gradient = recordings
    with BUILDING, np.errstate(all="ignore"):
        hessian = InnerHessian(density, with_gradient, groups, start, work)

    @cache
    def summands() -> Summands | None:
        if hessian.dense.all():
            return None
        terms = _summands(value, hessian.inner[~hessian.dense], typical())
        if terms is None:
            return None
        return Summands(terms.totals, terms.links[:, hessian.inner])

    return Hierarchy(
        density,
        hessian.inner,
        np.delete(np.arange(density.size), hessian.inner),
        hessian.rows,
        hessian.columns,
        hessian,
        hessian.gradient,
        hessian.work,
        hessian.dense,
        summands,
        concave=value.is_concave(hessian.inner),
    )
