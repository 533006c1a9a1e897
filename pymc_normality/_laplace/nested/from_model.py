"""From a posterior and the names of its effects to a ``Hierarchy``."""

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
from pymc_normality._tape import elementwise, shapes
from pymc_normality._tape.derivatives import product
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density, joined
from pymc_normality._tape.hessian import MAX_ENTRIES, InnerHessian
from pymc_normality._tape.jacobian import Jacobians
from pymc_normality._tape.passes.pipeline import quickest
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


def _add_up(recorded: BatchFunction, terms: Sequence[Any], inner: Array, point: Array) -> bool:
    """Whether the terms change by as much as the log density does, when only these effects move."""
    assert recorded.tape is not None
    points = np.tile(point, (3, 1))
    points[:, inner] += np.outer([0, 0.01, -0.1], direction(inner.size))
    logp, *parts = Replay(recorded.tape, [recorded.outputs[0], *terms])(points)
    rest = (logp - joined(parts).sum(axis=1))[finite := np.isfinite(logp)]
    return bool((np.abs(rest - rest[:1]) <= 1e-6 * (10 + np.abs(logp[finite]))).all())


def _summands(recorded: BatchFunction, inner: Array, point: Array) -> Summands | None:
    if (tape := recorded.tape) is None:
        return None
    with BUILDING, np.errstate(all="ignore"):
        jacobians = Jacobians(tape, inner, MAX_ENTRIES, dependence=True)
        try:
            terms = _terms(jacobians, recorded.outputs[0])
            patterns = [jacobians.entries(x) for x in terms]
            if not _add_up(recorded, terms, inner, point):
                return None
        except Exception:  # too dense, or a rule has failed
            return None
    links = [
        sparse.csr_array((np.ones(p.rows.size), (p.rows, p.columns)), (x.size, point.size))
        for x, p in zip(terms, patterns, strict=True)
        if p
    ]

    def added(matrix: sparse.csr_array) -> Any:
        ends = np.cumsum([x.size for x in terms])
        parts = [
            tape.call(summed, matrix[:, end - x.size : end], x)
            for x, end in zip(terms, ends, strict=True)
        ]
        return reduce(partial(tape.call, np.add), parts)

    def totals(matrix: sparse.csr_array | None) -> Callable[[Array], tuple[Array, Array]]:
        with BUILDING, np.errstate(all="ignore"):
            found = shapes.concatenate(tape, terms, -1) if matrix is None else added(matrix)
            replay = quickest(tape, [recorded.outputs[0], found])

        def values(points: Array) -> tuple[Array, Array]:
            total, sums = replay(points)
            return finite_or_zero_density(total), sums

        return values

    return Summands(totals, sparse.vstack(links, format="csr")) if links else None


def by_totals(
    posterior: Posterior, logp: Any, effects: Sequence[str], long: int = LONG
) -> tuple[Any, dict[str, int]]:
    """The graph in which random walks are their positions, and the axis of each such walk."""
    graphs = posterior.graphs
    summed_up = tuple(v.name for v in posterior.named_layout.variables if v.size >= long)

    def build() -> tuple[Any, dict[str, int]]:
        new, axes = logp, {}
        for rv, x in zip(graphs.free, graphs.scale("unconstrained").inputs, strict=True):
            with suppress(Exception):  # a walk that cannot be rewritten is only slower
                if (
                    rv.name in effects
                    and x.ndim
                    and (
                        walk := by_positions(new, x)
                        or (rv.name in summed_up and by_last_total(new, x))
                    )
                ):
                    new, axes[rv.name] = walk
        return new, axes

    key = "totals", logp, tuple(effects), summed_up
    return (logp, {}) if graphs.is_plain else graphs.keep(key, build)


def in_totals(layout: Layout, axes: Mapping[str, int], points: Array) -> Array:
    """The model's points, with running totals along these axes."""
    parts = layout.unravel(points)
    return joined([x.cumsum(1 + axes[name]) if name in axes else x for name, x in parts.items()])


def _density(
    posterior: Posterior, effects: Sequence[str], jacobian: bool
) -> tuple[Density, dict[str, int]]:
    """The density in running totals, if they serve and leave the model as it is; and their axes."""
    layout, inner = posterior.named_layout, [x for x in posterior.graphs.free if x.name in effects]
    key = jacobian or tuple(inner), "unconstrained"
    density = posterior.density(*key)
    if (graphs := posterior.graphs).is_plain or len(inner) == len(graphs.free):
        return density, {}
    if posterior.recordings[density][0].compiled and not posterior.original(key).taped:
        return density, {}  # there might be nothing to hold the totals to
    logp, axes = by_totals(posterior, graphs.log_density(*key), effects)
    with suppress(Exception):
        if axes:
            walking = posterior.density_of(logp, "unconstrained")
            equivalence_check = posterior.equivalence_check(
                walking, key, coordinates=partial(in_totals, layout, axes)
            )
            wrong = equivalence_check.mismatch(
                posterior.probes(cost=equivalence_check.cost), thorough=False
            )
            if not wrong and posterior.expect(equivalence_check):
                return walking, axes
    return posterior.density(*key), {}


def hierarchy_of(
    posterior: Posterior, effects: Sequence[str], jacobian: bool = True, work: float = np.inf
) -> tuple[Hierarchy, Array]:
    """The hierarchy and a point to start from. Raises ``TooDenseError`` beyond memory or ``work``.

    Without ``jacobian`` only the effects keep theirs. If all variables are effects, the first
    coordinate serves as the outer one: any split will do for the joint normal.
    """
    layout, (density, axes) = posterior.named_layout, _density(posterior, effects, jacobian)
    chosen = [v for v in layout.variables if v.name in effects and v.size]
    groups = [np.arange(layout.size)[layout.slices[v.name]] for v in chosen]
    if sum(v.size for v in chosen) == layout.size:
        groups = [x for x in (groups[0][1:], *groups[1:]) if x.size]
    start = in_totals(layout, axes, posterior.initial_point[None])[0]

    def typical() -> Array:
        return in_totals(layout, axes, posterior.probes()[:1])[0]

    found = split(density, posterior.recordings[density], groups, start, typical, work)
    if axes:
        blocks = [differencing(v.shape, axes.get(v.name)) for v in chosen]
        found = replace(found, basis=sparse.block_diag(blocks, "csr"))
    return found, start


def split(
    density: Density,
    recordings: tuple[BatchFunction, BatchFunction],
    groups: Sequence[Array],
    start: Array,
    typical: Callable[[], Array],
    work: float,
) -> Hierarchy:
    """With ``groups`` as the effects. Its Hessian is checked at ``start``, its terms elsewhere."""
    value, both = recordings
    with BUILDING, np.errstate(all="ignore"):
        hessian = InnerHessian(density, both, groups, start, work)

    @cache
    def summands() -> Summands | None:
        inner, dense = hessian.inner, hessian.dense
        found = None if dense.all() else _summands(value, inner[~dense], typical())
        return found and Summands(found.totals, found.links[:, inner])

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
