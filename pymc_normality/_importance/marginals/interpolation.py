"""Read a table of quantiles between and beyond its columns, whose normal scores are evenly spaced.

The curve is a Möbius function of exp(kz), for the score z, which four columns determine. That
family has the quantiles of a normal under the identity, log and logit transforms, with any bounds.
So it is exact for those, and for any other ascending columns it is monotone and stays between them.
"""

import numpy as np

from pymc_normality._core.density import Array

LARGEST_VALUE = 1e290  # an infinite knot may have been clipped to 1e300
MIN_RATE = 1e-8  # in place of k = 0, at which the formula is 0/0; its square is lost in rounding
# Beyond the table, two curves are drawn through columns so many apart. If they agree to within this
# share, the quantiles are of the exact family. Rounding stays far below it, and noise far above.
STRIDES = (4, 8)
AGREEMENT = 1e-5


def _on_curve(columns: Array, offsets: Array | float) -> Array:
    """The curves through values ``(4, rows)`` at -1, 0, 1 and 2, evaluated at ``offsets``."""
    a, b, c, d = columns
    # A Möbius function keeps cross-ratios, and that of the four exponentials is 4 cosh²(k/2).
    cosh = np.sqrt(np.maximum((c - a) / (b - a) * (d - b) / (d - c) / 4, 1))
    rate = np.maximum(np.arccosh(cosh), MIN_RATE)
    toward_c = 2 * cosh * (b - a) * np.sinh(rate * offsets)
    toward_b = (c - a) * np.sinh(rate * (1 - offsets))
    return b + (c - b) * (toward_c / (toward_b + toward_c))


@np.errstate(all="ignore")
def interpolate(table: Array, positions: Array | float) -> Array:
    """Each row of an ascending ``table`` ``(rows, columns)`` at a fractional column.

    ``positions`` is one number or has the shape ``(rows,)``, as the result does. That is NaN
    outside the table, beside a value that is not finite, and between two atoms.
    """
    rows = np.arange(len(table))
    last = table.shape[1] - 1
    positions = np.broadcast_to(positions, rows.shape)
    left = np.clip(np.nan_to_num(positions), 0, last - 1).astype(int)
    below = table[rows, left]
    above = table[rows, left + 1]

    centre = np.clip(left, 1, last - 2)
    columns = np.array([table[rows, centre + step] for step in (-1, 0, 1, 2)])
    curved = _on_curve(columns, positions - centre)
    straight = below + (above - below) * (positions - left)
    values = np.where(np.isfinite(curved), np.clip(curved, below, above), straight)

    is_between_atoms = (np.diff(columns, axis=0) == 0).any(axis=0) & (below < above)
    is_finite = np.maximum(np.abs(below), np.abs(above)) < LARGEST_VALUE
    is_inside = (positions >= 0) & (positions <= last)
    return np.where(is_inside & is_finite & ~is_between_atoms, values, np.nan)


@np.errstate(all="ignore")
def extrapolate(table: Array, position: float) -> Array:
    """Each row of a ``table`` ``(rows, columns)`` at a ``position`` outside it; shape ``(rows,)``.

    It is NaN unless the row is of the family for which the curve is exact.
    """
    if position > 0:  # the curve is the same from either end
        table = table[:, ::-1]
        position = table.shape[1] - 1 - position
    near, far = (_on_curve(table[:, : 4 * x : x].T, position / x - 1) for x in STRIDES)
    scale = np.minimum(np.abs(far), np.abs(far - table[:, 0]))
    return np.where(np.abs(near - far) <= AGREEMENT * scale, far, np.nan)
