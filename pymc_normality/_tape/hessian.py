"""The Hessian of a log density in some of its coordinates: sparse where the graph shows that."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, reduce
from itertools import pairwise

import numpy as np

from pymc_normality._core.budget import check_clock
from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.elimination import DENSE_FACTOR
from pymc_normality._core.progress import tick
from pymc_normality._optimize.differences import gradient_changes
from pymc_normality._optimize.starts import NoStartError, first_start
from pymc_normality._tape.derivatives import Entries, TooDenseError
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density, joined
from pymc_normality._tape.jacobian import SORTING_WORK, Jacobians, ignoring_untaken_branches
from pymc_normality._tape.replay import Replay
from pymc_normality._tape.verification import jittered

MAX_ENTRIES = 2**24  # in one Jacobian on the way, each of which keeps some five indices
MIN_ENTRY_LIMIT = 2e4  # a Jacobian may have this many entries, however cheap differences would be
MAX_DIFFERENCED = 2_500  # coordinates whose rows are dense, at two gradients each
STEP = 1e-4  # in conditional standard deviations, for those
STEP_ROUNDS = 2  # in which those standard deviations are estimated
BATCH_ELEMENTS = 2**22  # in the points of one batch of differences
CHECK_STEPS = np.array([[1e-3], [1e-5], [1e-7]])  # in conditional standard deviations
CHECK_TOLERANCE = 1e-3


class InnerHessian:
    """The log density, its gradient, and the lower triangle of its negative Hessian in the effects.

    Each group of coordinates gets its columns from sparse Jacobians on the tape of the gradient, or
    else from differences of the gradient. If the Jacobians fail a check against differences, all
    columns are differenced.

    Parameters
    ----------
    density : Density
    recorded : BatchFunction
        Its outputs are the log density, and then the parts of the gradient.
    groups : sequence of integer arrays
        The coordinates of each variable that is an effect.
    start : array of shape (size,)
        Near this point the steps of the differences are chosen, and the Jacobians checked.
    max_work : float
        The most that the differences may take for one point.

    Attributes
    ----------
    inner : integer array of shape (effects,)
        The groups' coordinates, joined.
    rows, columns : integer arrays of shape (entries,)
        The pattern of the lower triangle, as positions in ``inner``, with the diagonal first.
    dense : boolean array of shape (effects,)
        Which effects are differenced, and so have full rows.
    work : float
        That of a call, for each point.

    Raises
    ------
    TooDenseError
        If the differences would take too much work or memory.
    """

    def __init__(
        self,
        density: Density,
        recorded: BatchFunction,
        groups: Sequence[Array],
        start: Array,
        max_work: float,
    ) -> None:
        self.density = density
        self.inner = np.concatenate(groups)
        self._max_work = max_work
        self._position = np.full(density.size, -1)  # of each coordinate in inner
        self._position[self.inner] = np.arange(self.inner.size)
        self._gradient_alone = None
        if recorded.tape:
            self._gradient_alone = recorded.make_replay(recorded.tape, recorded.outputs[1:])
        start = jittered(start)
        with suppress(NoStartError):  # where the density is zero, any Hessian would pass the check
            start = first_start(density, start, None, np.random.default_rng(0))
        self._build(recorded, groups if recorded.tape else [], start)
        if not self.dense.all() and not self._matches_differences(start):
            self._build(recorded, [], start)

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the log density (batch,), its gradient (batch, size), and (batch, entries)."""
        entries = np.zeros((len(points), self.rows.size))
        if self._replay is None:
            logp, gradient = self.density.logp_and_gradient(points)
        else:
            tick()
            logp, *parts = self._replay(points)
            gradient, *blocks = arrays = self._gradient_and_blocks(parts)
            has_nan = np.isnan(reduce(np.add, [x.sum(axis=1) for x in arrays]))
            failed = np.isfinite(logp) & has_nan  # as by a branch that is not taken
            if failed.any():
                mended = self._gradient_and_blocks(self._careful()(points[failed])[1:])
                for x, again in zip(arrays, mended, strict=True):
                    x[failed] = again
            logp = finite_or_zero_density(logp)
            for (places, used), values in zip(self._sparse, blocks, strict=True):
                entries[:, places] = -values.take(used, 1)
        if self._differenced.size:
            columns = self._differenced_columns(points).reshape(len(points), -1)
            entries[:, self._dense_places] = columns[:, self._dense_used]
        return logp, gradient, entries

    def _gradient_and_blocks(self, parts: Sequence[Array]) -> list[Array]:
        """Return the replayed derivatives, with the parts of the gradient joined as the first."""
        count = len(parts) - len(self._sparse)
        return [joined(parts[:count]), *parts[count:]]

    def gradient(self, points: Array) -> Array:
        """Return the gradients (batch, size), without the density unless that must mend a NaN."""
        if self._gradient_alone:
            gradient = joined(self._gradient_alone(points))
        else:
            gradient = np.full(points.shape, np.nan)
        failed = np.isnan(gradient.sum(axis=1))
        if failed.any():
            gradient[failed] = self.density.gradient(points[failed])
        return gradient

    def _build(self, recorded: BatchFunction, groups: Sequence[Array], start: Array) -> None:
        """Try Jacobians for these groups, and prepare differences for all the other effects."""
        blocks = self._sparse_blocks(recorded, groups)
        self._differenced = np.flatnonzero(self.dense)
        count = self._differenced.size
        if (
            count > MAX_DIFFERENCED
            or 4 * count * self.density.cost > self._max_work
            or count * self.inner.size > 4 * MAX_ENTRIES
        ):
            raise TooDenseError
        self._lay_out(blocks)

        off_diagonal = self.rows.size - self.inner.size
        self.work = (2 * count + 1) * 2 * self.density.cost + 4 * off_diagonal
        self._replay = None
        tape = recorded.tape
        if blocks and tape:
            outputs = [*recorded.outputs, *(block.values for block in blocks)]
            self._replay = recorded.make_replay(tape, outputs)
            self._careful = cache(
                lambda: Replay(ignoring_untaken_branches(tape, outputs[0]), outputs)
            )
            self.work += self._replay.cost - 2 * self.density.cost
        self._choose_steps(start)

    def _sparse_blocks(self, recorded: BatchFunction, groups: Sequence[Array]) -> list[Entries]:
        """Return the blocks of the Hessian that Jacobians can give, and set ``dense``.

        Rows and columns are positions in ``inner``. The row of any other coordinate is -1.
        """
        self.dense = np.ones(self.inner.size, bool)
        tape = recorded.tape
        gradient_parts = recorded.outputs[1:]
        offsets = np.cumsum([0, *(np.size(x) for x in gradient_parts)])
        cost = Replay(tape, recorded.outputs).cost if tape else 0.0  # Jacobians see no merged rows
        blocks = []
        for group in groups:
            assert tape is not None
            limit = min(max(group.size * cost / 4, MIN_ENTRY_LIMIT), MAX_ENTRIES)
            widest = (DENSE_FACTOR * self._max_work) ** (1 / 3)
            jacobians = Jacobians(tape, group, limit, widest=widest)
            try:
                by_offset = [
                    (offset, jacobians.entries(part))
                    for (offset, end), part in zip(pairwise(offsets), gradient_parts, strict=True)
                    if end > group[0] and (self._position[offset:end] >= 0).any()
                ]
            except Exception:  # too dense, or a rule has failed: differences need no rules
                continue
            self.dense[self._position[group]] = False
            blocks += [
                Entries(self._position[offset + x.rows], self._position[x.columns], x.values)
                for offset, x in by_offset
                if x
            ]
        return blocks

    def _lay_out(self, blocks: Sequence[Entries]) -> None:
        """Set the pattern, and which elements of each block and of the differences go where in it.

        An entry's key is ``row * effects + column``, so the diagonal has the multiples of
        ``effects + 1``.
        """
        size = self.inner.size
        used = [np.flatnonzero((x.rows >= x.columns) & ~self.dense[x.rows]) for x in blocks]
        keys = [x.rows[k] * size + x.columns[k] for x, k in zip(blocks, used, strict=True)]
        column, row = np.meshgrid(self._differenced, np.arange(size), indexing="ij")
        self._dense_used = np.flatnonzero((row >= column) | ~self.dense[row])
        dense_keys = np.maximum(row, column) * size + np.minimum(row, column)
        keys.append(dense_keys.ravel()[self._dense_used])
        del dense_keys  # it may be large

        check_clock(SORTING_WORK * sum(x.size for x in keys))
        below = np.sort(np.concatenate(keys))  # np.unique hashes, which takes many times as long
        below = below[(np.diff(below, prepend=-1) > 0) & (below % (size + 1) > 0)]
        self.rows, self.columns = (np.r_[np.arange(size), x] for x in np.divmod(below, size))
        *places, self._dense_places = (
            np.where(x % (size + 1), size + below.searchsorted(x), x // size) for x in keys
        )
        self._sparse = list(zip(places, used, strict=True))

    def _choose_steps(self, point: Array) -> None:
        """Scale the step of each differenced effect to its curvature at a point."""
        count = self._differenced.size
        self._steps = np.full(count, STEP)
        if not count:
            return
        for _ in range(STEP_ROUNDS):
            columns = self._differenced_columns(point[None])[0]
            curvature = np.abs(columns[np.arange(count), self._differenced])
            self._steps = np.where(curvature > 1e-30, STEP / np.sqrt(curvature), self._steps)

    def _differenced_columns(self, points: Array) -> Array:
        """Return columns of the negative Hessian, in the shape (batch, differenced, effects)."""
        axes = self.inner[self._differenced]
        width = self.density.size
        columns = np.empty((len(points) * axes.size, self.inner.size))
        batches = 1 + 2 * len(columns) * width // BATCH_ELEMENTS
        for batch in np.array_split(np.arange(len(columns)), batches):
            point, axis = np.divmod(batch, axes.size)
            step = np.maximum(self._steps[axis], 1e-7 * np.abs(points[point, axes[axis]]))
            moves = np.zeros((batch.size, width))
            moves[np.arange(batch.size), axes[axis]] = step
            changes = gradient_changes(self.gradient, points[point], moves)
            columns[batch] = -changes[:, self.inner] / step[:, None]
        return columns.reshape(len(points), axes.size, -1)

    def _matches_differences(self, point: Array) -> bool:
        """Whether the Hessian times a direction is the change in the gradient along it.

        Each element has to match at one of the steps.
        """
        (logp,), _, (entries,) = self(point[None])
        if not np.isfinite(logp):
            return True
        size = self.inner.size
        sd = 1 / np.sqrt(np.abs(entries[:size]) + 1e-6)
        direction = sd * np.cos(2.4 * np.arange(size))
        product = np.bincount(self.rows, entries * direction[self.columns], size)
        product += np.bincount(self.columns[size:], (entries * direction[self.rows])[size:], size)
        moves = np.zeros((len(CHECK_STEPS), point.size))
        moves[:, self.inner] = CHECK_STEPS * direction
        changes = gradient_changes(self.density.gradient, point, moves)
        differenced = -changes[:, self.inner] / CHECK_STEPS
        errors = np.abs(differenced - product) * sd / (1 + np.abs(product) * sd)
        return bool((errors < CHECK_TOLERANCE).any(axis=0).all())
