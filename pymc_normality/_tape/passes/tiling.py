"""Run a chain of steps over very long vectors on one tile of them at a time.

An array that outgrows the cache is fetched from memory at each step, and a new one takes fresh
pages from the system. The intermediate results of a tile do neither.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape import elementwise, shapes
from pymc_normality._tape.passes.base import Program, is_pointwise
from pymc_normality._tape.passes.reorder import dot
from pymc_normality._tape.tape import Slot, Step, Tape, effort

TILE = 2**16  # elements, on which a step takes far longer than its Python
VERY_LONG = 2**21  # elements: a few shorter arrays fit the last cache, and tiles gain nothing


def _joining(step: Step) -> np.ufunc | None:
    """How the results of tiles are put together, if the step reduces a vector."""
    if step.function is dot:
        return np.add
    return step.args[1] if step.function is elementwise._reduce else None


def _length(step: Step) -> int:
    """That of the vectors which the step could take in tiles, or zero."""
    if _joining(step):
        shape = step.args[0].shape
    elif is_pointwise(step) or (step.function is np.take and step.args[0].ndim == 1):
        shape = step.result.shape
    else:
        return 0
    fits = len(shape) == 1 and shape[0] >= VERY_LONG and step.result.dtype in (bool, float)
    return shape[0] if fits else 0


def _spare(steps: Sequence[Step], wanted: set[Slot]) -> list[Slot | None]:
    """For each step, an argument that it may overwrite, since nothing else will read it."""
    fresh = {x.result for x in steps if isinstance(x.function, np.ufunc) or x.function is np.take}
    last = {x: step for step in steps for x in step.args if isinstance(x, Slot)}
    for step in steps:
        if not (isinstance(step.function, np.ufunc) or _joining(step)):  # it may give a view
            fresh -= {x for x in step.args if isinstance(x, Slot)}
    spare = {
        last[x].result: x for x in last if x in fresh - wanted and x.dtype == last[x].result.dtype
    }
    return [spare.get(x.result) if isinstance(x.function, np.ufunc) else None for x in steps]


class _Chain:
    """Steps on vectors of one length. It gives its ``outputs`` as floats, raveled and joined."""

    def __init__(self, steps: Sequence[Step], wanted: set[Slot]) -> None:
        made = {step.result for step in steps}
        used = (x for step in steps for x in step.args if isinstance(x, Slot))
        self.inputs = list(dict.fromkeys(x for x in used if x not in made))
        self.outputs = [step for step in steps if step.result in wanted]
        self.starts = np.cumsum([0, *(x.result.size for x in self.outputs)]).tolist()
        self.effort = sum(map(effort, steps))
        self._steps, self._length = steps, _length(steps[0])
        self._spare = _spare(steps, wanted)

    def _tile(self, whole: dict[Slot, Array], tile: slice) -> dict[Slot, Array]:
        def part(x: Any) -> Any:
            if isinstance(x, Slot) and x in found:
                return found[x]
            x = whole[x] if isinstance(x, Slot) else x
            return x[..., tile] if isinstance(x, np.ndarray) and x.ndim and x.shape[-1] > 1 else x

        found: dict[Slot, Array] = {}
        for step, spare in zip(self._steps, self._spare, strict=True):
            if step.function is np.take:
                found[step.result] = whole[step.args[0]].take(step.args[1][tile], 1)
            elif spare:
                found[step.result] = step.function(*map(part, step.args), out=found[spare])
            else:
                found[step.result] = step.function(*map(part, step.args))
        return found

    def __call__(self, *arrays: Array) -> Array:
        whole = dict(zip(self.inputs, arrays, strict=True))
        result = np.empty((len(arrays[0]), self.starts[-1]))
        totals: dict[int, list[Array]] = {}
        for start in range(0, self._length, TILE):
            stop = min(start + TILE, self._length)
            found = self._tile(whole, slice(start, stop))
            for i, step in enumerate(self.outputs):
                if step.result.ndim:
                    result[:, self.starts[i] + start : self.starts[i] + stop] = found[step.result]
                else:
                    totals.setdefault(i, []).append(found[step.result])
        for i, parts in totals.items():
            join: Any = _joining(self.outputs[i])
            result[:, self.starts[i]] = join.reduce(np.stack(parts, -1), -1)
        return result


def _split(steps: Sequence[Step]) -> tuple[list[Step], list[Step], list[Step]]:
    """The steps that can precede the first chain, that chain, and those that must follow it."""
    before, chain, after = list[Step](), list[Step](), list[Step]()
    tiled, late = set[Slot](), set[Slot]()
    for step in steps:
        slots, length = {x for x in step.args if isinstance(x, Slot)}, _length(step)
        joins = length and (not chain or length == _length(chain[0]))
        if slots & late or (slots & tiled and (not joins or step.function is np.take)):
            after.append(step)
            late.add(step.result)
        elif joins:
            chain.append(step)
            (tiled if step.result.ndim else late).add(step.result)
        elif length:  # it belongs to a later chain
            after.append(step)
            late.add(step.result)
        else:
            before.append(step)
    return before, chain, after


def tiled(program: Program) -> Program:
    """The program with each chain as one step."""
    if not any(map(_length, rest := program.steps)):
        return program
    tape = Tape(program.tape.points.example[0])
    values = {program.tape.points: tape.points}
    kept = {x for x in program.outputs if isinstance(x, Slot)}
    while rest:
        before, steps, rest = _split(rest)
        for step in before + steps * (len(steps) == 1):
            args = (values[x] if isinstance(x, Slot) else x for x in step.args)
            values[step.result] = tape.call(step.function, *args)
        if len(steps) > 1:
            chain = _Chain(steps, kept | {x for s in rest for x in s.args if isinstance(x, Slot)})
            flat = tape.call(chain, *(values[x] for x in chain.inputs))
            for step, start in zip(chain.outputs, chain.starts, strict=False):
                x = step.result
                part = shapes.index(tape, flat, (slice(start, start + x.size),))
                values[x] = elementwise.cast(tape, shapes.reshape(tape, part, x.shape), x.dtype)
    return Program(tape, [values[x] if isinstance(x, Slot) else x for x in program.outputs])
