"""Shortcuts for a dense regression, whose work is nearly all in products with its data matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from pymc_normality._budget import check_clock
from pymc_normality._core.density import Along, Array
from pymc_normality._core.normal import BLAS_SPEED
from pymc_normality._progress import tick
from pymc_normality._tape import linalg, shapes
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density, joined
from pymc_normality._tape.tape import (
    MATRIX_REUSE,
    MEMORY_ELEMENTS,
    Replay,
    Slot,
    Step,
    Tape,
)

PROBES = 4
STEP = 1e-4  # in conditional standard deviations
LARGE_MATRIX = 2**18  # elements
ROWS = 512  # of the weighted matrix at a time


@dataclass(frozen=True, eq=False)
class _Product:
    """A step that multiplies a vector by a fixed matrix."""

    matrix: Array
    vector: Slot
    result: Slot

    @classmethod
    def of(cls, step: Step) -> "_Product | None":
        if step.function is not linalg._matmul:
            return None
        a, b = step.args
        fixed, vector = (b.mT, a) if isinstance(b, np.ndarray) else (a, b)
        if isinstance(fixed, Slot) or fixed.size != step.result.size * vector.size:
            return None
        return cls(fixed.reshape(step.result.size, vector.size), vector, step.result)


def _gram(matrix: Array, weights: Array) -> Array:
    """X'WX by symmetric products, which take half the time, and without a copy of X."""
    total = np.zeros((matrix.shape[1],) * 2, order="F")
    for sign in (1.0, -1.0):
        used = np.flatnonzero(sign * weights > 0)
        for start in range(0, used.size, ROWS):
            part = matrix[at := used[start : start + ROWS]]
            check_clock(len(part) * total.size / 2 / BLAS_SPEED)
            part *= np.sqrt(sign * weights[at])[:, None]
            total = blas.dsyrk(sign, part.T, 1.0, total, overwrite_c=True)
    return total + np.triu(total, 1).T


def _changes(function: Callable[[Array], list[Array]], point: Array, moves: Array) -> list[Array]:
    """Central differences of each output, with a row for each move."""
    outputs = function(point + np.vstack([moves, -moves]))
    return [np.subtract(*x.reshape(2, len(moves), -1)) / 2 for x in outputs]


def _ratio(change: Array, cause: Array) -> Array:
    return np.sum(change * cause, axis=0) / np.maximum(np.sum(cause**2, axis=0), 1e-300)


def _block(
    probed: Callable[[Array], list[Array]], matrix: Array, own: Array, point: Array
) -> Array:
    """The negative Hessian in the coefficients. The first round only finds the right steps."""
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, own.size))  # fixed, not drawn
    moves = np.zeros((PROBES, point.size))
    moves[:, own] = STEP * signs / np.where(norms > 0, norms, 1) / np.sqrt(own.size)
    predictors, residuals, _ = _changes(probed, point, moves)
    moves /= np.sqrt(np.abs(_ratio(residuals, predictors)).mean())
    predictors, residuals, gradients = _changes(probed, point, moves)
    block = _gram(matrix, -_ratio(residuals, predictors))
    block[np.diag_indices(own.size)] -= _ratio(
        gradients[:, own] - residuals @ matrix, moves[:, own]
    )
    return block


def regression_hessian(recorded: BatchFunction, point: Array) -> Array | None:
    """The negative Hessian as X'WX, from the tape of a density and its gradient, if it has an X.

    The tape shows the largest data matrix, its coefficients, and the residuals that the gradient
    sends back through it. A few probes then give W and the priors' curvature. That is right if rows
    are independent and the coefficients' priors too, which the caller must check.
    """
    if (tape := recorded.tape) is None:
        return None
    products = [x for step in tape.leading_to(recorded.outputs[1:]) if (x := _Product.of(step))]
    largest = max((x.matrix.size for x in products), default=0)
    if len(products := [x for x in products if x.matrix.size == largest]) != 2:
        return None
    forth, back = products
    # The coefficients must be coordinates themselves, and then they show which.
    numbers = Replay(tape, [forth.vector])(np.arange(1.0, point.size + 1)[None])[0].ravel()
    own = np.flatnonzero(np.isin(np.arange(1, point.size + 1), numbers))
    if not (
        np.array_equal(numbers, own + 1)
        and 2 * own.size > point.size
        and back.vector.size == forth.result.size
    ):
        return None
    replay = Replay(tape, [forth.result, back.vector, *recorded.outputs[1:]])

    def probed(points: Array) -> list[Array]:
        predictors, residuals, *gradient = replay(points)
        return [predictors, residuals, joined(gradient)]

    hessian = np.empty((point.size, point.size))
    hessian[np.ix_(own, own)] = _block(probed, forth.matrix, own, point)
    if (others := np.setdiff1d(np.arange(point.size), own)).size:
        axes, steps = others[:, None] == np.arange(point.size), np.full((others.size, 1), STEP)
        for _ in range(2):
            columns = -_changes(lambda x: [joined(recorded(x)[1:])], point, steps * axes)[0] / steps
            steps = STEP / np.sqrt(np.abs(columns[axes]))[:, None]
        hessian[others], hessian[:, others] = columns, columns.T
    return hessian if np.isfinite(hessian).all() else None


def _is_coordinates(tape: Tape, x: Slot) -> bool:
    function, args = tape.origin(x)
    moves = function in (shapes._reshape, np.ndarray.__getitem__)
    return x is tape.points or (moves and _is_coordinates(tape, args[0]))


def along_lines(recorded: BatchFunction) -> Along | None:
    """A log density along lines, with one product for each line and not for each point on it."""
    if (tape := recorded.tape) is None or recorded.cost < LARGE_MATRIX / 16:
        return None
    products = [
        x.result
        for step in tape.leading_to(recorded.outputs)
        if (x := _Product.of(step))
        and x.matrix.size >= LARGE_MATRIX
        and _is_coordinates(tape, x.vector)
    ]
    if not products:
        return None
    linear, whole = Replay(tape, products), Replay(tape, recorded.outputs)
    if recorded.cost < whole.cost - linear.cost:  # equal rows have been merged
        return None
    count = int(np.clip(MEMORY_ELEMENTS // 4 // max(x.size for x in products), 1, MATRIX_REUSE))

    def along(centre: Array, directions: Array, distances: Array) -> Array:
        origins, logp = linear(centre[None]), np.empty((len(directions), distances.size))
        for start in range(0, len(directions), count):
            tick()
            slopes = linear(part := directions[start : start + count])
            for i, t in enumerate(distances):
                lines = zip(products, origins, slopes, strict=True)
                known = {x.index: origin + t * slope for x, origin, slope in lines}
                logp[start : start + count, i] = whole(centre + t * part, known)[0]
        return finite_or_zero_density(logp)

    return along
