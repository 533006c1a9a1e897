"""The Hessian of a log density in some of its coordinates: sparse where the graph shows that."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from pymc_normality._core.budget import check_clock
from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.elimination import DENSE_FACTOR
from pymc_normality._core.progress import tick
from pymc_normality._optimize.differences import gradient_changes
from pymc_normality._optimize.starts import NoStartError, first_start
from pymc_normality._tape.derivatives import TooDenseError
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density, joined
from pymc_normality._tape.jacobian import SORTING, Jacobians, ignoring_idle_branches
from pymc_normality._tape.tape import Replay
from pymc_normality._tape.verification import jittered

MAX_ENTRIES = 2**24  # in one Jacobian on the way, each of which keeps some five indices
MAX_DIFFERENCED = 2_500  # coordinates whose rows are dense, at two gradients each
STEP = 1e-4  # in conditional standard deviations, for those
BATCH_ELEMENTS = 2**22


class InnerHessian:
    """The log density, its gradient and the lower triangle of its negative Hessian in ``groups``.

    Each group of coordinates gets its columns from sparse Jacobians on the ``recorded`` tape of the
    gradient, or else from differences. Raises ``TooDenseError`` if too many need differences,
    or if those would take more than ``most`` work.
    """

    def __init__(
        self,
        density: Density,
        recorded: BatchFunction,
        groups: Sequence[Array],
        start: Array,
        most: float,
    ) -> None:
        self.density, self.inner, self._most = density, np.concatenate(groups), most
        self._place = np.full(density.size, -1)
        self._place[self.inner] = np.arange(self.inner.size)
        self._bare = recorded.tape and recorded.player(recorded.tape, recorded.outputs[1:])
        start = jittered(start)
        with suppress(NoStartError):  # where the density is zero, any Hessian would pass the check
            start = first_start(density, start, None, np.random.default_rng(0))
        self._build(recorded, groups if recorded.tape else [], start)
        if not self.dense.all() and not self._matches_differences(start):
            self._build(recorded, [], start)

    def gradient(self, points: Array) -> Array:
        """Without the work of the density itself, unless that is needed to mend a NaN."""
        found = joined(self._bare(points)) if self._bare else np.full(points.shape, np.nan)
        if (failed := np.isnan(found.sum(axis=1))).any():
            found[failed] = self.density.gradient(points[failed])
        return found

    def _build(self, recorded: BatchFunction, groups: Sequence[Array], start: Array) -> None:
        size, tape, found = self.inner.size, recorded.tape, []
        self.dense = np.ones(size, bool)
        offsets = np.cumsum([0, *(np.size(x) for x in recorded.outputs[1:])])
        cost = Replay(tape, recorded.outputs).cost if tape else 0.0  # Jacobians see no merged rows
        for group in groups:
            assert tape is not None
            limit = min(max(group.size * cost / 4, 2e4), MAX_ENTRIES)
            jacobians = Jacobians(tape, group, limit, widest=(DENSE_FACTOR * self._most) ** (1 / 3))
            try:
                blocks = [
                    (offset, jacobians.entries(x))
                    for offset, end, x in zip(
                        offsets, offsets[1:], recorded.outputs[1:], strict=False
                    )
                    if end > group[0] and (self._place[offset:end] >= 0).any()
                ]
            except Exception:  # too dense, or a rule has failed: differences need no rules
                continue
            self.dense[self._place[group]] = False
            found += [
                (self._place[offset + x.rows], self._place[x.columns], x.values)
                for offset, x in blocks
                if x
            ]
        wide = self._wide = np.flatnonzero(self.dense)
        if (
            wide.size > MAX_DIFFERENCED
            or 4 * wide.size * self.density.cost > self._most
            or wide.size * size > 4 * MAX_ENTRIES
        ):
            raise TooDenseError
        used = [np.flatnonzero((r >= c) & ~self.dense[r]) for r, c, _ in found]
        keys = [r[at] * size + c[at] for (r, c, _), at in zip(found, used, strict=True)]
        c, r = np.meshgrid(wide, np.arange(size), indexing="ij")
        self._full = np.flatnonzero((r >= c) | ~self.dense[r])
        keys.append((np.maximum(r, c) * size + np.minimum(r, c)).ravel()[self._full])
        check_clock(SORTING * sum(x.size for x in keys))
        off = np.sort(np.concatenate(keys))  # np.unique hashes, which takes many times as long
        off = off[(np.diff(off, prepend=-1) > 0) & (off % (size + 1) > 0)]
        self.rows, self.columns = (np.r_[np.arange(size), x] for x in np.divmod(off, size))
        *places, self._full_places = (
            np.where(x % (size + 1), size + off.searchsorted(x), x // size) for x in keys
        )
        self._sparse = list(zip(places, used, strict=True))
        self._replay, self.work = None, (2 * wide.size + 1) * 2 * self.density.cost + 4 * off.size
        if found and tape:
            outputs = [*recorded.outputs, *(values for _, _, values in found)]
            self._replay = recorded.player(tape, outputs)
            self._careful = cache(lambda: Replay(ignoring_idle_branches(tape, outputs[0]), outputs))
            self.work += self._replay.cost - 2 * self.density.cost
        self._steps = np.full(wide.size, STEP)
        for _ in range(2 * bool(wide.size)):
            curvature = np.abs(self._differenced(start[None])[0, np.arange(wide.size), wide])
            self._steps = np.where(curvature > 1e-30, STEP / np.sqrt(curvature), self._steps)

    def _differenced(self, points: Array) -> Array:
        """For each point and dense coordinate, a column of the negative Hessian."""
        axes, width = self.inner[self._wide], self.density.size
        columns = np.empty((len(points) * axes.size, self.inner.size))
        for part in np.array_split(
            np.arange(len(columns)), 1 + 2 * len(columns) * width // BATCH_ELEMENTS
        ):
            point, axis = np.divmod(part, axes.size)
            moves = np.zeros((part.size, width))
            step = np.maximum(self._steps[axis], 1e-7 * np.abs(points[point, axes[axis]]))
            moves[np.arange(part.size), axes[axis]] = step
            changes = gradient_changes(self.gradient, points[point], moves)
            columns[part] = -changes[:, self.inner] / step[:, None]
        return columns.reshape(len(points), axes.size, -1)

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        entries = np.zeros((len(points), self.rows.size))
        if self._replay is None:
            logp, gradient = self.density.logp_and_gradient(points)
        else:
            tick()
            logp, *parts = self._replay(points)
            spoilt = np.isnan(sum(x.sum(tuple(range(1, x.ndim))) for x in parts))
            if (failed := np.isfinite(logp) & spoilt).any():  # as by a branch that is not taken
                for x, again in zip(parts, self._careful()(points[failed])[1:], strict=True):
                    x[failed] = again
            count = len(parts) - len(self._sparse)
            logp, gradient = finite_or_zero_density(logp), joined(parts[:count])
            for (places, used), values in zip(self._sparse, parts[count:], strict=True):
                entries[:, places] = -values.take(used, 1)
        if self._wide.size:
            columns = self._differenced(points).reshape(len(points), -1)
            entries[:, self._full_places] = columns[:, self._full]
        return logp, gradient, entries

    def _matches_differences(self, point: Array) -> bool:
        """Whether the Hessian times a direction is the change in the gradient along it."""
        (logp,), _, (entries,) = self(point[None])
        if not np.isfinite(logp):
            return True
        size, rows, columns = self.inner.size, self.rows, self.columns
        unit = 1 / np.sqrt(np.abs(entries[:size]) + 1e-6)
        v, moves = unit * np.cos(2.4 * np.arange(size)), np.zeros((3, point.size))
        ours = np.bincount(rows, entries * v[columns], size)
        ours += np.bincount(columns[size:], (entries * v[rows])[size:], size)
        steps = np.array([[1e-3], [1e-5], [1e-7]])
        moves[:, self.inner] = steps * v
        theirs = -gradient_changes(self.density.gradient, point, moves)[:, self.inner] / steps
        misses = np.abs(theirs - ours) * unit / (1 + np.abs(ours) * unit)
        return bool((misses < 1e-3).any(axis=0).all())
