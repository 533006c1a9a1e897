"""Where each variable lies in a flat array, and what its scalars are called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.conventions import dim_names, numbered
from pymc_normality._core.density import Array


def label_texts(labels: Sequence[Any]) -> list[str]:
    """Return coords as ArviZ prints them. It holds NumPy's times, which print unlike Python's."""
    if len(labels) and isinstance(labels[0], date | timedelta):
        labels = pd.Index(list(labels)).to_numpy()
    return [str(label) for label in labels]


@dataclass(frozen=True, eq=False)
class Variable:
    """An array's name, shape and labels. ``dims`` and ``coords`` have an entry for each axis."""

    name: str
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    coords: tuple[Sequence[Any], ...]

    @classmethod
    def from_model(
        cls, name: str, shape: tuple[int, ...], dims: Sequence[Any], coords: Mapping[str, Any]
    ) -> "Variable":
        """Use the model's dims and coords where they fit the shape, and else ArviZ's defaults."""
        dims = dims if len(dims) == len(shape) else [None] * len(shape)
        axis_names = []
        axis_labels = []
        for dim, length in zip(dims, shape, strict=True):
            labels = coords.get(dim)
            fits = labels is None or len(labels) == length
            axis_names.append(dim if fits else None)
            axis_labels.append(labels if labels is not None and fits else numbered(length))
        return cls(name, shape, dim_names(name, axis_names), tuple(axis_labels))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """Each scalar's name, as in ``az.summary``: ``sigma``, ``beta[age]``, ``w[0, 1]``."""
        if not self.shape:
            return [self.name]
        axes = map(label_texts, self.coords)
        return [f"{self.name}[{', '.join(labels)}]" for labels in product(*axes)]


@dataclass(frozen=True, eq=False)
class Layout:
    """The variables that make up a flat vector, each raveled in C order, one after another."""

    variables: tuple[Variable, ...]

    @cached_property
    def labels(self) -> list[str]:
        """The name of each scalar in the flat vector."""
        return [label for variable in self.variables for label in variable.labels]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each variable's place in the flat vector, by name."""
        places = {}
        start = 0
        for variable in self.variables:
            places[variable.name] = slice(start, start + variable.size)
            start += variable.size
        return places

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    def unravel(self, flat: Array) -> dict[str, Array]:
        """Split an array ``(..., size)`` into one ``(..., *shape)`` for each variable, by name."""
        return {
            v.name: flat[..., self.slices[v.name]].reshape(flat.shape[:-1] + v.shape)
            for v in self.variables
        }

    def select(self, names: str | Sequence[str]) -> list[int]:
        """Return the positions of variables (``"beta"``) or single scalars (``"beta[age]"``)."""
        chosen: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            if name in self.slices:
                chosen += range(self.size)[self.slices[name]]
            elif name in self.labels:
                chosen.append(self.labels.index(name))
            else:
                raise ValueError(
                    f"There is no parameter {name!r}. Choose from {list(self.slices)}, or name "
                    f"one scalar, such as {self.labels[-1]!r}."
                )
        if not chosen:
            raise ValueError(f"Name at least one of {list(self.slices)}.")
        return list(dict.fromkeys(chosen))


@dataclass(frozen=True, eq=False)
class Traits:
    """What the model says of each coordinate.

    Advice consults these, so that it never tells users to do what their model already does.

    Attributes
    ----------
    names : sequence of str
        What the user calls it.
    transforms : array of shape (size,)
        The name of its transform.
    flat : boolean array of shape (size,)
        Its prior is known to be improper.
    open_ended : boolean array of shape (size,)
        Its prior is not known to be proper, or it sets the spread of a variable whose prior is not.
    bounded : boolean array of shape (size,)
        The priors alone show that its marginal ends: it is not open-ended, and in no Potential.
    """

    names: Sequence[str]
    transforms: Array
    flat: Array
    open_ended: Array
    bounded: Array

    def of(self, coordinates: Sequence[int] | Array) -> "Traits":
        """Return the traits of the coordinates with these indices."""
        coordinates = np.array(coordinates, dtype=int)
        return Traits(
            names=[self.names[i] for i in coordinates],
            transforms=self.transforms[coordinates],
            flat=self.flat[coordinates],
            open_ended=self.open_ended[coordinates],
            bounded=self.bounded[coordinates],
        )
