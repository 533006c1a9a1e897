"""Run the steps of a tape on a batch of points, and charge the work to the budget."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pymc_normality._core.budget import spend
from pymc_normality._core.density import Array
from pymc_normality._tape.primitives.table import BLAS_SPEEDUP, primitive_of, step_cost
from pymc_normality._tape.tape import Slot, Step, Tape, slots_in
from pymc_normality._tape.threads import allowed_threads, for_each

CACHE_ELEMENTS = 2**15  # 256 KiB of doubles: a few such arrays stay in a core's L2 cache
CALL_ELEMENTS = 2**12  # arithmetic on this many elements outweighs the Python call
MEMORY_ELEMENTS = 2**24  # 128 MiB of doubles: no array of a chunk of points grows past this
STEP_WORK = 2500  # additions that take as long as the Python of one step
MATRIX_REUSE = 64  # points per pass over a data matrix at which BLAS stops waiting for memory
THREADED_WORK = 5e6  # in one batch, which then takes a hundred times as long as starting a thread
THREADED_STEP = 5  # times its Python that a step must take, or threads only wait for the GIL


@cache
def _keep_freed_memory() -> None:
    """Make the C library reuse the memory of temporary arrays, and not ask for new pages each time.

    glibc hands freed blocks back to the system until it has seen a larger one freed, of up to
    32 MiB. Fresh pages take several times as long as the arithmetic on them.
    """
    np.empty(31 * 2**20, np.uint8)


def _getter(places: list[int]) -> Callable[[list[Any]], Any]:
    """Return a function that gives the items at these places as a sequence, even just one."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1))


def _schedule(
    tape: Tape, outputs: Sequence[Any], given: Collection[Slot]
) -> tuple[list[Step], list[set[int]]]:
    """Return the steps to run, and for each the indices of the slots that it is the last to read.

    No step is run for the ``given`` slots. A step's function is replaced by a faster one where its
    primitive has one.
    """
    needed = {out.index for out in slots_in(outputs)}
    steps = []
    last_reads = []
    for step in reversed(tape.steps):
        if step.result.index in needed and step.result not in given:
            inputs = {arg.index for arg in slots_in(step.args)}
            faster = primitive_of(step.function).faster
            steps.append(Step(faster(step), step.args, step.result) if faster else step)
            last_reads.append(inputs - needed)
            needed |= inputs
    return steps[::-1], last_reads[::-1]


def _overwritable(steps: Sequence[Step]) -> set[int]:
    """Return the indices of the slots that a ufunc makes afresh, and of which no view is taken."""
    fresh = set()
    viewed = set()
    for step in steps:
        if isinstance(step.function, np.ufunc):
            fresh.add(step.result.index)
            continue
        may_alias = primitive_of(step.function).may_alias
        for arg in slots_in(step.args):
            if may_alias or np.may_share_memory(arg.example, step.result.example):
                viewed.add(arg.index)
    return fresh - viewed


def _output_buffer(step: Step, spare: set[int]) -> int | None:
    """Return the index of a ``spare`` argument into which the step can write its result, if any."""
    if step.result.size == 1:  # NumPy takes twice as long to overwrite a single element
        return None
    if spare and isinstance(step.function, np.ufunc) and primitive_of(step.function).positional_out:
        result = step.result
        for arg in slots_in(step.args):
            if arg.index in spare and arg.shape == result.shape and arg.dtype == result.dtype:
                return arg.index
    return None


def _quick_arguments(step: Step) -> Sequence[Any]:
    """Return a step's arguments, with no axes on those fixed ones that a ufunc only broadcasts.

    NumPy then skips its general iterator, which takes half the time of a call on small arrays.
    """
    is_elementwise = isinstance(step.function, np.ufunc) and step.function.signature is None
    if not (is_elementwise and any(x.ndim == step.result.ndim for x in slots_in(step.args))):
        return step.args
    return [x.reshape(()) if type(x) is np.ndarray and x.size == 1 else x for x in step.args]


def _chunk_length(steps: Sequence[Step], data_size: int) -> int:
    """Return how many points to run at once, given the size of the largest fixed array."""
    sizes = [step.result.size for step in steps] or [1]
    widest = max(*sizes, 1)
    fits_cache = CACHE_ELEMENTS // widest
    repays_calls = CALL_ELEMENTS * len(sizes) // max(sum(sizes), 1)
    reuses_data = min(MATRIX_REUSE, data_size // widest) if data_size > CACHE_ELEMENTS else 1
    wanted = max(fits_cache, repays_calls, reuses_data)
    return max(1, min(wanted, MEMORY_ELEMENTS // widest))


class Replay:
    """A function from points to some values of a tape, run on chunks that fit the cache.

    Parameters
    ----------
    tape : Tape
    outputs : sequence
    given : collection of Slot
        Slots that are never computed here. Each call must have those that it reads as ``known``.

    Attributes
    ----------
    cost : float
        The work for each point, in additions.
    overhead : float
        The work of the Python calls, for each chunk of points.
    """

    def __init__(self, tape: Tape, outputs: Sequence[Any], given: Collection[Slot] = ()) -> None:
        _keep_freed_memory()
        steps, last_reads = _schedule(tape, outputs, given)
        overwritable = _overwritable(steps)

        # The memory has a place for each slot, at its index, and then the fixed arguments.
        self._memory: list[Any] = [None] * (len(tape.steps) + 1)
        self._steps = []
        for step, freed in zip(steps, last_reads, strict=True):
            places = [self._place(arg) for arg in _quick_arguments(step)]
            buffer = _output_buffer(step, freed & overwritable)
            if buffer is not None:
                places.append(buffer)
            self._steps.append((step.function, _getter(places), step.result.index, tuple(freed)))
        self._outputs = [(self._place(out), np.shape(out)) for out in outputs]

        fixed = (arg for step in steps for arg in step.args if isinstance(arg, np.ndarray))
        data_size = max((array.size for array in fixed), default=0)
        blas_work = data_size / BLAS_SPEEDUP
        self._chunk = _chunk_length(steps, data_size)
        self.cost = sum(map(step_cost, steps)) + blas_work
        self.overhead = STEP_WORK * len(steps)
        self._suits_threads = (
            self.cost * self._chunk > THREADED_STEP * self.overhead
            and blas_work < self.cost / 4  # BLAS has threads of its own
            and all(primitive_of(step.function).suits_threads for step in steps)
        )

    def _place(self, value: Any) -> int:
        """Return where a value lies in the memory, to which a fixed one is added."""
        if isinstance(value, Slot):
            return value.index
        self._memory.append(value)
        return len(self._memory) - 1

    def __call__(
        self, points: Array, known: Mapping[int, Any] | None = None, dtype: DTypeLike = float
    ) -> list[Array]:
        """Return one array of shape (batch, *shape) for each output.

        Parameters
        ----------
        points : array of shape (batch, size)
        known : mapping, optional
            The results of some steps at these points, by the index of their slot. Those steps are
            not run.
        dtype : dtype
            That of all the arrays returned.
        """
        results = [np.empty((len(points), *shape), dtype) for _, shape in self._outputs]

        def run(chunk: slice) -> None:
            memory = self._memory.copy()
            memory[0] = points[chunk]
            for index, values in (known or {}).items():
                memory[index] = values[chunk]
            with np.errstate(all="ignore"):
                for function, arguments, index, freed in self._steps:
                    if not (known and index in known):
                        memory[index] = function(*arguments(memory))
                    for place in freed:
                        memory[place] = None
                for result, (place, _) in zip(results, self._outputs, strict=True):
                    result[chunk] = memory[place]

        def chunks() -> Iterator[slice]:
            for start in range(0, len(points), self._chunk):
                stop = min(start + self._chunk, len(points))
                spend(self.overhead + self.cost * (stop - start))
                yield slice(start, stop)

        # The chunks are the same however many threads share them, and so are the results.
        is_long = len(points) > self._chunk and self.cost * len(points) > THREADED_WORK
        for_each(run, chunks(), allowed_threads() if is_long and self._suits_threads else 1)
        return results


def true_example(tape: Tape, slot: Slot) -> Array:
    """Return a slot's value at the tape's example point, of shape ``slot.shape``."""
    if tape.examples_are_exact:
        return slot.example[0, ...]
    return Replay(tape, [slot])(tape.points.example, dtype=slot.dtype)[0][0, ...]
