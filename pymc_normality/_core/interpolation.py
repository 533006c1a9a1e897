"""Cubic interpolation: monotone, as PCHIP (Fritsch and Butland 1984), or by Lagrange's weights.

SciPy has these in ``scipy.interpolate``, which takes a third as long to import as a small
diagnosis.
"""

import numpy as np

from pymc_normality._core.density import Array


def _end_slopes(widths: Array, secants: Array) -> Array:
    """Return the slope at the first knot: that of a parabola, cut so that it does not overshoot."""
    first, second = secants[:, 0], secants[:, 1]
    parabola = first + (first - second) * widths[0] / (widths[0] + widths[1])
    return np.clip(parabola, np.minimum(3 * first, 0), np.maximum(3 * first, 0))


def _knot_slopes(widths: Array, secants: Array) -> Array:
    """Return the slopes ``(curves, knots)``: harmonic means of the secants, or zero at a turn."""
    before, after = secants[:, :-1], secants[:, 1:]
    share = (widths[:-1] + 2 * widths[1:]) / (3 * (widths[:-1] + widths[1:]))
    with np.errstate(all="ignore"):
        inner = np.where(before * after > 0, 1 / (share / before + (1 - share) / after), 0.0)
    last = _end_slopes(widths[::-1], secants[:, ::-1])
    return np.column_stack([_end_slopes(widths, secants), inner, last])


def monotone_cubic(knots: Array, values: Array, places: Array) -> tuple[Array, Array]:
    """Interpolate curves by cubics that are monotone between each knot and the next.

    Parameters
    ----------
    knots : array of shape (knots,)
        Three or more, in increasing order.
    values : array of shape (curves, knots)
    places : array of shape (places,)

    Returns
    -------
    values, slopes : arrays of shape (curves, places)
    """
    widths = np.diff(knots)
    secants = np.diff(values) / widths
    slopes = _knot_slopes(widths, secants)
    left, right = slopes[:, :-1], slopes[:, 1:]
    piece = np.clip(knots.searchsorted(places, side="right") - 1, 0, widths.size - 1)
    linear = left[:, piece]
    quadratic = ((3 * secants - 2 * left - right) / widths)[:, piece]
    cubic = ((left + right - 2 * secants) / widths**2)[:, piece]
    x = places - knots[piece]
    return (
        values[:, piece] + x * (linear + x * (quadratic + x * cubic)),
        linear + x * (2 * quadratic + 3 * x * cubic),
    )


def cubic_weights(knots: Array, places: Array) -> Array:
    """Return Lagrange's weights (places, knots) for the cubic through the four nearest knots.

    There must be four or more ``knots``, in increasing order.
    """
    first = np.clip(knots.searchsorted(places) - 2, 0, knots.size - 4)
    rows = np.arange(places.size)
    nearest = [knots[first + i] for i in range(4)]
    weights = np.zeros((places.size, knots.size))
    for i, knot in enumerate(nearest):
        a, b, c = ((places - other) / (knot - other) for other in nearest if other is not knot)
        weights[rows, first + i] = a * b * c
    return weights
