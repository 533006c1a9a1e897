"""A recording of NumPy calls on batched arrays, and its replay."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import special

from pymc_normality._core.budget import spend
from pymc_normality._core.density import Array
from pymc_normality._tape.threads import allowed_threads, for_each

CACHE_ELEMENTS = 2**15  # 256 KiB of doubles: a few such arrays stay in a core's L2 cache
CALL_ELEMENTS = 2**12  # arithmetic on this many elements outweighs the Python call
MEMORY_ELEMENTS = 2**24  # 128 MiB of doubles: no array of a chunk of points grows past this
FEW = 2**12  # elements, which are quicker to copy than to broadcast
STEP_WORK = 2500  # additions that take as long as the Python of one step
MATRIX_REUSE = 64  # points per pass over a data matrix at which BLAS stops waiting for memory
THREADED_WORK = 5e6  # in one batch, which then takes a hundred times as long as starting a thread
THREADED_STEP = 5  # times its Python that a step must take, or threads only wait for the GIL
HOLLOW = 2**16  # elements, from which examples for every step would outweigh a replay's own memory

# Measured, in additions for each element.
_DEAR = {
    "gammainc": 150,
    "gammaincc": 150,
    "betainc": 250,
    "hyp2f1": 500,
    "_cholesky": 30,
    "_solve": 30,
}
_LAPACK = ("_cholesky", "_solve", "_cho_solve", "_guarded", "_slogdet", "det")
_VIEWS = ("_reshape", "_broadcast", "_like", "__getitem__", "transpose", "swapaxes", "select")
_KEYWORD_OUT = (np.maximum, np.minimum)  # NumPy deprecates their positional output argument


class NotBatchableError(Exception):
    """The graph has to be compiled."""


class Slot:
    """An array that depends on the point. ``example`` is its value for a batch of one.

    A long example takes no memory: it repeats one element. ``Tape.value`` gives the true one.
    """

    __slots__ = ("dtype", "example", "index", "ndim", "shape", "size")

    def __init__(self, index: int, example: Array) -> None:
        self.index, self.example, self.dtype = index, example, example.dtype
        self.shape: tuple[int, ...] = example.shape[1:]
        self.ndim, self.size = example.ndim - 1, example.size


@dataclass(slots=True, eq=False)
class Step:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    result: Slot


def _identity(arg: Any) -> Any:
    if type(arg) is Slot:
        return arg
    if isinstance(arg, np.ndarray) and arg.size == 1:
        return (arg.shape, arg.dtype, arg.item())
    if isinstance(arg, tuple):
        return tuple(map(_identity, arg))
    return (type(arg), arg) if isinstance(arg, int | float | str) else id(arg)


def select(condition: Array, yes: Array, no: Array, ndim: int) -> Array:
    """Choose between whole arrays, point by point. A check that all points pass costs nothing."""
    if yes.ndim > ndim and np.count_nonzero(condition) == condition.size:
        return yes
    return np.where(condition.reshape(-1, *[1] * ndim), yes, no)


def _guard(condition: Array, yes: Array, no: Array) -> Array:
    """``np.where`` for a condition that seldom holds, as PyMC's tests for zero and infinity."""
    if np.count_nonzero(condition):
        return np.where(condition, yes, no)
    if no.shape == condition.shape:
        return no
    if condition.size > FEW:
        return np.broadcast_to(no, condition.shape)
    filled = np.empty(condition.shape, no.dtype)
    filled[...] = no
    return filled


def _quickened(step: Step) -> Step:
    if step.function is np.take:
        return Step(np.ndarray.take, step.args, step.result)
    if step.function is not np.where or not isinstance(condition := step.args[0], Slot):
        return step
    fits = condition.shape == step.result.shape and step.args[2].dtype == step.result.dtype
    return Step(_guard, step.args, step.result) if fits and not condition.example.any() else step


def _absorbing_product(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), False, a * b)


def _absorbing_quotient(a: Array, b: Array) -> Array:
    return np.where(a == 0, False, a / b)


_ABSORBING: dict[Any, Any] = {np.multiply: _absorbing_product, np.divide: _absorbing_quotient}


def _name(step: Step) -> str:
    return getattr(step.function, "__name__", "")


def effort(step: Step) -> float:
    """The rough cost of a step for one point, in additions."""
    if (name := _name(step)) in _VIEWS:
        return 0.0
    size = max([x.size for x in (step.result, *step.args) if type(x) is Slot])
    if hasattr(step.function, "work"):
        return step.function.work
    if hasattr(step.function, "effort"):  # a chain of steps
        return step.function.effort
    if name == "_matmul" and min(step.result.shape[-2:]) > 1:
        return 2.0 * size + step.result.size * step.args[0].shape[-1] / 16
    if name == "take":
        return 1.2 * step.result.size
    if name == "dot" or (name == "_reduce" and step.result.size == 1):
        return size * (0.1 if step.args[0].dtype == bool else 0.4)
    if name in _DEAR:
        return size * _DEAR[name]
    if name in ("", "power") or vars(special).get(name) is step.function:
        return size * 20.0
    if name in ("exp", "log", "decay", "softplus", "log1p", "expm1", "tanh", "sin", "cos"):
        return size * 8.0
    return size * (0.7 if isinstance(step.function, np.ufunc) else 2.0)


@cache
def _keep_freed_memory() -> None:
    """Make the C library reuse the memory of temporary arrays, and not ask for new pages each time.

    glibc hands freed blocks back to the system until it has seen a larger one freed, of up to
    32 MiB. Fresh pages take several times as long as the arithmetic on them.
    """
    np.empty(31 * 2**20, np.uint8)


def _example(function: Callable[..., Any], args: Sequence[Any], exact: bool) -> Array:
    """The example of a step's result. That of a view remains a view, which ``Replay`` relies on."""
    values = [x.example if isinstance(x, Slot) else x for x in args]
    if not exact and isinstance(function, np.ufunc) and max(map(np.size, values)) >= HOLLOW:
        corners = (np.asarray(x)[(slice(1),) * np.ndim(x)] for x in values)
        return np.broadcast_to(function(*corners), np.broadcast_shapes(*map(np.shape, values)))
    found = function(*values)
    if found.size < HOLLOW or any(
        isinstance(x, np.ndarray) and np.may_share_memory(x, found) for x in values
    ):
        return found
    return np.broadcast_to(found.flat[0], found.shape)


class Tape:
    """Records the calls that lead from ``points``, of shape ``(batch, size)``, to the outputs.

    With ``absorbing``, zero times or over anything is zero, even infinity and NaN.
    """

    def __init__(self, example: Array, absorbing: bool = False) -> None:
        self.points, self._absorbing = Slot(0, example[None]), absorbing
        self.steps: list[Step] = []
        self._seen: dict[Hashable, Slot] = {}
        self._is_exact = True  # whether the examples are all true values

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Record ``function(*args)``, or just compute it if no argument depends on the point."""
        if self._absorbing:
            function = _ABSORBING.get(function, function)
        if Slot not in map(type, args):
            return np.asarray(function(*args))
        key = (function, *map(_identity, args))
        if (slot := self._seen.get(key)) is None:
            example = _example(function, args, self._is_exact)
            self._is_exact &= example.size < HOLLOW or any(example.strides[1:])
            slot = self._seen[key] = Slot(len(self.steps) + 1, example)
            self.steps.append(Step(function, args, slot))
        return slot

    def value(self, slot: Slot) -> Array:
        """A slot's true value at the example point."""
        if self._is_exact:
            return slot.example[0, ...]
        return Replay(self, [slot])(self.points.example, dtype=slot.dtype)[0][0, ...]

    def leading_to(self, outputs: Sequence[Any]) -> list[Step]:
        """The steps that the outputs need, in order."""
        needed = {out.index for out in outputs if isinstance(out, Slot)}
        for step in reversed(self.steps):
            if step.result.index in needed:
                needed.update(arg.index for arg in step.args if isinstance(arg, Slot))
        return [step for step in self.steps if step.result.index in needed]

    def largest(self, point: Array, outputs: Sequence[Any]) -> float:
        """The greatest finite magnitude on the way to the outputs, or a divisor's reciprocal."""
        memory, largest = {0: point[None]}, 0.0
        for step in self.leading_to(outputs):
            args = [memory[x.index] if isinstance(x, Slot) else x for x in step.args]
            if step.function in (np.divide, np.reciprocal):
                least = np.abs(args[-1], dtype=float).min(where=args[-1] != 0, initial=1.0)
                largest = max(largest, 1 / max(least, 1e-300))
            memory[step.result.index] = value = step.function(*args)
            if isinstance(step.function, np.ufunc) and value.dtype.kind == "f":
                largest = max(largest, np.abs(value).max(where=np.isfinite(value), initial=0))
        return float(largest)

    def origin(self, value: Any) -> tuple[Any, tuple[Any, ...]]:
        """The function and arguments that made a value; None if it is fixed or the points."""
        if not isinstance(value, Slot) or value is self.points:
            return None, ()
        step = self.steps[value.index - 1]
        return step.function, step.args


def _getter(places: list[int]) -> Callable[[list[Any]], Any]:
    """Gives the items at these places as a sequence, even if there is only one."""
    return itemgetter(*places) if places[1:] else itemgetter(slice(places[0], places[0] + 1))


class Replay:
    """The steps of a tape that the outputs need, run on chunks of points that fit the cache."""

    def __init__(self, tape: Tape, outputs: Sequence[Any]) -> None:
        _keep_freed_memory()
        kept = {out.index for out in outputs if isinstance(out, Slot)}
        needed, steps = set(kept), []
        for step in reversed(tape.steps):
            if step.result.index in needed:
                inputs = {arg.index for arg in step.args if isinstance(arg, Slot)}
                steps.append((_quickened(step), inputs - needed))
                needed |= inputs
        steps.reverse()

        # A ufunc may overwrite an array at its last use, unless some view of it may be alive.
        viewed = {
            arg.index
            for step, _ in steps
            if not isinstance(step.function, np.ufunc)
            for arg in step.args
            if isinstance(arg, Slot)
            and (
                step.function in (select, _guard)
                or np.may_share_memory(arg.example, step.result.example)
            )
        }
        owned = {s.result.index for s, _ in steps if isinstance(s.function, np.ufunc)} - viewed

        self._memory: list[Any] = [None] * (len(tape.steps) + 1)
        self._steps = []
        for step, dying in steps:
            places = [self._place(arg) for arg in step.args]
            if isinstance(step.function, np.ufunc) and step.function not in _KEYWORD_OUT:
                places += [
                    arg.index
                    for arg in step.args
                    if isinstance(arg, Slot)
                    and arg.index in dying & owned
                    and (arg.shape, arg.dtype) == (step.result.shape, step.result.dtype)
                ][:1]
            self._steps.append((step.function, _getter(places), step.result.index, tuple(dying)))
        self._outputs = [(self._place(out), np.shape(out)) for out in outputs]

        sizes = [step.result.size for step, _ in steps] or [1]
        matrix = max(
            (a.size for s, _ in steps for a in s.args if isinstance(a, np.ndarray)), default=0
        )
        widest = max(*sizes, 1)
        wanted = max(
            CACHE_ELEMENTS // widest,
            CALL_ELEMENTS * len(sizes) // max(sum(sizes), 1),
            min(MATRIX_REUSE, matrix // widest) if matrix > CACHE_ELEMENTS else 1,
        )
        self._chunk = max(1, min(wanted, MEMORY_ELEMENTS // widest))
        # A multiply-add in BLAS is some 16 times cheaper than an element of a simple ufunc.
        self.cost = sum(effort(s) for s, _ in steps) + matrix / 16
        self.overhead = STEP_WORK * len(steps)
        # LAPACK and BLAS have threads of their own, and other people's ops may not bear any.
        self._suits_threads = (
            self.cost * self._chunk > THREADED_STEP * self.overhead
            and matrix / 16 < self.cost / 4
            and not any(hasattr(s.function, "work") or _name(s) in _LAPACK for s, _ in steps)
        )

    def _place(self, value: Any) -> int:
        if isinstance(value, Slot):
            return value.index
        self._memory.append(value)
        return len(self._memory) - 1

    def __call__(
        self, points: Array, known: Mapping[int, Array] | None = None, dtype: DTypeLike = float
    ) -> list[Array]:
        """``known`` has the results of some steps at these points, by the index of their slot."""
        results = [np.empty((len(points), *shape), dtype) for _, shape in self._outputs]

        def run(part: slice) -> None:
            memory = self._memory.copy()
            memory[0] = points[part]
            with np.errstate(all="ignore"):
                for function, arguments, index, dying in self._steps:
                    if known and index in known:
                        memory[index] = known[index][part]
                    else:
                        memory[index] = function(*arguments(memory))
                    for place in dying:
                        memory[place] = None
                for result, (place, _) in zip(results, self._outputs, strict=True):
                    result[part] = memory[place]

        def parts() -> Iterator[slice]:
            for start in range(0, len(points), self._chunk):
                spend(self.overhead + self.cost * min(self._chunk, len(points) - start))
                yield slice(start, start + self._chunk)

        # The chunks are the same however many threads share them, and so are the results.
        many = len(points) > self._chunk and self.cost * len(points) > THREADED_WORK
        for_each(run, parts(), allowed_threads() if many and self._suits_threads else 1)
        return results
