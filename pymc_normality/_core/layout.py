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
    """Coords as ArviZ prints them. It holds times as NumPy's, which print unlike Python's."""
    if len(labels) and isinstance(labels[0], date | timedelta):
        labels = pd.Index(list(labels)).to_numpy()
    return [str(label) for label in labels]


@dataclass(frozen=True, eq=False)
class Variable:
    """A named array. ``dims`` and ``coords`` have an entry for each axis."""

    name: str
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    coords: tuple[Sequence[Any], ...]

    @classmethod
    def from_model(
        cls, name: str, shape: tuple[int, ...], dims: Sequence[Any], coords: Mapping[str, Any]
    ) -> "Variable":
        """Use the model's dims and coords where they fit the shape, and ArviZ's defaults else."""
        dims = dims if len(dims) == len(shape) else [None] * len(shape)
        named, values = [], []
        for dim, length in zip(dims, shape, strict=True):
            labels = coords.get(dim)
            fits = labels is None or len(labels) == length
            named.append(dim if fits else None)
            values.append(labels if labels is not None and fits else numbered(length))
        return cls(name, shape, dim_names(name, named), tuple(values))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """The rows of ``az.summary``: ``sigma``, ``beta[age]``, ``w[0, 1]``."""
        if not self.shape:
            return [self.name]
        axes = map(label_texts, self.coords)
        return [f"{self.name}[{', '.join(at)}]" for at in product(*axes)]


@dataclass(frozen=True, eq=False)
class Layout:
    """Variables raveled and joined, in order."""

    variables: tuple[Variable, ...]

    @cached_property
    def labels(self) -> list[str]:
        return [label for variable in self.variables for label in variable.labels]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each variable's place, by name."""
        places, start = {}, 0
        for variable in self.variables:
            places[variable.name] = slice(start, start + variable.size)
            start += variable.size
        return places

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    def unravel(self, flat: Array) -> dict[str, Array]:
        """Split the last axis into the variables."""
        return {
            v.name: flat[..., self.slices[v.name]].reshape(flat.shape[:-1] + v.shape)
            for v in self.variables
        }

    def select(self, names: str | Sequence[str]) -> list[int]:
        """The positions of variables (``"beta"``) or single scalars (``"beta[age]"``)."""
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
    names, transforms
        What the user calls it, and its transform's name.
    flat : boolean array
        Its prior is known to be improper.
    open_ended : boolean array
        Its prior is not known to be proper, or it sets the spread of a variable whose prior is not.
    bounded : boolean array
        The priors alone show that its marginal ends: it is not open-ended, and in no Potential.
    """

    names: Sequence[str]
    transforms: Array
    flat: Array
    open_ended: Array
    bounded: Array

    def of(self, coordinates: Sequence[int] | Array) -> "Traits":
        """Those of some of the coordinates."""
        coordinates = np.array(coordinates, dtype=int)
        names = [self.names[i] for i in coordinates]
        arrays = self.transforms, self.flat, self.open_ended, self.bounded
        return Traits(names, *(x[coordinates] for x in arrays))
