"""Observed data with missing values, which PyMC makes into parameters of the model.

It splits such a variable ``y`` into ``y_observed`` and ``y_unobserved``, and joins them again in
the Deterministic ``y``. Where a multivariate row has a gap, its term of the log density is that of
the observed and the missing values together, and the missing ones have no prior of their own.
"""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Variable
from pymc_normality._core.normal import LOG_2PI
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.model_graphs import value_sources
from pymc_normality._model.posterior import Posterior

OBSERVED, MISSING = "_observed", "_unobserved"
RIDGE = 1e-8  # the share by which variances are raised, so that a covariance has a factor


@dataclass(frozen=True, eq=False)
class Gaps:
    """Where one observed variable has missing values.

    Attributes
    ----------
    rows : Variable
        The data's axes without those of one multivariate draw. A row is one number, or one draw.
    mask : boolean array of shape (rows.size, values in a row)
        True where a value is missing.
    missing : str
        The free variable that holds the missing values, row by row.
    """

    rows: Variable
    mask: Array
    missing: str

    @property
    def splits_rows(self) -> bool:
        """Whether some row is partly observed. PyMC then keeps a term for every row."""
        return bool((self.mask.any(axis=1) & ~self.mask.all(axis=1)).any())


def with_continuous_gaps(model: Any) -> Any:
    """The model, or a copy with standard normals in place of missing counts that nothing uses.

    Whatever their prior, such values do not change the posterior of the rest.
    """
    terms = model.basic_RVs + model.potentials
    idle = [
        rv
        for rv in model.free_RVs
        if rv.name.endswith(MISSING)
        and np.dtype(rv.dtype).kind != "f"
        and not any(x.owner is rv.owner or rv in value_sources(x) for x in terms if x is not rv)
    ]
    if not idle:
        return model

    def normal(name: str, copy: Any) -> Any:
        return pm.Normal.dist(shape=tuple(map(int, shapes[name])))

    with BUILDING:
        shapes = model.eval_rv_shapes()
        return copy_model(model, priors={rv: partial(normal, rv.name) for rv in idle})


def gaps_of(posterior: Posterior, rv: Any) -> Gaps | None:
    """Those of an observed variable; None if it is not the observed part of data with gaps."""
    name = rv.name.removesuffix(OBSERVED)
    derived = [x.name for x in posterior.model.deterministics]
    if name not in derived or name + MISSING not in posterior.free_names:
        return None
    # The missing values are those that move with the point, and counts move only by whole steps.
    model, points = posterior.model, posterior.initial_point + np.array([[0.0], [1.5]])
    values = posterior.bind(posterior.graphs.plain.variables([name], "unconstrained"))
    (first, second), dims = values(points)[0], dims_of(model, model.named_vars[name])
    whole = Variable.from_model(name, first.shape, dims, model.coords)
    batch = slice(len(whole.shape) - rv.owner.op.ndim_supp)
    rows = Variable(name, whole.shape[batch], whole.dims[batch], whole.coords[batch])
    return Gaps(rows, (first != second).reshape(prod(rows.shape), -1), name + MISSING)


@dataclass(frozen=True, eq=False)
class PseudoPrior:
    """A normal density q for the missing values of each row (Carlin and Chib 1995).

    Let q be their prior and divide the row's term by q, and the posterior is unchanged. Dropping
    that quotient then leaves the row out, whatever q is, since q integrates to one. So it serves as
    the likelihood of what was observed of the row. The closer q is to the missing values'
    posterior, the less the importance ratios scatter.

    The arrays have an entry for each row with a gap, padded to the most gaps in any row.

    Attributes
    ----------
    gaps : Gaps
    coordinates : slice
        The place of the missing values in a point of the posterior.
    places : array of shape (rows, width)
        Those of each row among the missing values. The padding repeats the row's first.
    mean : array of shape (rows, width)
    factor, whitening : arrays of shape (rows, width, width)
        The Cholesky factor of the covariance, and its inverse. Both are zero in the padding.
    log_height : array of shape (rows,)
        The log density at the mean.
    """

    gaps: Gaps
    coordinates: slice
    places: Array
    mean: Array
    factor: Array
    whitening: Array
    log_height: Array

    @classmethod
    def fitted(cls, gaps: Gaps, posterior: Posterior, points: Array) -> "PseudoPrior":
        """With the moments of these draws of the posterior, of shape (draws, parameters)."""
        coordinates = posterior.named_layout.slices[gaps.missing]
        counts = gaps.mask.sum(axis=1)[gaps.mask.any(axis=1)]
        used = np.arange(counts.max()) < counts[:, None]
        places = (counts.cumsum() - counts)[:, None] + np.arange(counts.max()) * used
        values, both = points[:, coordinates][:, places], used[:, :, None] & used[:, None]
        offsets, identity = values - values.mean(axis=0), np.eye(counts.max())
        covariance = np.einsum("sri,srj->rij", offsets, offsets) / len(points)
        factor = np.linalg.cholesky(np.where(both, covariance * (1 + RIDGE * identity), identity))
        log_height = -np.log(np.diagonal(factor, 0, 1, 2)).sum(axis=1) - counts * LOG_2PI / 2
        whitening = np.linalg.inv(factor) * both
        mean = values.mean(axis=0)
        return cls(gaps, coordinates, places, mean, factor * both, whitening, log_height)

    def log_density(self, missing: Any) -> Any:
        """A graph of the missing values: log q of every row, which is zero if it has no gap."""
        z = (self.whitening * (missing[self.places] - self.mean)[:, None, :]).sum(axis=-1)
        logs = pt.concatenate([self.log_height - (z**2).sum(axis=-1) / 2, np.zeros(1)])
        has_gap = self.gaps.mask.any(axis=1)
        return logs[np.where(has_gap, has_gap.cumsum() - 1, len(self.places))]

    def at(self, points: Array) -> Array:
        """The same at points of the posterior, as an array of shape (points, all rows)."""
        offsets = points[:, self.coordinates][:, self.places] - self.mean
        z = np.einsum("rij,srj->sri", self.whitening, offsets)
        logs = np.zeros((len(points), len(self.gaps.mask)))
        logs[:, self.gaps.mask.any(axis=1)] = self.log_height - np.sum(z**2, axis=-1) / 2
        return logs

    def redrawn(self, points: Array, rng: np.random.Generator) -> Array:
        """The points with draws from q in place of their missing values."""
        z = rng.standard_normal((len(points), *self.mean.shape))
        values, points = self.mean + np.einsum("rij,srj->sri", self.factor, z), points.copy()
        points[:, self.coordinates] = values[:, np.diagonal(self.factor, 0, 1, 2) > 0]
        return points
