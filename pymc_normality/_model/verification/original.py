"""The user's own graph, before any rewrite, to which whatever we evaluate is held.

It is recorded on a tape of its own, which compares many points at once. PyTensor's own Python code
then has the last word at a few of them, since two tapes could share a wrong rule.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_normality._core.density import Array
from pymc_normality._tape.elementwise import may_wrap
from pymc_normality._tape.function import BatchFunction, GraphFunction, joined, slices
from pymc_normality._tape.reference import DisagreementError
from pymc_normality._tape.rounding import rounding_error

DISTANCES = (1.0, -1.0, 2.0, -2.0, 4.0, -4.0)  # of the probes that stand for draws, in sds
FAR_VARIABLES = 10  # the most that are each taken far away, to look for the end of the support
# Of the farthest move. Past the end of the support a wrong density soon becomes too small to see.
SHARES = (1 / 4, -1 / 4, 1.0, -1.0, 1 / 16, -1 / 16)
PROBE_WORK = 5e7  # array elements for all probes together: a twentieth of a second
LONG_TAPE = 2e6  # the overhead from which PyTensor is asked at one point, as it walks as slowly
NEGLIGIBLE = 700.0  # so far below the posterior's bulk, a density is zero in floating point
OFFSET = 0.01  # a constant error that leaves the posterior alone, and is small for a log evidence
SAFETY = 30.0  # times the rounding error that a few trials show


class Mismatch(Enum):
    """How a function differs from the original."""

    VALUE = auto()  # a rewrite has changed a finite value
    SUPPORT = auto()  # a rewrite has changed where the value is finite, or where integers overflow
    TAPE = auto()  # the tape does not compute what PyTensor does


def direction(size: int, number: int = 0) -> Array:
    """A fixed direction with no zeros or ties, along which a wrong rule could pass by luck."""
    return np.sin(1 + number + (2.4 + 0.37 * number) * np.arange(size))


def probes(centre: Array, sd: Array, example: Sequence[Array], cost: float = 0.0) -> Array:
    """The centre, points like draws about it, and far points, of which some may have no density.

    Each variable of the ``example`` in turn is reflected in zero, and taken up and down in steps.
    """
    centre = np.where(np.isfinite(centre), centre, 0.0)  # PyMC may start on a bound
    near = [centre + x * sd * direction(centre.size, i) for i, x in enumerate(DISTANCES)]
    reach, far = 2 + 2 * np.abs(centre) + 6 * sd, []
    places = sorted(slices(example), key=lambda at: at.stop - at.start)  # bounds are on the small
    for moved in (-near[0], *(near[0] + share * reach for share in SHARES)):
        for place in places[:FAR_VARIABLES]:
            far.append(centre.copy())
            far[-1][place] = moved[place]
    points = np.array([centre, near[0], -near[0], *near[1:], *far])
    return points[: max(3, int(PROBE_WORK / max(cost, 1.0)))]


class Original:
    """A graph as the user wrote it, on one set of data.

    Parameters
    ----------
    function : GraphFunction
    example, data
        As for ``function.bind``.
    is_density : bool
        Whether its one output is a log density, of which NaN and -inf are both zero.
    """

    def __init__(
        self,
        function: GraphFunction,
        example: Sequence[Array],
        data: Mapping[Any, Any],
        is_density: bool,
    ) -> None:
        self.function, self._example, self._data = function, example, data
        self._is_density = is_density

    @cached_property
    def taped(self) -> BatchFunction | None:
        with suppress(Exception):
            return self.function.on_numpy(self._example, self._data)
        return None

    @property
    def cost(self) -> float:
        """For one point. It may be far above that of a density whose equal rows are merged."""
        return self.taped.cost if self.taped else 0.0

    def _on_tape(self, points: Array) -> Array | None:
        try:
            return joined(self.taped(points)) if self.taped else None
        except Exception:  # a rule that works on one point and fails on several
            self.taped = None
            return None

    def _by_pytensor(self, point: Array) -> Array | None:
        if self.taped is None and self.function.has_loop:
            return None  # a loop that is too long for the tape would take PyTensor's code minutes
        try:
            return self.function.reference(point, self._example, self._data)[None]
        except DisagreementError:
            raise
        except Exception:  # its Python code refuses the point, or cannot run at all
            return None

    def _differ(self, points: Array, ours: Array, theirs: Array, typical: Array) -> Array:
        """At which points the difference is more than the user's own arithmetic explains."""
        if ours.shape != theirs.shape:
            return np.ones(len(points), bool)
        tolerance = 1e-3 if self.function.is_single else 1e-6
        ends = np.isfinite(ours), np.isfinite(theirs)
        gap = np.where(ends[0] & ends[1], np.abs(ours - theirs), 0.0)
        gap[ends[0] != ends[1]] = np.inf
        size = np.where(ends[1], np.abs(theirs), 0) + np.abs(typical)
        if self._is_density:
            # The terms of a sum may cancel, and each has its own rounding.
            size += 10 + self._terms
            highest = np.fmax(*(np.where(np.isfinite(x), x, -np.inf) for x in (ours, theirs)))
            negligible = highest < typical - NEGLIGIBLE - 10 * points.shape[1]
            gap[negligible & ~(ends[0] & ends[1] & (gap > 1e-3 * size))] = 0
        wrong = gap > (tolerance if self._is_density else 10 * tolerance) * size
        if (rows := wrong.any(axis=1)).any() and (taped := self.taped) and taped.tape:
            own = joined(taped(points[rows]))  # a tape that is wrong must not pass for a noisy one
            error = rounding_error(taped.tape, taped.outputs, points[rows], own)
            wrong[rows] &= gap[rows] > SAFETY * error
        return wrong.any(axis=1)

    @cached_property
    def _terms(self) -> int:
        steps = self.taped.tape.steps if self.taped and self.taped.tape else []
        return max((x.result.size for x in steps), default=0)

    def _wraps(self) -> bool:
        """Whether a small integer overflows, so that the value is what the compiler makes it."""
        nodes = (x for x in toposort(self.function.outputs) if isinstance(x.op, Elemwise))
        small = [x.outputs[0] for x in nodes if may_wrap(x)]
        with suppress(Exception):
            function = GraphFunction(self.function.inputs, small, "auto")
            values = function.on_numpy(self._example, self._data).outputs
            pairs = zip(small, values, strict=True)
            return any(
                isinstance(y, np.ndarray) and (y != y.astype(x.dtype)).any() for x, y in pairs
            )
        return False

    def mismatch(self, points: Array, ours: Array, thorough: bool = True) -> Mismatch | None:
        """How our values at the ``probes``, raveled and joined, differ; None if they do not.

        Unless ``thorough``, PyTensor's code is asked only if the two tapes disagree.
        """
        with np.errstate(all="ignore"):
            finite = np.where(np.isfinite(ours), ours, 0.0)
            typical = finite[0] if self._is_density else np.abs(finite).max(axis=0)
            if (taped := self._on_tape(points)) is None:
                spots = [1, 0, len(points) - 1]
            else:
                if self._is_density and abs(offset := ours[0, 0] - taped[0, 0]) < OFFSET:
                    ours = ours - offset  # PyTensor folds functions of small integers in float32
                spots = np.flatnonzero(self._differ(points, ours, taped, typical))[:2].tolist()
                outside = np.flatnonzero(~np.isfinite(taped).all(axis=1))[:1].tolist()
                short = self._is_density and self.taped and self.taped.overhead < LONG_TAPE
                spots += [1, *(outside or [0])][: 2 if short else 1] * thorough
            for at in (slice(i, i + 1) for i in dict.fromkeys(spots)):
                try:
                    theirs = self._by_pytensor(points[at.start])
                except DisagreementError:
                    return Mismatch.TAPE
                if theirs is None and taped is not None:
                    theirs = taped[at]
                if theirs is None or not self._differ(points[at], ours[at], theirs, typical)[0]:
                    continue
                if taped is not None and self._differ(points[at], taped[at], theirs, typical)[0]:
                    return Mismatch.TAPE
                same = np.isfinite(ours[at]).all() == np.isfinite(theirs).all()
                return Mismatch.VALUE if same and not self._wraps() else Mismatch.SUPPORT
        return None
