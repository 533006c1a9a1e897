"""The user's graph before any rewrite, and the points at which ours are checked against it.

The original is recorded on a separate tape, which compares many points at once. PyTensor's Python
code then decides at a few of them, since two tapes could share a wrong rule.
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

# The distances from the centre of the probes that stand for draws, in standard deviations.
NEAR_DISTANCES = (1.0, -1.0, 2.0, -2.0, 4.0, -4.0)
# Those of the far probes, as fractions of the longest move. Short moves are needed too, because
# past the end of the support a wrong density soon becomes too small to see.
FAR_FRACTIONS = (1 / 4, -1 / 4, 1.0, -1.0, 1 / 16, -1 / 16)
MAX_FAR_VARIABLES = 10  # that are each moved far away, to look for the end of the support
PROBE_WORK = 5e7  # array elements for all probes together: a twentieth of a second
# The rows with which the probes begin. These three are kept whatever they cost.
CENTRE, FIRST_NEAR, REFLECTED = range(3)
MIN_PROBES = 3

MAX_ARBITRATED = 2  # of the points at which the two tapes disagree, that PyTensor is asked about
# From this overhead on, PyTensor is asked at one routine point, not two, as its code is as slow.
LONG_TAPE_OVERHEAD = 2e6

# Relative tolerances for a log density. Other functions are allowed a multiple of them.
DOUBLE_TOLERANCE = 1e-6
SINGLE_TOLERANCE = 1e-3
NON_DENSITY_FACTOR = 10
MIN_LOGP_MAGNITUDE = 10  # added to that of a log density, so that one near zero has a tolerance
ROUNDING_FACTOR = 30.0  # a gap is excused up to this many times the estimated rounding error
# A constant error up to this size leaves the posterior alone, and is small for a log evidence.
MAX_CONSTANT_OFFSET = 0.01

# So far below the posterior's bulk, a density is zero in floating point. The bulk itself lies
# further below the mode for each coordinate.
NEGLIGIBLE_DROP = 700.0
DROP_PER_COORDINATE = 10
NEGLIGIBLE_TOLERANCE = 1e-3  # relative, for two finite log densities that are both negligible


class Mismatch(Enum):
    """How a function differs from the original."""

    VALUE = auto()  # a rewrite has changed a finite value
    SUPPORT = auto()  # a rewrite has changed where the value is finite, or where integers overflow
    TAPE = auto()  # the tape does not compute what PyTensor does


def direction(size: int, number: int = 0) -> Array:
    """Return a fixed direction of shape (size,), which is different for each ``number``.

    It has no zeros or ties, with which a wrong rule could pass by luck. Its constants are
    otherwise arbitrary.
    """
    return np.sin(1 + number + (2.4 + 0.37 * number) * np.arange(size))


def probes(centre: Array, sd: Array, example: Sequence[Array], cost: float = 0.0) -> Array:
    """Return the points at which to compare a function with its original.

    Parameters
    ----------
    centre, sd : arrays of shape (size,)
        Usually a mode, and the posterior standard deviations about it.
    example : sequence of arrays
        A value of each free variable, which shows where its coordinates lie.
    cost : float
        The work for one point. The probes are cut off where they would exceed ``PROBE_WORK``.

    Returns
    -------
    array of shape (probes, size)
        The centre, a near point, its reflection in zero, the other near points, and the far ones.
        Near points are like draws. In a far point, one variable is reflected in zero or moved a
        long way up or down, so it may have zero density.
    """
    centre = np.where(np.isfinite(centre), centre, 0.0)  # PyMC may start on a bound
    near = [
        centre + distance * sd * direction(centre.size, i)
        for i, distance in enumerate(NEAR_DISTANCES)
    ]

    longest_move = 2 + 2 * np.abs(centre) + 6 * sd  # well beyond both zero and the draws
    targets = [-near[0], *(near[0] + fraction * longest_move for fraction in FAR_FRACTIONS)]
    # The smallest variables come first, since bounds are usually on those.
    places = sorted(slices(example), key=lambda place: place.stop - place.start)
    far = []
    for target in targets:
        for place in places[:MAX_FAR_VARIABLES]:
            point = centre.copy()
            point[place] = target[place]
            far.append(point)

    points = np.array([centre, near[0], -near[0], *near[1:], *far])
    affordable = int(PROBE_WORK / max(cost, 1.0))
    return points[: max(MIN_PROBES, affordable)]


def near_probes(points: Array) -> Array:
    """Return only the centre and the near points among ``probes``, of shape (probes, size)."""
    return np.delete(points[: 2 + len(NEAR_DISTANCES)], REFLECTED, axis=0)


class Original:
    """A graph as the user wrote it, on one set of data.

    Values are arrays of shape (points, outputs), with all the graph's outputs raveled and joined.

    Parameters
    ----------
    function : GraphFunction
    example, data
        As for ``function.bind``.
    is_density : bool
        Whether its one output is a log density, for which NaN and -inf both mean zero density.
    """

    def __init__(
        self,
        function: GraphFunction,
        example: Sequence[Array],
        data: Mapping[Any, Any],
        is_density: bool,
    ) -> None:
        self.function = function
        self._example = example
        self._data = data
        self._is_density = is_density

    @cached_property
    def taped(self) -> BatchFunction | None:
        """The graph on a tape with no optimising passes, or None if it cannot run on one."""
        with suppress(Exception):
            return self.function.on_numpy(self._example, self._data)
        return None

    @property
    def cost(self) -> float:
        """The work for one point, which may far exceed ours if we have merged equal rows."""
        return self.taped.cost if self.taped else 0.0

    def mismatch(self, points: Array, ours: Array, thorough: bool = True) -> Mismatch | None:
        """Return how our values differ from the original's, or None if they do not.

        Parameters
        ----------
        points : array of shape (probes, size)
            From ``probes``, so that the first is the centre and the second is near it.
        ours : array of shape (probes, outputs)
        thorough : bool
            If False, PyTensor's code is asked only where the two tapes disagree, or if the
            original has no tape.
        """
        with np.errstate(all="ignore"):
            finite = np.where(np.isfinite(ours), ours, 0.0)
            typical = finite[CENTRE] if self._is_density else np.abs(finite).max(axis=0)
            taped = self._on_tape(points)
            if taped is None:
                rows = [FIRST_NEAR, CENTRE, len(points) - 1]
            else:
                if self._is_density:
                    # PyTensor folds functions of small integers in float32.
                    offset = ours[CENTRE, 0] - taped[CENTRE, 0]
                    if abs(offset) < MAX_CONSTANT_OFFSET:
                        ours = ours - offset
                disagreeing = np.flatnonzero(self._differ(points, ours, taped, typical))
                rows = disagreeing[:MAX_ARBITRATED].tolist()
                if thorough:
                    rows += self._routine_rows(taped)

            for row in dict.fromkeys(rows):
                one = slice(row, row + 1)
                taped_row = None if taped is None else taped[one]
                mismatch = self._arbitrate(points[one], ours[one], taped_row, typical)
                if mismatch is not None:
                    return mismatch
        return None

    def _routine_rows(self, taped: Array) -> list[int]:
        """Return the probes at which to ask PyTensor even though the tapes agree.

        One is near the centre. A density with a short tape has a second, which is outside the
        support if any probe is.
        """
        if not (self._is_density and self.taped and self.taped.overhead < LONG_TAPE_OVERHEAD):
            return [FIRST_NEAR]
        outside = np.flatnonzero(~np.isfinite(taped).all(axis=1)).tolist()
        return [FIRST_NEAR, outside[0] if outside else CENTRE]

    def _arbitrate(
        self, point: Array, ours: Array, taped: Array | None, typical: Array
    ) -> Mismatch | None:
        """Compare with PyTensor's Python code at one point, and say what a difference is due to.

        ``point`` has shape (1, size). ``ours`` and ``taped`` have shape (1, outputs). The
        original's tape stands in for PyTensor if that gives no answer.
        """
        try:
            theirs = self._by_pytensor(point[0])
        except DisagreementError:
            return Mismatch.TAPE
        if theirs is None:
            theirs = taped
        if theirs is None or not self._differ(point, ours, theirs, typical)[0]:
            return None
        if taped is not None and self._differ(point, taped, theirs, typical)[0]:
            return Mismatch.TAPE
        same_support = np.isfinite(ours).all() == np.isfinite(theirs).all()
        if same_support and not self._has_integer_overflow():
            return Mismatch.VALUE
        return Mismatch.SUPPORT

    def _on_tape(self, points: Array) -> Array | None:
        """Return the values on the original's tape, or None if there is no working tape."""
        try:
            return joined(self.taped(points)) if self.taped else None
        except Exception:  # a rule that works on one point and fails on several
            self.taped = None
            return None

    def _by_pytensor(self, point: Array) -> Array | None:
        """Return PyTensor's values at a point of shape (size,) as (1, outputs), or None."""
        if self.taped is None and self.function.has_loop:
            return None  # a loop that is too long for the tape would take PyTensor's code minutes
        try:
            return self.function.reference(point, self._example, self._data)[None]
        except DisagreementError:
            raise
        except Exception:  # its Python code refuses the point, or cannot run at all
            return None

    def _differ(self, points: Array, ours: Array, theirs: Array, typical: Array) -> Array:
        """Return a mask of shape (points,) of where values differ by more than rounding explains.

        ``typical`` has shape (outputs,). It is the log density at the centre, or the largest
        magnitude of each output of another function.
        """
        if ours.shape != theirs.shape:
            return np.ones(len(points), bool)
        ours_finite = np.isfinite(ours)
        theirs_finite = np.isfinite(theirs)
        both_finite = ours_finite & theirs_finite
        gap = np.where(both_finite, np.abs(ours - theirs), 0.0)
        gap[ours_finite != theirs_finite] = np.inf

        tolerance = SINGLE_TOLERANCE if self.function.is_single else DOUBLE_TOLERANCE
        magnitude = np.where(theirs_finite, np.abs(theirs), 0) + np.abs(typical)
        if self._is_density:
            # The terms of a sum may cancel, and each has its own rounding error.
            magnitude += MIN_LOGP_MAGNITUDE + self._largest_array_size
            highest = np.fmax(
                np.where(ours_finite, ours, -np.inf), np.where(theirs_finite, theirs, -np.inf)
            )
            negligible = highest < typical - NEGLIGIBLE_DROP - DROP_PER_COORDINATE * points.shape[1]
            far_apart = both_finite & (gap > NEGLIGIBLE_TOLERANCE * magnitude)
            gap[negligible & ~far_apart] = 0
        else:
            tolerance = NON_DENSITY_FACTOR * tolerance
        wrong = gap > tolerance * magnitude

        rows = wrong.any(axis=1)
        taped = self.taped if rows.any() else None
        if taped and taped.tape:
            # The error is that of the tape about its own values, so that a tape that is wrong does
            # not pass for a noisy one.
            tape_values = joined(taped(points[rows]))
            error = rounding_error(taped.tape, taped.outputs, points[rows], tape_values)
            wrong[rows] &= gap[rows] > ROUNDING_FACTOR * error
        return wrong.any(axis=1)

    @cached_property
    def _largest_array_size(self) -> int:
        """The size of the largest array on the tape, which stands for the number of terms."""
        steps = self.taped.tape.steps if self.taped and self.taped.tape else []
        return max((x.result.size for x in steps), default=0)

    def _has_integer_overflow(self) -> bool:
        """Return whether a small integer overflows, so that the value depends on the compiler."""
        nodes = (x for x in toposort(self.function.outputs) if isinstance(x.op, Elemwise))
        small_integers = [x.outputs[0] for x in nodes if may_wrap(x)]
        with suppress(Exception):
            function = GraphFunction(self.function.inputs, small_integers, "auto")
            values = function.on_numpy(self._example, self._data).outputs
            return any(
                isinstance(value, np.ndarray) and (value != value.astype(variable.dtype)).any()
                for variable, value in zip(small_integers, values, strict=True)
            )
        return False
