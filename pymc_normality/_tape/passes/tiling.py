"""Run a chain of steps over very long vectors on one tile of them at a time.

An array that outgrows the cache is fetched from memory at each step, and a new one takes fresh
pages from the system. The intermediate results of a tile do neither.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.passes.base import Program, is_pointwise
from pymc_normality._tape.primitives import indexing, shapes
from pymc_normality._tape.primitives.table import Primitive, primitive_of, step_cost
from pymc_normality._tape.tape import Slot, Step, Tape, slots_in

TILE = 2**16  # elements, on which a step takes far longer than its Python
VERY_LONG = 2**21  # elements: a few shorter arrays fit the last cache, and tiles gain nothing


def _joining_ufunc(step: Step) -> np.ufunc | None:
    """Return the ufunc that joins the results of tiles, if the step is a reduction."""
    joins_tiles = primitive_of(step.function).joins_tiles
    return joins_tiles(step.args) if joins_tiles else None


def _tiled_length(step: Step) -> int:
    """Return the length of the vectors that a step could take in tiles, or zero."""
    if _joining_ufunc(step):
        shape = step.args[0].shape
    elif is_pointwise(step) or (step.function is np.take and step.args[0].ndim == 1):
        shape = step.result.shape
    else:
        return 0
    fits = len(shape) == 1 and shape[0] >= VERY_LONG and step.result.dtype in (bool, float)
    return shape[0] if fits else 0


def _output_buffers(steps: Sequence[Step], wanted: set[Slot]) -> list[Slot | None]:
    """Return for each step an argument that it may overwrite, since nothing else will read it."""
    fresh = {x.result for x in steps if isinstance(x.function, np.ufunc) or x.function is np.take}
    for step in steps:
        if not (isinstance(step.function, np.ufunc) or _joining_ufunc(step)):  # it may give a view
            fresh -= set(slots_in(step.args))
    fresh -= wanted
    last_use = {x: step for step in steps for x in slots_in(step.args)}
    buffers = {
        step.result: x
        for x, step in last_use.items()
        if x in fresh and x.dtype == step.result.dtype
    }
    return [buffers.get(x.result) if isinstance(x.function, np.ufunc) else None for x in steps]


class _Chain:
    """Steps on vectors of one length, as one function that runs them tile by tile.

    It maps the arrays of its ``inputs`` to the results of its ``outputs``, as floats of shape
    (batch, elements).

    Attributes
    ----------
    inputs : list of Slot
        The arguments that come from outside the chain.
    outputs : list of Step
        The steps whose results are ``wanted`` outside it.
    starts : list of int
        Where each of those results begins, and then their total size.
    """

    def __init__(self, steps: Sequence[Step], wanted: set[Slot]) -> None:
        made = {step.result for step in steps}
        used = (x for step in steps for x in slots_in(step.args))
        self.inputs = list(dict.fromkeys(x for x in used if x not in made))
        self.outputs = [step for step in steps if step.result in wanted]
        self.starts = np.cumsum([0, *(x.result.size for x in self.outputs)]).tolist()
        self._steps = steps
        self._length = _tiled_length(steps[0])
        self._buffers = _output_buffers(steps, wanted)

    def _run_tile(self, inputs: dict[Slot, Array], tile: slice) -> dict[Slot, Array]:
        """Return the result of each step on one tile."""
        results: dict[Slot, Array] = {}

        def in_tile(x: Any) -> Any:
            if isinstance(x, Slot):
                if x in results:
                    return results[x]
                x = inputs[x]
            is_vector = isinstance(x, np.ndarray) and x.ndim and x.shape[-1] > 1
            return x[..., tile] if is_vector else x

        for step, buffer in zip(self._steps, self._buffers, strict=True):
            if step.function is np.take:
                results[step.result] = inputs[step.args[0]].take(step.args[1][tile], 1)
            elif buffer:
                results[step.result] = step.function(*map(in_tile, step.args), out=results[buffer])
            else:
                results[step.result] = step.function(*map(in_tile, step.args))
        return results

    def __call__(self, *arrays: Array) -> Array:
        inputs = dict(zip(self.inputs, arrays, strict=True))
        joined = np.empty((len(arrays[0]), self.starts[-1]))
        partial_totals: dict[int, list[Array]] = {}
        for start in range(0, self._length, TILE):
            stop = min(start + TILE, self._length)
            results = self._run_tile(inputs, slice(start, stop))
            for i, step in enumerate(self.outputs):
                if step.result.ndim:
                    joined[:, self.starts[i] + start : self.starts[i] + stop] = results[step.result]
                else:
                    partial_totals.setdefault(i, []).append(results[step.result])
        for i, totals in partial_totals.items():
            ufunc: Any = _joining_ufunc(self.outputs[i])
            joined[:, self.starts[i]] = ufunc.reduce(np.stack(totals, -1), -1)
        return joined


def _split_at_chain(steps: Sequence[Step]) -> tuple[list[Step], list[Step], list[Step]]:
    """Return the steps that can precede the first chain, that chain, and those that follow it."""
    before: list[Step] = []
    chain: list[Step] = []
    after: list[Step] = []
    in_tiles: set[Slot] = set()  # the vectors that the chain makes
    late: set[Slot] = set()  # the values that are not known until it has ended
    for step in steps:
        slots = set(slots_in(step.args))
        length = _tiled_length(step)
        fits_chain = length and (not chain or length == _tiled_length(chain[0]))
        needs_whole_vectors = not fits_chain or step.function is np.take
        if slots & late or (slots & in_tiles and needs_whole_vectors):
            after.append(step)
            late.add(step.result)
        elif fits_chain:
            chain.append(step)
            (in_tiles if step.result.ndim else late).add(step.result)
        elif length:  # it belongs to a later chain
            after.append(step)
            late.add(step.result)
        else:
            before.append(step)
    return before, chain, after


def _record_chain(
    tape: Tape, steps: Sequence[Step], wanted: set[Slot], values: dict[Slot, Any]
) -> None:
    """Record a chain as one step, and add the new values of its wanted results to ``values``."""
    chain = _Chain(steps, wanted)
    cost = sum(map(step_cost, steps))
    flat = tape.call(Primitive(chain, cost=lambda step: cost), *(values[x] for x in chain.inputs))
    for step, start in zip(chain.outputs, chain.starts, strict=False):
        old = step.result
        part = indexing.index(tape, flat, (slice(start, start + old.size),))
        values[old] = shapes.cast(tape, shapes.reshape(tape, part, old.shape), old.dtype)


def tiled(program: Program) -> Program:
    """Return the program with each chain of steps on very long vectors as one step."""
    remaining = program.steps
    if not any(map(_tiled_length, remaining)):
        return program
    tape = Tape(program.tape.points.example[0])
    values = {program.tape.points: tape.points}
    while remaining:
        before, chain, remaining = _split_at_chain(remaining)
        if len(chain) == 1:  # it has no intermediate results, so tiles would gain nothing
            before.append(chain.pop())
        for step in before:
            args = (values[x] if isinstance(x, Slot) else x for x in step.args)
            values[step.result] = tape.call(step.function, *args)
        if chain:
            read_later = {x for step in remaining for x in slots_in(step.args)}
            _record_chain(tape, chain, read_later | set(slots_in(program.outputs)), values)
    return Program(tape, [values[x] if isinstance(x, Slot) else x for x in program.outputs])
