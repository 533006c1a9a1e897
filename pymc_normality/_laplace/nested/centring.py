"""How normal effects should be centred, from their inner normals over the outer parameters' range.

Write an effect as mean + scale * z. Given the outer parameters, z is near a normal with precision
1 + P. P is the *added precision*, which comes from the data and is proportional to the scale
squared. NUTS is slow in a parameterisation whose conditional spreads are far narrower than its
marginal ones (Papaspiliopoulos, Roberts and Sköld 2007). That is so for z (non-centred) when P is
large, and for the effect itself (centred) when P is small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.factors.iterative import IterativeElimination
from pymc_normality._laplace.nested.log_determinant import probes
from pymc_normality._laplace.nested.marginal import NEAR, InnerSolver

CORE_PROBES = 96  # the variances are exact unless the core is larger than this
ITERATIVE_CORE_PROBES = 3  # such a core is nearly diagonal, and expensive to solve with
# Bounds on P, beyond which one parameterisation is perfect anyway.
MIN_ADDED_PRECISION = 1e-4
MAX_ADDED_PRECISION = 1e8
BAD_EFFECT_QUANTILE = 0.9  # the step of NUTS is taken to be set by the worst effect in ten
MIN_SLOPE = 0.01  # a slope that moves every effect by fewer standard deviations is dropped
POINTS_PER_TERM = 4  # below which ``PartialCentring`` leaves out its products of two parameters


def conditional_moments(
    solver: InnerSolver, outer: Array, standardised: Callable[[Array], Array], mixed: bool = False
) -> tuple[Array, Array, Array]:
    """The mean and the added precision of every z, given each value of the outer parameters.

    Parameters
    ----------
    outer : array of shape (points, outer)
    standardised : callable
        Maps points of the model, ``(batch, size)``, to their z, ``(batch, z)``.
    mixed : bool
        Whether each z is a mixture of many effects, so that each needs a direction to itself.

    Returns
    -------
    outer : array of shape (solved, outer)
        The points at which the inner problem could be solved.
    means, added : arrays of shape (solved, z)
    """
    hierarchy = solver.hierarchy
    is_iterative = isinstance(hierarchy.plan, IterativeElimination)
    core_probes = ITERATIVE_CORE_PROBES if is_iterative else CORE_PROBES
    directions = np.eye(hierarchy.inner.size) if mixed else probes(hierarchy, core_probes)
    parts = []
    for part in solver.chunks(len(outer), 2 * len(directions)):
        solution = solver.solve(outer[part], NEAR)
        whitened = np.broadcast_to(directions, (len(solution.fixed), *directions.shape))
        moves = solution.factors.unwhiten(whitened)
        # For each outer point, the mode comes first, and then a move in each direction.
        effects = solution.mode[:, None] + np.concatenate([0 * moves[:, :1], moves], axis=1)
        points = hierarchy.in_model(solution.fixed[:, None], effects)
        z = standardised(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
        variances = np.sum((z[:, 1:] - z[:, :1]) ** 2, axis=1)
        added = np.clip(1 / variances - 1, MIN_ADDED_PRECISION, MAX_ADDED_PRECISION)
        usable = solution.converged & np.isfinite(added + z[:, 0]).all(axis=1)
        parts.append((solution.fixed[usable], z[usable, 0], added[usable]))
    solved, means, precisions = map(np.concatenate, zip(*parts, strict=True))
    return solved, means, precisions


def covariance_root(solver: InnerSolver, standardised: Callable[[Array], Array]) -> Array:
    """A matrix R, ``(effects, z)``, such that RᵀR is the conditional covariance of z at the mode.

    ``standardised`` is as for ``conditional_moments``.
    """
    hierarchy = solver.hierarchy
    solution = solver.solve(solver.warm_start.outer[None], NEAR)
    moves = solution.factors.unwhiten(np.eye(hierarchy.inner.size)[None])[0]
    effects = np.vstack([solution.mode, solution.mode + moves])
    z = standardised(hierarchy.in_model(solution.fixed, effects))
    return z[1:] - z[0]


def _narrowing(means: Array, variances: Array) -> float:
    """An effect's marginal variance over its least conditional one, for one of the worse effects.

    That ratio sets the step of NUTS. The conditional moments have the shape ``(draws, effects)``.
    """
    marginal_variances = means.var(axis=0) + variances.mean(axis=0)
    return float(np.quantile(marginal_variances / variances.min(axis=0), BAD_EFFECT_QUANTILE))


def _cost(scale_narrowing: float, effect_narrowing: float) -> float:
    """The cost of NUTS, from marginal over conditional variance in the log scale and an effect.

    It is the iterations that the scale takes to mix, times the steps in each, which the narrowest
    direction sets. Each is taken as the root of such a ratio.
    """
    return float(np.sqrt(max(scale_narrowing, 1.0) * max(scale_narrowing, effect_narrowing)))


def costs(means: Array, added: Array) -> tuple[float, float]:
    """Roughly the gradients that NUTS needs for each effective draw: centred, and non-centred.

    A perfect parameterisation needs one. The arguments are as ``conditional_moments`` gives them
    for draws of the outer parameters and one set of effects, of shape ``(draws, effects)``.
    """
    log_scale = np.log(added).mean(axis=1) / 2
    log_scale_variance = log_scale.var()
    variances = 1 / (1 + added)
    # Given the effects, the log scale has a precision of 2 from each centred effect, and of P z²
    # from each non-centred one.
    centred_precision = 2.0 * added.shape[1]
    non_centred_precision = float(np.sum(added * (means**2 + variances), axis=1).mean())
    centred = _cost(
        log_scale_variance * centred_precision,
        _narrowing(np.sqrt(added) * means, added * variances),
    )
    non_centred = _cost(log_scale_variance * non_centred_precision, _narrowing(means, variances))
    return centred, non_centred


def _regression(design: Array, values: Array) -> Array:
    """Least-squares coefficients, ``(terms, effects)``, with the negligible slopes set to zero.

    ``design`` has the shape ``(points, terms)``, and its first column is the intercept.
    """
    coefficients = np.linalg.lstsq(design, values, rcond=1e-8)[0]
    slopes = coefficients[1:]
    slopes[np.abs(slopes).max(axis=1) < MIN_SLOPE] = 0
    return coefficients


@dataclass(frozen=True, eq=False)
class PartialCentring:
    """Regressions that predict the conditional normal of each z from the outer parameters.

    At any scale, z has about the mean ``b √P / (1 + P)`` and the variance ``1 / (1 + P)``, where b
    is the data's residual in units of their noise. log P is linear in the standardised outer
    parameters. So is b, but because of those units it also has products of a location and a scale.

    Attributes
    ----------
    centre, sd : arrays of shape (outer,)
        What standardises the outer parameters.
    pairs : integer array of shape (pairs, 2)
        The location and the scale in each product.
    log_added : array of shape (1 + outer, effects)
        The coefficients of log P, with the intercepts first.
    residual : array of shape (1 + outer + pairs, effects)
        The coefficients of b.
    """

    centre: Array
    sd: Array
    pairs: Array
    log_added: Array
    residual: Array

    @classmethod
    def fit(cls, outer: Array, scales: Array, means: Array, added: Array) -> "PartialCentring":
        """Fit the regressions to what ``conditional_moments`` gives.

        ``scales``, of shape ``(outer,)``, marks the outer parameters that are logs or logits.
        """
        centre = outer.mean(axis=0)
        sd = outer.std(axis=0)
        pairs = np.argwhere(np.outer(~scales, scales))
        if len(outer) <= POINTS_PER_TERM * (len(pairs) + sd.size):
            pairs = pairs[:0]
        x = (outer - centre) / sd
        design = np.column_stack([np.ones(len(outer)), x, x[:, pairs].prod(axis=2)])
        linear_design = design[:, : 1 + sd.size]
        log_added = _regression(linear_design, np.log(added))
        fitted_added = np.exp(linear_design @ log_added)
        residual = _regression(design, means * (1 + fitted_added) / np.sqrt(fitted_added))
        return cls(centre, sd, pairs, log_added, residual)

    @property
    def weights(self) -> Array:
        """How far each effect is centred at the middle of the posterior: P / (1 + P)."""
        return 1 / (1 + np.exp(-self.log_added[0]))
