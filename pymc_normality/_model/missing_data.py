"""Observed data with missing values, which PyMC makes into parameters of the model.

It splits such a variable ``y`` into ``y_observed`` and ``y_unobserved``, and joins them again in
the Deterministic ``y``. Where a multivariate row has a gap, its term of the log density is that of
the observed and the missing values together, and the missing ones have no prior of their own.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Variable
from pymc_normality._core.normal import LOG_2PI
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.posterior import Posterior

# The suffixes that PyMC gives to the two parts.
OBSERVED = "_observed"
MISSING = "_unobserved"

RIDGE = 1e-8  # the fraction by which variances are raised, so that a covariance has a factor
SHIFT = 1.5  # a move of every coordinate that changes even a count, which moves by whole steps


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


def gaps_of(posterior: Posterior, rv: Any) -> Gaps | None:
    """Return the gaps in the data of which ``rv`` is the observed part; None if it is not one."""
    posterior = posterior.joint
    model = posterior.model
    name = rv.name.removesuffix(OBSERVED)
    deterministics = [x.name for x in model.deterministics]
    if name not in deterministics or name + MISSING not in posterior.free_names:
        return None

    # The missing values are those of the joined variable that differ between two points.
    points = posterior.initial_point + np.array([[0.0], [SHIFT]])
    joined_values = posterior.bind(posterior.graphs.plain.variables([name], "unconstrained"))
    first, second = joined_values(points)[0]

    dims = dims_of(model, model.named_vars[name])
    whole = Variable.from_model(name, first.shape, dims, model.coords)
    batch = slice(len(whole.shape) - rv.owner.op.ndim_supp)
    rows = Variable(name, whole.shape[batch], whole.dims[batch], whole.coords[batch])
    mask = (first != second).reshape(prod(rows.shape), -1)
    return Gaps(rows, mask, name + MISSING)


@dataclass(frozen=True, eq=False)
class PseudoPrior:
    """A normal density q for the missing values of each row (Carlin and Chib 1995).

    Let q be their prior and divide the row's term by q, and the posterior is unchanged. Dropping
    that quotient then leaves the row out, whatever q is, since q integrates to one. So it serves as
    the likelihood of what was observed of the row. The closer q is to the missing values'
    posterior, the less the importance ratios scatter.

    The arrays have an entry for each of the ``rows`` that have a gap. They are padded to ``width``,
    which is the most gaps in any row.

    Attributes
    ----------
    gaps : Gaps
    coordinates : slice
        The place of the missing values in a point of the posterior.
    places : array of shape (rows, width)
        The indices of each row's gaps among the missing values. The padding repeats the first.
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
        """Return the q that has the moments of posterior draws of shape (draws, size)."""
        coordinates = posterior.named_layout.slices[gaps.missing]
        counts = gaps.mask.sum(axis=1)[gaps.mask.any(axis=1)]
        width = counts.max()
        used = np.arange(width) < counts[:, None]  # False in the padding
        used_pairs = used[:, :, None] & used[:, None]
        row_starts = counts.cumsum() - counts
        places = row_starts[:, None] + np.where(used, np.arange(width), 0)

        values = points[:, coordinates][:, places]  # (draws, rows, width)
        mean = values.mean(axis=0)
        offsets = values - mean
        covariance = np.einsum("sri,srj->rij", offsets, offsets) / len(points)
        identity = np.eye(width)
        padded = np.where(used_pairs, covariance * (1 + RIDGE * identity), identity)
        factor = np.linalg.cholesky(padded)
        log_height = -np.log(np.diagonal(factor, 0, 1, 2)).sum(axis=1) - counts * LOG_2PI / 2
        whitening = np.linalg.inv(factor) * used_pairs
        return cls(gaps, coordinates, places, mean, factor * used_pairs, whitening, log_height)

    def log_density(self, missing: Any) -> Any:
        """Return log q of every row, as a graph of the vector of missing values.

        The result has shape (all rows,), and is zero for a row with no gap.
        """
        z = (self.whitening * (missing[self.places] - self.mean)[:, None, :]).sum(axis=-1)
        # The rows with no gap all index the zero at the end.
        log_q = pt.concatenate([self.log_height - (z**2).sum(axis=-1) / 2, np.zeros(1)])
        has_gap = self.gaps.mask.any(axis=1)
        return log_q[np.where(has_gap, has_gap.cumsum() - 1, len(self.places))]

    def at(self, points: Array) -> Array:
        """Return log q of every row at points of shape (points, size), as (points, all rows)."""
        offsets = points[:, self.coordinates][:, self.places] - self.mean
        z = np.einsum("rij,srj->sri", self.whitening, offsets)
        log_q = np.zeros((len(points), len(self.gaps.mask)))
        log_q[:, self.gaps.mask.any(axis=1)] = self.log_height - np.sum(z**2, axis=-1) / 2
        return log_q

    def with_missing_redrawn(self, points: Array, rng: np.random.Generator) -> Array:
        """Return a copy of points of shape (points, size), with missing values drawn from q."""
        z = rng.standard_normal((len(points), *self.mean.shape))
        values = self.mean + np.einsum("rij,srj->sri", self.factor, z)
        used = np.diagonal(self.factor, 0, 1, 2) > 0
        points = points.copy()
        points[:, self.coordinates] = values[:, used]
        return points
