"""From a posterior and the names of its effects to a ``Hierarchy``."""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from pymc_normality._compat import BUILDING
from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed
from pymc_normality._hierarchy.structure import Hierarchy, Summands
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.running_totals import by_last_total, by_positions, differencing
from pymc_normality._tape import elementwise, shapes
from pymc_normality._tape.derivatives import TooDenseError, product
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density
from pymc_normality._tape.hessian import MAX_ENTRIES, InnerHessian
from pymc_normality._tape.jacobian import Jacobians
from pymc_normality._tape.tape import Replay, Slot, select

LONG = 150  # effects, from which a Hessian that their sum fills in is dearer than running totals


def _terms(jacobians: Jacobians, total: Any) -> list[Any]:
    """The arrays whose elements add up to the part of a total that depends on the effects."""
    tape, found, pending = jacobians.tape, [], [(total, np.asarray(1.0))]
    while pending:
        x, weight = pending.pop()
        if not jacobians.of(x):
            continue
        function, args = tape.origin(x)
        summing = function is elementwise._reduce and args[1] is np.add
        checking = (
            function is select and not isinstance(args[2], Slot) and not np.isfinite(args[2]).any()
        )
        if summing or checking or function in (elementwise._sum_last, shapes._reshape):
            pending.append((args[checking], weight))
        elif function in (np.add, np.subtract, np.negative):
            signs = {np.add: (1, 1), np.subtract: (1, -1), np.negative: (-1,)}[function]
            pending += [
                (arg, product(tape, weight, np.asarray(sign * x.size / arg.size)))
                for arg, sign in zip(args, signs, strict=True)
            ]
        elif function in (shapes._stack, shapes._concatenate):
            pending += [(arg, weight) for arg in args[1:]]
        elif function is np.multiply and x.size == 1 and not all(map(jacobians.of, args)):
            moving, factor = args if jacobians.of(args[0]) else args[::-1]
            pending.append((moving, product(tape, weight, shapes.reshape(tape, factor, (1,)))))
        else:
            found.append(product(tape, shapes.reshape(tape, x, (x.size,)), weight))
    return found


def _summands(recorded: BatchFunction, inner: Array, size: int) -> Summands | None:
    if (tape := recorded.tape) is None:
        return None
    with BUILDING, np.errstate(all="ignore"):
        jacobians = Jacobians(tape, inner, MAX_ENTRIES, dependence=True)
        try:
            terms = _terms(jacobians, recorded.outputs[0])
            patterns = [jacobians.entries(x) for x in terms]
        except TooDenseError:
            return None
    links = [
        sparse.csr_array((np.ones(p.rows.size), (p.rows, p.columns)), (x.size, size))
        for x, p in zip(terms, patterns, strict=True)
        if p
    ]

    def totals(matrix: sparse.csr_array) -> Callable[[Array], tuple[Array, Array]]:
        ends = np.cumsum([x.size for x in terms])
        with BUILDING, np.errstate(all="ignore"):
            parts = [
                tape.call(summed, matrix[:, end - x.size : end], x)
                for x, end in zip(terms, ends, strict=True)
            ]
            replay = Replay(tape, [recorded.outputs[0], reduce(partial(tape.call, np.add), parts)])

        def values(points: Array) -> tuple[Array, Array]:
            total, sums = replay(points)
            return finite_or_zero_density(total), sums

        return values

    return Summands(totals, sparse.vstack(links, format="csr")) if links else None


def _log_density(
    posterior: Posterior, effects: Sequence[str], jacobian: bool, long: Sequence[str]
) -> tuple[Any, dict[str, int]]:
    """The graph in which random walks are their positions, and the axis of each such walk."""
    graphs, axes = posterior.graphs, {}
    inner = [rv for rv in graphs.free if rv.name in effects]
    logp = graphs.log_density(jacobian or tuple(inner), "unconstrained")
    for rv, x in zip(graphs.free, graphs.scale("unconstrained").inputs, strict=True):
        if (
            rv in inner
            and x.ndim
            and len(inner) < len(graphs.free)
            and (walk := by_positions(logp, x) or (rv.name in long and by_last_total(logp, x)))
        ):
            logp, axes[rv.name] = walk
    return logp, axes


def hierarchy_of(
    posterior: Posterior, effects: Sequence[str], jacobian: bool = True, work: float = np.inf
) -> tuple[Hierarchy, Array]:
    """The hierarchy and a point to start from. Raises ``TooDenseError`` beyond memory or ``work``.

    Without ``jacobian`` only the effects keep theirs. If all variables are effects, the first
    coordinate serves as the outer one: any split will do for the joint normal.
    """
    layout, start = posterior.named_layout, posterior.initial_point.copy()
    long = tuple(v.name for v in layout.variables if v.size >= LONG)
    logp, axes = posterior.graphs.keep(
        ("hierarchy", tuple(effects), jacobian, long),
        lambda: _log_density(posterior, effects, jacobian, long),
    )
    density = (
        posterior.density_of(logp, "unconstrained") if axes or not jacobian else posterior.density()
    )
    chosen = [v for v in layout.variables if v.name in effects and v.size]
    groups = [np.arange(layout.size)[layout.slices[v.name]] for v in chosen]
    if sum(v.size for v in chosen) == layout.size:
        groups = [x for x in (groups[0][1:], *groups[1:]) if x.size]
    basis = None
    if axes:
        basis = sparse.block_diag([differencing(v.shape, axes.get(v.name)) for v in chosen], "csr")
        for v in (v for v in chosen if v.name in axes):
            place = layout.slices[v.name]
            start[place] = start[place].reshape(v.shape).cumsum(axes[v.name]).ravel()
    value, both = posterior.recordings[density]
    with BUILDING, np.errstate(all="ignore"):
        hessian = InnerHessian(density, both, groups, start, work)

    @cache
    def summands() -> Summands | None:
        inner, dense = hessian.inner, hessian.dense
        found = None if dense.all() else _summands(value, inner[~dense], layout.size)
        return found and Summands(found.totals, found.links[:, inner])

    outer = np.setdiff1d(np.arange(layout.size), hessian.inner)
    pattern = hessian.rows, hessian.columns
    return Hierarchy(
        density,
        hessian.inner,
        outer,
        *pattern,
        hessian,
        hessian.gradient,
        hessian.work,
        hessian.dense,
        summands,
        basis,
        value.is_concave(hessian.inner),
    ), start
