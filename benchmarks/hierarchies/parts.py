"""Building blocks of the hierarchical models."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

_forced: list[bool] = []


@contextmanager
def centring(centred: bool) -> Iterator[None]:
    """Build every ``effects`` in this form, whatever the model asks, to the same posterior."""
    _forced.append(centred)
    try:
        yield
    finally:
        _forced.pop()


def effects(
    name: str,
    sd: pt.TensorLike,
    size: int | tuple[int, ...],
    *,
    centred: bool,
    mean: pt.TensorLike = 0.0,
) -> pt.TensorVariable:
    """Normal group effects: ``name`` is free if centred, and ``name_z`` if not."""
    if _forced[-1] if _forced else centred:
        values = pm.Normal(name, mean, sd, shape=size)
        if _forced:
            pm.Deterministic(f"{name}_z", (values - mean) / sd)
        return values
    return pm.Deterministic(name, mean + sd * pm.Normal(f"{name}_z", shape=size))


def intercepts(
    name: str, labels: pd.Series, scale: float = 1, *, centred: bool
) -> pt.TensorVariable:
    """One effect for each label, with a half-normal ``name_sd``, spread over the rows."""
    index, levels = pd.factorize(labels)
    return effects(name, pm.HalfNormal(f"{name}_sd", scale), len(levels), centred=centred)[index]


def fixed(*columns: ArrayLike, sd: float = 5, intercept: float = 0) -> pt.TensorVariable:
    """An intercept and the columns, times normal coefficients ``beta``."""
    X = np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)
    return pt.dot(X, pm.Normal("beta", [intercept] + [0] * len(columns), sd))


def standard(x: ArrayLike) -> np.ndarray:
    x = np.asarray(x, dtype=float)
    return (x - x.mean()) / x.std()


def lattice(side: int) -> np.ndarray:
    """The adjacency matrix of a square grid."""
    line = np.eye(side, k=1, dtype=int) + np.eye(side, k=-1, dtype=int)
    return np.kron(line, np.eye(side, dtype=int)) + np.kron(np.eye(side, dtype=int), line)
