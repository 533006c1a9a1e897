"""The types and defaults of the arguments and results that several public functions share."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from arviz import InferenceData

TOLERANCE = 0.05  # the error in a probability that is accepted by default

Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None
Names: TypeAlias = str | Sequence[str] | None
InitVals: TypeAlias = Mapping[str, ArrayLike | str] | None
Container: TypeAlias = Union["InferenceData", xr.DataTree]
ContainerOrPath: TypeAlias = Container | str | os.PathLike[str]
