"""Arrays that are held as a short vector of distinct elements and an index into it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.derivatives import positions
from pymc_normality._tape.passes.base import Pass, Program
from pymc_normality._tape.passes.distinct import Labels, group_labels, is_varied
from pymc_normality._tape.primitives import indexing, shapes
from pymc_normality._tape.primitives.shapes import compact
from pymc_normality._tape.tape import Slot

ZERO = -1  # the index of an element that nothing was added to, as in a gradient


@dataclass(frozen=True, eq=False)
class Gathered:
    """The array ``source[index]``, which is not computed until a step needs all of it.

    Attributes
    ----------
    source : Slot of shape (distinct,)
    index : integer array, of the shape of the array
        Where it is ``ZERO``, the element is zero.
    """

    source: Slot
    index: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def size(self) -> int:
        return self.index.size

    @property
    def has_zeros(self) -> bool:
        return bool(compact(self.index).min() == ZERO)


def are_aligned(arrays: Sequence[Any]) -> bool:
    """Whether all are gathered by one index, with no ``ZERO``, from sources of one length."""
    first = arrays[0]
    return (
        all(
            isinstance(x, Gathered)
            and x.index is first.index
            and x.source.size == first.source.size
            for x in arrays
        )
        and not first.has_zeros
    )


class GatheringPass(Pass):
    """A pass whose values may be ``Gathered``, with the conversions to and from them."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        # By the id of a fixed array, which is kept too so that no other takes its id.
        self._labels: dict[int, tuple[Array, Labels | None]] = {}
        self._indices: dict[Any, list[Array]] = {}

    def materialize(self, value: Any) -> Any:
        if not isinstance(value, Gathered):
            return value
        return self.take(value.source, compact(value.index), value.shape)

    def flat(self, x: Any) -> Any:
        return shapes.reshape(self.tape, x, (x.size,))

    def take(self, source: Slot, index: Array, shape: tuple[int, ...]) -> Slot:
        """Record ``source[index]``, broadcast to a shape. A run of indices becomes a slice."""
        low = int(index.min())
        high = int(index.max())
        if low == ZERO:
            source = shapes.concatenate(self.tape, [source, np.zeros(1, source.dtype)], -1)
            index = index % source.size
            low = 0
            high = source.size - 1
        if high + 1 - low == index.size and (np.diff(index.ravel()) == 1).all():
            if index.size < source.size:
                source = indexing.index(self.tape, source, (slice(low, high + 1),))
            taken = shapes.reshape(self.tape, source, index.shape)
        else:
            taken = self.tape.call(np.take, source, self._interned(index), 1)
        return shapes.broadcast(self.tape, taken, shape)

    def _interned(self, index: Array) -> Array:
        """Return one array for all equal indices, by which the tape knows a step it has seen."""
        similar = self._indices.setdefault((index.shape, int(index.sum())), [])
        for known in similar:
            if np.array_equal(known, index):
                return known
        similar.append(np.array(index, np.intp, order="C"))
        return similar[-1]

    def as_gathered(self, x: Any) -> Gathered:
        """Return any value as a ``Gathered``. A fixed array's source is its distinct elements."""
        if isinstance(x, Gathered):
            return x
        if isinstance(x, Slot):
            return Gathered(self.flat(x), positions(x))
        values = compact(np.asarray(x))
        labels = group_labels(values)
        source = shapes.batched(self.tape, values.ravel()[labels.representatives()])
        return Gathered(source, np.broadcast_to(labels.numbers, np.shape(x)))

    def labels(self, x: Any, even_if_varied: bool) -> Labels | None:
        """Return labels that broadcast as a value does; None for fixed data that seldom repeat."""
        if isinstance(x, Gathered):
            return Labels(compact(x.index) + 1, x.source.size + 1)
        if isinstance(x, Slot):
            return Labels(positions(x), x.size)
        if id(x) not in self._labels or (even_if_varied and not self._labels[id(x)][1]):
            values = compact(x)
            wanted = even_if_varied or not is_varied(values)
            self._labels[id(x)] = x, group_labels(values) if wanted else None
        return self._labels[id(x)][1]

    def elements_at(self, x: Any, places: tuple[Array, ...] | None, shape: tuple[int, ...]) -> Any:
        """Return a vector of an operand's elements at these places of a result of this shape.

        With None for the places, it is the operand's whole source. An operand with one element, or
        one that is no array, is not repeated.
        """
        if not isinstance(x, Gathered | Slot | np.ndarray):
            return x
        if x.size == 1:
            return self.flat(self.materialize(x))
        if isinstance(x, np.ndarray):
            return np.broadcast_to(x, shape)[places]
        x = self.as_gathered(x)
        if places is None:
            return x.source
        index = np.broadcast_to(x.index, shape)[places]
        return self.take(x.source, index, index.shape)

    def transposed(self, x: Any) -> Any:
        """Return the transpose of a matrix that is a slot or ``Gathered``."""
        if isinstance(x, Gathered):
            return Gathered(x.source, x.index.T)
        return shapes.transposed(self.tape, x)
