"""What can be proved of the sign and the curvature of a value, and how such facts combine.

These are the composition rules of disciplined convex programming (Grant, Boyd and Ye 2006), for a
value and for its logarithm. They hold in exact arithmetic.

Both kinds of fact are sets of possibilities, held as bits. So ``a | b`` is what is known of an
element that may come from either of two arrays, and ``a & b`` joins two facts about one array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.tape import Step

# The ways in which a value may curve: neither if it is affine, and both if nothing is known.
AFFINE = 0
CONVEX = 1
CONCAVE = 2
UNKNOWN = CONVEX | CONCAVE

# The signs that it may have. NONFINITE includes NaN, and comes with all the others.
NEGATIVE = 1
ZERO = 2
POSITIVE = 4
NONFINITE = 8
REAL = NEGATIVE | ZERO | POSITIVE
ANY_SIGN = REAL | NONFINITE


@dataclass(frozen=True)
class Facts:
    """What holds for every element of an array, as a function of the chosen coordinates.

    Attributes
    ----------
    varies : bool
        Whether it may depend on those coordinates.
    curvature : int
        ``AFFINE``, ``CONVEX``, ``CONCAVE`` or ``UNKNOWN``.
    signs : int
        The signs that it may have. A boolean is ``ZERO`` or ``POSITIVE``.
    log_curvature : int
        The curvature of its logarithm, which is known of positive values only.
    """

    varies: bool
    curvature: int = UNKNOWN
    signs: int = ANY_SIGN
    log_curvature: int = UNKNOWN

    def completed(self) -> "Facts":
        """Return these facts with what each implies of the others."""
        if not self.varies:
            return Facts(False, AFFINE, self.signs, AFFINE if self.signs == POSITIVE else UNKNOWN)
        if self.signs != POSITIVE:
            return Facts(True, self.curvature, self.signs)
        # A log-convex value is convex, and a positive concave one is log-concave.
        curvature = self.curvature if self.log_curvature & CONCAVE else self.curvature & CONVEX
        return Facts(True, curvature, POSITIVE, self.log_curvature & (self.curvature | CONCAVE))


def of_fixed(x: Any) -> Facts:
    """Return the facts of an argument that is the same at all points. It need not be an array."""
    if isinstance(x, float):
        x = np.asarray(x)
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "biuf":
        return Facts(False, AFFINE)
    if x.size > 1:
        low = float(x.min())
        high = float(x.max())
    else:
        low = high = float(x.item() if x.size else 0)
    if not -np.inf < low <= high < np.inf:
        return Facts(False, AFFINE)
    signs = 0
    if low < 0:
        signs |= NEGATIVE
    if low <= 0 <= high and not x.all():
        signs |= ZERO
    if high > 0:
        signs |= POSITIVE
    return Facts(False, signs=signs)


def _swap_bits(bits: int, first: int, second: int) -> int:
    swapped = bits & ~(first | second)
    if bits & first:
        swapped |= second
    if bits & second:
        swapped |= first
    return swapped


def opposite(curvature: int) -> int:
    """Return the curvature of the negative of a value."""
    return _swap_bits(curvature, CONVEX, CONCAVE)


def increasing_convex(x: Facts) -> int:
    """Return the curvature of an increasing convex function of x."""
    return UNKNOWN if x.curvature & CONCAVE else CONVEX


def increasing_concave(x: Facts) -> int:
    """Return the curvature of an increasing concave function of x."""
    return UNKNOWN if x.curvature & CONVEX else CONCAVE


def positive_if_finite(x: Facts) -> int:
    """Return the signs of a function of x that is positive for all finite arguments."""
    return ANY_SIGN if x.signs & NONFINITE else POSITIVE


def of_negative(x: Facts) -> Facts:
    return Facts(x.varies, opposite(x.curvature), _swap_bits(x.signs, NEGATIVE, POSITIVE))


def of_sum(a: Facts, b: Facts) -> Facts:
    """Return the facts of ``a + b``. A sum of log-convex values is log-convex."""
    signs = a.signs | b.signs
    if signs & NEGATIVE and signs & POSITIVE:
        signs |= ZERO
    elif not a.signs & b.signs & ZERO:
        signs &= ~ZERO
    log_curvature = UNKNOWN if (a.log_curvature | b.log_curvature) & CONCAVE else CONVEX
    return Facts(a.varies or b.varies, a.curvature | b.curvature, signs, log_curvature)


def of_total(x: Facts) -> Facts:
    """Return the facts of a sum of one or more elements of x."""
    return of_sum(x, x)


def of_product(a: Facts, b: Facts) -> Facts:
    """Return the facts of ``a * b``, whose curvature is known only if one factor is constant."""
    if a.varies:
        a, b = b, a
    cases = [x for sign, x in ((POSITIVE, b), (NEGATIVE, of_negative(b))) if a.signs & sign]
    signs = reduce(or_, [x.signs for x in cases], a.signs & ZERO)
    if (a.signs | b.signs) & NONFINITE:
        signs = ANY_SIGN
    curvature = UNKNOWN if a.varies else reduce(or_, [x.curvature for x in cases], AFFINE)
    return Facts(b.varies, curvature, signs, a.log_curvature | b.log_curvature)


def of_either(parts: Sequence[Facts]) -> Facts:
    """Return the facts of an array each of whose elements comes from one of these arrays."""
    columns = zip(*((x.varies, x.curvature, x.signs, x.log_curvature) for x in parts), strict=True)
    return Facts(*(reduce(or_, column) for column in columns))


def of_test(args: Sequence[Facts], outcomes: int = ZERO | POSITIVE) -> Facts:
    """Return the facts of a boolean function of the arguments, which has these outcomes."""
    return Facts(any(x.varies for x in args), signs=outcomes)


def sign_cases(x: Facts) -> Array:
    """Return those of -1, 0 and 1 whose sign x may have."""
    return np.array([n for n, sign in ((-1, NEGATIVE), (0, ZERO), (1, POSITIVE)) if x.signs & sign])


def of_connective(step: Step, args: Sequence[Facts]) -> Facts | None:
    """Return the facts of a logical function of booleans, from its truth table."""
    function: Callable[..., Array] = step.function
    if step.result.dtype != bool or not all(x.dtype == bool for x in step.args):
        return None
    cases = np.meshgrid(*(sign_cases(x) > 0 for x in args), copy=False)
    return of_test(args, of_fixed(function(*cases)).signs)
