"""Arithmetic and the elementary functions.

Gradients are full of changes of sign, most of which the next step can take up. The ``record`` rules
here see to that. In a slope's formula, ``y`` is the result.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.derivatives import MINUS_ONE, ONE, constants, formulas, zero_slope
from pymc_normality._tape.primitives import facts
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.shapes import cast, single_value
from pymc_normality._tape.primitives.table import (
    SPECIAL_COST,
    TRANSCENDENTAL_COST,
    Primitive,
    register,
)
from pymc_normality._tape.tape import Slot, Tape

# Negation, addition and subtraction


def _unnegated(tape: Tape, x: Any) -> Slot | None:
    """Return the slot of which x was recorded as the negative, or None."""
    function, args = tape.origin(x)
    return args[0] if function is np.negative else None


def _record_negative(tape: Tape, x: Any) -> Any:
    return _unnegated(tape, x) or tape.call(np.negative, x)


def _record_add(tape: Tape, a: Any, b: Any) -> Any:
    if minus_b := _unnegated(tape, b):
        return tape.call(np.subtract, a, minus_b)
    if minus_a := _unnegated(tape, a):
        return tape.call(np.subtract, b, minus_a)
    return tape.call(np.add, a, b)


def _record_subtract(tape: Tape, a: Any, b: Any) -> Any:
    if minus_b := _unnegated(tape, b):
        return tape.call(np.add, a, minus_b)
    return tape.call(np.subtract, a, b)


register(
    Primitive(
        np.negative,
        scalar_ops=("Neg",),
        slope=constants(MINUS_ONE),
        concavity=facts.of_negative,
        zero_factors=1,
        record=_record_negative,
        shared_by_branches=True,
    )
)
register(
    Primitive(
        np.add,
        scalar_ops=("Add",),
        slope=constants(ONE, ONE),
        concavity=facts.of_sum,
        exact_zero=True,
        may_wrap=True,
        associative=True,
        neutral=0,
        record=_record_add,
    )
)
register(
    Primitive(
        np.subtract,
        scalar_ops=("Sub",),
        slope=constants(ONE, MINUS_ONE),
        concavity=lambda a, b: facts.of_sum(a, facts.of_negative(b)),
        exact_zero=True,
        may_wrap=True,
        neutral=0,
        record=_record_subtract,
    )
)

# Multiplication and division


def _record_multiply(tape: Tape, a: Any, b: Any) -> Any:
    if b.dtype == float and single_value(a) == -1:
        return _record_negative(tape, b)
    return tape.call(np.multiply, a, b)


def _absorbing_product(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), False, a * b)


register(
    Primitive(
        np.multiply,
        scalar_ops=("Mul",),
        slope=lambda tape, args, out, i: cast(tape, args[1 - i], float),
        concavity=facts.of_product,
        concavity_of_step=facts.of_connective,  # on booleans it is "and"
        may_wrap=True,
        associative=True,
        neutral=1,
        zero_factors=2,
        record=_record_multiply,
        absorbing=_absorbing_product,
    )
)


def _facts_of_reciprocal(x: Facts) -> Facts:
    signs = facts.ANY_SIGN if x.signs & facts.ZERO else x.signs
    return Facts(x.varies, facts.UNKNOWN, signs, facts.opposite(x.log_curvature))


def _slope_in_divisor(y: Array, a: Array, b: Array) -> Array:
    return -y / b


def _quotient_slope(tape: Tape, args: Sequence[Any], out: Slot, i: int) -> Any:
    if i == 0:  # this slope is fixed if the divisor is
        return tape.call(np.divide, ONE, args[1])
    return tape.call(_slope_in_divisor, out, *args)


def _absorbing_quotient(a: Array, b: Array) -> Array:
    return np.where(a == 0, False, a / b)


register(
    Primitive(
        np.reciprocal,
        scalar_ops=("Reciprocal",),
        slope=formulas(lambda y, x: -y * y),
        concavity=_facts_of_reciprocal,
        divides=True,
    )
)
register(
    Primitive(
        np.divide,
        scalar_ops=("TrueDiv",),
        slope=_quotient_slope,
        concavity=lambda a, b: facts.of_product(a, _facts_of_reciprocal(b).completed()),
        divides=True,
        neutral=1,
        zero_factors=1,
        absorbing=_absorbing_quotient,
    )
)

# Powers

# The functions that give these powers, each several times quicker than np.power.
_QUICK_POWERS = {
    2.0: (np.square,),
    0.5: (np.sqrt,),
    -1.0: (np.reciprocal,),
    -2.0: (np.reciprocal, np.square),
}


def _record_power(tape: Tape, x: Any, exponent: Any) -> Any:
    constant = single_value(exponent)
    if constant == 1:
        return x
    if x.dtype.kind != "f" or constant not in _QUICK_POWERS:
        return tape.call(np.power, x, exponent)
    for function in _QUICK_POWERS[constant]:
        x = tape.call(function, x)
    return x


def _facts_of_even_convex(x: Facts) -> Facts:
    """Return the facts of the square or the absolute value, which are convex in an affine x."""
    signs = facts.positive_if_finite(x) | x.signs & facts.ZERO
    return Facts(x.varies, facts.CONVEX if x.curvature == facts.AFFINE else facts.UNKNOWN, signs)


register(
    Primitive(
        np.power,
        scalar_ops=("Pow",),
        cost=SPECIAL_COST,
        slope=formulas(lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * np.log(a)),
        may_wrap=True,
        record=_record_power,
    )
)
register(
    Primitive(
        np.square,
        scalar_ops=("Sqr",),
        slope=formulas(lambda y, x: 2 * x),
        concavity=_facts_of_even_convex,
        may_wrap=True,
    )
)
register(Primitive(np.sqrt, scalar_ops=("Sqrt",), slope=formulas(lambda y, x: 0.5 / y)))

# Exponentials, logarithms and trigonometry


def _facts_of_exp(x: Facts) -> Facts:
    return Facts(x.varies, facts.increasing_convex(x), facts.positive_if_finite(x), x.curvature)


def _facts_of_log(x: Facts) -> Facts:
    if x.signs == facts.POSITIVE:
        return Facts(x.varies, x.log_curvature, facts.REAL)
    return Facts(x.varies)


register(
    Primitive(
        np.exp,
        scalar_ops=("Exp",),
        cost=TRANSCENDENTAL_COST,
        slope=lambda tape, args, out, i: out,
        concavity=_facts_of_exp,
    )
)
register(
    Primitive(
        np.log,
        scalar_ops=("Log",),
        cost=TRANSCENDENTAL_COST,
        slope=formulas(lambda y, x: 1 / x),
        concavity=_facts_of_log,
        exact_zero=True,
        shared_by_branches=True,
    )
)
register(
    Primitive(
        np.expm1,
        scalar_ops=("Expm1",),
        cost=TRANSCENDENTAL_COST,
        slope=formulas(lambda y, x: y + 1),
    )
)
register(
    Primitive(
        np.log1p,
        scalar_ops=("Log1p",),
        cost=TRANSCENDENTAL_COST,
        slope=formulas(lambda y, x: 1 / (1 + x)),
    )
)
register(
    Primitive(
        np.tanh,
        scalar_ops=("Tanh",),
        cost=TRANSCENDENTAL_COST,
        slope=formulas(lambda y, x: 1 - y * y),
    )
)
register(Primitive(np.sin, scalar_ops=("Sin",), cost=TRANSCENDENTAL_COST))
register(Primitive(np.cos, scalar_ops=("Cos",), cost=TRANSCENDENTAL_COST))

# Functions with kinks and jumps


def _clip(x: Array, low: Array, high: Array) -> Array:
    return np.where(x < low, low, np.where(x > high, high, x))


register(
    Primitive(
        np.absolute,
        scalar_ops=("Abs",),
        slope=formulas(lambda y, x: np.sign(x)),
        concavity=_facts_of_even_convex,
    )
)
# NumPy deprecates the positional output argument of these two.
register(
    Primitive(
        np.maximum,
        scalar_ops=("Maximum",),
        slope=formulas(lambda y, a, b: 1.0 * (a >= b), lambda y, a, b: 1.0 * (a < b)),
        associative=True,
        idempotent=True,
        positional_out=False,
    )
)
register(
    Primitive(
        np.minimum,
        scalar_ops=("Minimum",),
        slope=formulas(lambda y, a, b: 1.0 * (a <= b), lambda y, a, b: 1.0 * (a > b)),
        associative=True,
        idempotent=True,
        positional_out=False,
    )
)
register(Primitive(_clip, scalar_ops=("Clip",), elementwise=True))
register(Primitive(np.sign, scalar_ops=("Sign",), slope=zero_slope))
register(Primitive(np.floor, scalar_ops=("Floor",), slope=zero_slope, exact_zero=True))
register(Primitive(np.ceil, scalar_ops=("Ceil",), slope=zero_slope, exact_zero=True))
register(Primitive(np.trunc, scalar_ops=("Trunc",), slope=zero_slope, exact_zero=True))
register(Primitive(np.rint, slope=zero_slope, exact_zero=True))
register(Primitive(np.remainder, scalar_ops=("Mod",), exact_zero=True))
