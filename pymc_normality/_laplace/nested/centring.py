"""How normal effects should be centred, from their inner normals over the outer parameters' range.

Write an effect as mean + scale * z. Given the outer parameters, z is near a normal with precision
1 + P, where P is what the data add, and is proportional to the scale squared. NUTS is slow in a
form whose conditional spreads are far narrower than its marginal ones (Papaspiliopoulos, Roberts
and Sköld 2007), which is so for z when P is large, and for the effect when P is small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.log_determinant import probes
from pymc_normality._laplace.nested.marginal import NEAR, InnerSolver

CORE_PROBES = 96  # the variances are exact unless the core is larger than this
LEAST, MOST = 1e-4, 1e8  # bounds on P, beyond which one form is perfect anyway
FAINT = 0.01  # a slope that moves an effect by less than this many standard deviations is dropped


def conditional_moments(
    solver: InnerSolver, outer: Array, standardised: Callable[[Array], Array], mixed: bool = False
) -> tuple[Array, Array, Array]:
    """The outer points that could be solved, and at each the mean and the P of every z.

    If each z is ``mixed`` of many effects, those cannot be probed together.
    """
    hierarchy, found = solver.hierarchy, []
    directions = np.eye(hierarchy.inner.size) if mixed else probes(hierarchy, CORE_PROBES)
    for part in solver.chunks(len(outer), 2 * len(directions)):
        at = solver.solve(outer[part], NEAR)
        moves = at.factors.unwhiten(np.broadcast_to(directions, (len(at.fixed), *directions.shape)))
        effects = at.mode[:, None] + np.concatenate([0 * moves[:, :1], moves], axis=1)
        points = hierarchy.in_model(at.fixed[:, None], effects)
        z = standardised(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
        added = np.clip(1 / np.sum((z[:, 1:] - z[:, :1]) ** 2, axis=1) - 1, LEAST, MOST)
        good = at.converged & np.isfinite(added + z[:, 0]).all(axis=1)
        found.append((at.fixed[good], z[good, 0], added[good]))
    solved, means, precisions = map(np.concatenate, zip(*found, strict=True))
    return solved, means, precisions


def covariance_root(solver: InnerSolver, standardised: Callable[[Array], Array]) -> Array:
    """Rows whose Gram matrix is the conditional covariance of z at the mode."""
    hierarchy, at = solver.hierarchy, solver.solve(solver.warm_start.outer[None], NEAR)
    moves = at.factors.unwhiten(np.eye(hierarchy.inner.size)[None])[0]
    z = standardised(hierarchy.in_model(at.fixed, np.vstack([at.mode, at.mode + moves])))
    return z[1:] - z[0]


def _narrowing(means: Array, variances: Array) -> float:
    """Marginal over least conditional variance, which sets the step: of a bad effect in ten."""
    return float(
        np.quantile((means.var(axis=0) + variances.mean(axis=0)) / variances.min(axis=0), 0.9)
    )


def costs(means: Array, added: Array) -> tuple[float, float]:
    """Roughly the gradients that NUTS needs for each effective draw: centred, and non-centred.

    A perfect form has one. Rows are draws of the outer parameters, and columns one set of effects.
    """
    log_scale = np.log(added).mean(axis=1) / 2
    spread, variances = log_scale.var(), 1 / (1 + added)
    # The precision of the log scale is 2 for each centred effect, and P z² for each other.
    pinned = 2.0 * added.shape[1], float(np.sum(added * (means**2 + variances), axis=1).mean())
    narrowing = _narrowing(np.sqrt(added) * means, added * variances), _narrowing(means, variances)
    centred, standard = (
        np.sqrt(max(spread * x, 1.0) * max(spread * x, y))
        for x, y in zip(pinned, narrowing, strict=True)
    )
    return float(centred), float(standard)


@dataclass(frozen=True, eq=False)
class PartialCentring:
    """z has about the mean ``b √P / (1 + P)`` and the variance ``1 / (1 + P)``, at any scale.

    log P is linear in the outer parameters' standardised distances from ``centre``. So is b, but
    for the ``pairs`` of a location and a scale, whose products it also has: a residual is measured
    in units of the noise. Each has a row of constants, and then one for each term.
    """

    centre: Array
    sd: Array
    pairs: Array
    log_added: Array
    residual: Array

    @classmethod
    def fit(cls, outer: Array, scales: Array, means: Array, added: Array) -> "PartialCentring":
        """``scales`` marks the outer parameters that are logs or logits."""
        centre, sd = outer.mean(axis=0), outer.std(axis=0)
        pairs = np.argwhere(np.outer(~scales, scales))
        pairs = pairs[: len(pairs) * (4 * (len(pairs) + sd.size) < len(outer))]
        x = (outer - centre) / sd
        design = np.column_stack([np.ones(len(outer)), x, x[:, pairs].prod(axis=2)])

        def regression(design: Array, values: Array) -> Array:
            found = np.linalg.lstsq(design, values, rcond=1e-8)[0]
            found[1:][np.abs(found[1:]).max(axis=1) < FAINT] = 0
            return found

        logs = regression(design[:, : 1 + sd.size], np.log(added))
        fitted = np.exp(design[:, : 1 + sd.size] @ logs)
        return cls(
            centre, sd, pairs, logs, regression(design, means * (1 + fitted) / np.sqrt(fitted))
        )

    @property
    def weights(self) -> Array:
        """How far each effect is centred at the middle of the posterior, from 0 to 1."""
        return 1 / (1 + np.exp(-self.log_added[0]))
