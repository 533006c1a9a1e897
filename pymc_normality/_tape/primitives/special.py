"""The sigmoid, the softplus and the other special functions.

A function of ``scipy.special`` needs no entry if the defaults suit it: it then costs
``SPECIAL_COST``, and its slope is a central difference.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_normality._core.density import Array
from pymc_normality._tape.derivatives import zero_slope
from pymc_normality._tape.primitives import facts
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.table import (
    SPECIAL_COST,
    TRANSCENDENTAL_COST,
    Primitive,
    register,
)
from pymc_normality._tape.tape import Slot, Tape

# The sigmoid and the softplus


def decay(x: Array) -> Array:
    """Return exp(-|x|), which the softplus and the sigmoid of both x and -x can share."""
    y = np.asarray(np.copysign(x, -1.0))
    return np.exp(y, out=y)


def softplus(x: Array, small: Array | None = None) -> Array:
    """Return log(1 + exp(x)). ``small`` is ``decay(x)``, if that is at hand."""
    # A logarithm with its rounding put back is twice as fast as log1p, and four times logaddexp.
    small = decay(x) if small is None else small
    y = np.asarray(small + 1.0)
    lost = small - (y - 1.0)
    np.log(y, out=y)
    y += lost
    return y + np.maximum(x, 0.0)


def sigmoid(x: Array, small: Array | None = None) -> Array:
    """Return 1 / (1 + exp(-x)). ``small`` is ``decay(x)``, if that is at hand."""
    small = decay(x) if small is None else small
    return 1.0 / (1.0 + np.maximum(small, x < 0) / np.maximum(small, x > 0))


def _are_signs(tape: Tape, x: Any) -> bool:
    """Whether every element of a value is 1 or -1, as are those of a choice between the two."""
    function, args = tape.origin(x)
    if function is np.where:
        return all(_are_signs(tape, branch) for branch in args[1:])
    return not isinstance(x, Slot) and bool((np.abs(x) == 1).all())


def _without_signs(tape: Tape, x: Any) -> Any:
    """Return the earliest value on the tape that differs from x only in its signs."""
    function, args = tape.origin(x)
    flips_signs = function is np.negative or (function is np.multiply and _are_signs(tape, args[0]))
    if flips_signs and args[-1].shape == x.shape:
        return _without_signs(tape, args[-1])
    return x


def _record_with_decay(function: Callable[..., Array], tape: Tape, x: Any) -> Any:
    return tape.call(function, x, tape.call(decay, _without_signs(tape, x)))


def _sigmoid_slope(small: Array) -> Array:
    return small / np.square(1 + small)


def _facts_of_softplus(x: Facts, *small: Facts) -> Facts:
    return Facts(x.varies, facts.increasing_convex(x), facts.positive_if_finite(x))


def facts_of_sigmoid(x: Facts, *small: Facts) -> Facts:
    """Return the facts of a sigmoid, whose logarithm is increasing and concave."""
    return Facts(x.varies, facts.UNKNOWN, facts.positive_if_finite(x), facts.increasing_concave(x))


# The slopes of the sigmoid and the softplus in x are whole, so the decay must add nothing to them.
register(Primitive(decay, elementwise=True, cost=TRANSCENDENTAL_COST, slope=zero_slope))
register(
    Primitive(
        softplus,
        scalar_ops=("Softplus",),
        elementwise=True,
        cost=TRANSCENDENTAL_COST,
        slope=lambda tape, args, out, i: tape.call(sigmoid, *args),
        concavity=_facts_of_softplus,
        record=partial(_record_with_decay, softplus),
        shared_by_branches=True,
    )
)
register(
    Primitive(
        sigmoid,
        scalar_ops=("Sigmoid",),
        elementwise=True,
        slope=lambda tape, args, out, i: tape.call(_sigmoid_slope, args[1]),
        concavity=facts_of_sigmoid,
        record=partial(_record_with_decay, sigmoid),
    )
)

# Logarithms, and the trigamma function


def _log1mexp(x: Array) -> Array:
    """Return log(1 - exp(x)), by the form that is accurate on each side of -log 2."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _xlogx(x: Array) -> Array:
    return special.xlogy(x, x)


def _trigamma(x: Array) -> Array:
    return special.polygamma(1, x)


register(Primitive(_log1mexp, scalar_ops=("Log1mexp",), elementwise=True))
register(Primitive(_xlogx, scalar_ops=("XlogX",), elementwise=True))
register(Primitive(special.xlogy, scalar_ops=("XlogY0",), elementwise=True))
register(Primitive(_trigamma, scalar_ops=("TriGamma",), elementwise=True, cost=SPECIAL_COST))

# The incomplete gamma and beta functions, whose costs were measured


def _shape_scale(shape: Any) -> Any:
    """Return the graph of the distance in a shape parameter over which such a function changes."""
    return pt.minimum(shape, pt.sqrt(shape))


register(Primitive(special.gammainc, scalar_ops=("GammaInc",), cost=150, series=(1, _shape_scale)))
register(
    Primitive(special.gammaincc, scalar_ops=("GammaIncC",), cost=150, series=(1, _shape_scale))
)
register(Primitive(special.betainc, scalar_ops=("BetaInc",), cost=250, series=(2, _shape_scale)))

# The hypergeometric function

INTEGER_BAND = 3e-4  # the distance of c - a - b from an integer within which SciPy is not trusted


def hyp2f1(a: Array, b: Array, c: Array, z: Array) -> Array:
    """Return SciPy's 2F1, without the wrong values that far draws would take for a higher mode.

    Near z = 1 SciPy can be wrong by any factor if c - a - b is almost an integer, so there this
    interpolates in c. Within rounding of z = 1 nothing can be said, and the result is NaN.
    """
    # SciPy recurses on the parameters, so those of an absurd draw would overflow the stack.
    usable = (np.abs(a) + np.abs(b) + np.abs(c) < 1e4) & np.isfinite(z)
    usable &= (np.abs(1 - z) > 1e-12) | (z == 1)
    a, b, c, z = (np.where(usable, x, 0.5) for x in (a, b, c, z))
    offset = c - a - b - np.rint(c - a - b)
    unstable = (z > 0.999) & (z < 1) & (np.abs(offset) < INTEGER_BAND) & (c > 100 * INTEGER_BAND)
    result = np.where(usable, special.hyp2f1(a, b, c, np.where(unstable, 0, z)), np.nan)
    if unstable.any():
        a, b, c, z, offset = (x[unstable] for x in (a, b, c, z, offset))
        low = special.hyp2f1(a, b, c - offset - INTEGER_BAND, z)
        high = special.hyp2f1(a, b, c - offset + INTEGER_BAND, z)
        result[unstable] = (low + high) / 2 + (high - low) * offset / (2 * INTEGER_BAND)
    return result


register(
    Primitive(
        hyp2f1,
        scalar_ops=("Hyp2F1",),
        elementwise=True,
        cost=500,
        series=(3, lambda parameter: pt.clip(pt.abs(parameter), 0.05, 1.0)),
    )
)
