"""A tape whose data are inputs too, so that one recording serves every data set of one shape.

The steps that read only data are run once for each data set. The other steps read their results:
as views that repeat one array if all points are of one data set, and else gathered point by point.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.density import Array
from pymc_normality._tape.concavity import curvatures
from pymc_normality._tape.function import GraphFunction, flatten
from pymc_normality._tape.point_by_point import as_value
from pymc_normality._tape.primitives import facts
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.shapes import repeat_batch
from pymc_normality._tape.replay import Replay
from pymc_normality._tape.tape import Slot, Tape, slots_in

ANY_BATCH = 2**24  # points, which is more than any batch has

# What the points' steps read of one data set, by the index of a slot. Each array is a view of shape
# (ANY_BATCH, *shape) that repeats one value, so a replay takes the whole as its ``known``.
Prepared: TypeAlias = dict[int, Array]


class DataTape(Tape):
    """A tape with inputs for data, which keeps track of the slots that follow from those alone."""

    def add_input(self, example: Array) -> Slot:
        """Return a slot for an array of this shape and dtype, which each data set will give."""
        slot: Slot = super().call(lambda points: example[None], self.points)
        self.data_slots.add(slot)
        return slot

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        result = super().call(function, *args)
        is_data = function is repeat_batch or all(map(self.is_data, args))
        if is_data and isinstance(result, Slot):
            self.data_slots.add(result)
        return result


@dataclass(frozen=True, eq=False)
class _Gathered:
    """Each point's own array among ``stacked`` (data sets, *shape), read a chunk at a time."""

    stacked: Array
    owners: Array

    def __getitem__(self, chunk: slice) -> Array:
        return self.stacked.take(self.owners[chunk], 0)


def stacked(prepared: Sequence[Prepared]) -> Prepared:
    """Join the arrays of several data sets, into arrays of shape (data sets, *shape)."""
    return {index: np.array([one[index][0] for one in prepared]) for index in prepared[0]}


class StackedFunction:
    """A log density and its gradient, recorded once for all data sets of one shape.

    Parameters
    ----------
    function : GraphFunction
        Its outputs are the log density, and its gradient in each input.
    example : sequence of arrays
        A value of each of its inputs.
    data : mapping
        The value of each shared variable in one such data set.
    varying : collection of shared variables
        Those whose values differ between the data sets. The others become constants.

    Attributes
    ----------
    value, with_gradient : Replay
        Of the first output, and of all. They must be given a data set's ``prepare``, or else
        the result of ``gathered``.
    """

    def __init__(
        self,
        function: GraphFunction,
        example: Sequence[Array],
        data: Mapping[Any, Any],
        varying: Collection[Any],
    ) -> None:
        tape = DataTape(flatten(example))
        # PyMC clones shared variables as it builds, and a clone is known only by its container.
        by_container = {id(x.container): x for x in varying}
        values = function.shared_values(data)
        self._inputs: dict[Any, Slot] = {}
        for i, shared in enumerate(function.shared):
            if (variable := by_container.get(id(shared.container))) is not None:
                if variable not in self._inputs:
                    self._inputs[variable] = tape.add_input(as_value(values[i]))
                values[i] = self._inputs[variable]
        with BUILDING, np.errstate(all="ignore"):
            outputs = function.record(tape, example, values)

        steps = tape.leading_to(outputs)
        inputs = set(self._inputs.values())
        self._data_steps = [x for x in steps if tape.is_data(x.result) and x.result not in inputs]
        read = [arg for x in steps if not tape.is_data(x.result) for arg in x.args]
        self._read = [x for x in dict.fromkeys(slots_in(read + outputs)) if tape.is_data(x)]
        self._tape = tape
        self._outputs = outputs
        self._proofs: dict[tuple[Any, ...], list[int]] = {}
        self.value = Replay(tape, outputs[:1], tape.data_slots)
        self.with_gradient = Replay(tape, outputs, tape.data_slots)

    def prepare(self, data: Mapping[Any, Any]) -> Prepared:
        """Run the steps that read only data. An index that is out of range raises an error."""
        memory = {slot: as_value(data[x])[None] for x, slot in self._inputs.items()}
        memory[self._tape.points] = self._tape.points.example
        with np.errstate(all="ignore"):
            for step in self._data_steps:
                args = (memory[x] if isinstance(x, Slot) else x for x in step.args)
                memory[step.result] = step.function(*args)
        return {x.index: np.broadcast_to(memory[x], (ANY_BATCH, *x.shape)) for x in self._read}

    def signs(self, prepared: Prepared) -> tuple[Facts, ...]:
        """Return the signs of a data set's arrays, which is all that a proof needs of them."""
        return tuple(facts.of_fixed(prepared[slot.index][:1]) for slot in self._read)

    def _curvatures(self, signs: tuple[Facts, ...], coordinates: Array) -> list[int]:
        key = (signs, coordinates.tobytes())
        if key not in self._proofs:
            known = dict(zip(self._read, signs, strict=True))
            self._proofs[key] = curvatures(self._tape, self._outputs, coordinates, known)
        return self._proofs[key]

    def is_concave(self, signs: tuple[Facts, ...], coordinates: Array) -> bool:
        """Whether the log density is proved concave in some coordinates, for data of such signs."""
        return not self._curvatures(signs, coordinates)[0] & facts.CONVEX

    def is_quadratic(self, signs: tuple[Facts, ...], coordinates: Array) -> bool:
        """Whether its gradient in some coordinates is proved affine in those, for such data."""
        by_variable = self._curvatures(signs, coordinates)[1:]
        by_coordinate = np.repeat(by_variable, [x.size for x in self._outputs[1:]])
        return bool((by_coordinate[coordinates] == facts.AFFINE).all())


def gathered(stack: Prepared, owners: Array) -> dict[int, Any]:
    """Return what a replay must know for points of the data sets at these places of a stack."""
    return {index: _Gathered(x, owners) for index, x in stack.items()}
