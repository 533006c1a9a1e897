"""Logarithms of PyTensor graphs that undo the link, so that they stay exact far in the tails.

PyTensor's own rewrites do some of this, but only after a gradient has been taken, which is too
late. They also cannot show that the shape drops out of the mean of ``Gamma(a, a / mu)``.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, equal_computations
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import log_softmax

from pymc_normality._core.compat import op_name

# A product, as pairs of a base and its power. It may have lost leading axes of length 1.
Factors = list[tuple[Any, float]]

# The power to which each of these operations raises its operands, up to the sign of the result.
_POWERS: dict[str, list[float]] = {
    "TrueDiv": [1, -1],
    "Reciprocal": [-1],
    "Sqr": [2],
    "Sqrt": [0.5],
    "Neg": [1],
    "Abs": [1],
}


class _Unwrapped(NamedTuple):
    """A graph with the name of its last operation and the operands, both empty for a leaf."""

    graph: Any
    name: str
    args: list[Any]


def _keeps_values(x: Any) -> bool:
    """Return whether x is only its first operand: checked, cast or with more leading axes."""
    op = x.owner.op
    if isinstance(op, DimShuffle):
        ndim = x.owner.inputs[0].ndim
        return list(op.new_order) == ["x"] * (x.ndim - ndim) + list(range(ndim))
    if isinstance(op, ViewOp | CheckAndRaise | SpecifyShape):
        return True
    name = op_name(op)
    return name == "Identity" or (name == "Cast" and x.dtype.startswith("float"))


def _unwrap(x: Any) -> _Unwrapped:
    """Strip from a graph the outer operations that change no value."""
    while x.owner is not None:
        if not _keeps_values(x):
            return _Unwrapped(x, op_name(x.owner.op), x.owner.inputs)
        x = x.owner.inputs[0]
    return _Unwrapped(x, "", [])


def _constant_value(x: Any) -> float | None:
    """Return the value of a graph that is one constant number, or else None."""
    x = _unwrap(x).graph
    return float(x.data.item()) if isinstance(x, Constant) and x.data.size == 1 else None


def _same_values(x: Any, y: Any) -> bool:
    """Return whether two graphs are the same number, variable or computation."""
    x = _unwrap(x).graph
    y = _unwrap(y).graph
    number = _constant_value(x)
    if number is not None:
        return number == _constant_value(y)
    return x is y or bool(x.owner and y.owner and equal_computations([x], [y]))


def _factors(x: Any, power: float) -> Factors:
    """Split ``|x| ** power`` into a product of powers. A normal CDF is kept whole."""
    x, name, args = _unwrap(x)
    powers = _POWERS.get(name)
    if name == "Mul":
        powers = [1] * len(args)
    elif name == "Pow":
        exponent = _constant_value(args[1])
        powers = None if exponent is None else [exponent]
    if powers is None or _probit_argument(x) is not None:
        return [(x, power)]
    return [f for arg, k in zip(args, powers, strict=False) for f in _factors(arg, power * k)]


def _probit_argument(x: Any) -> Any:
    """Return z if x is Φ(z), written with ``erfc`` or with ``1 + erf``; or else None."""
    _, name, args = _unwrap(x)
    if name != "Mul" or len(args) != 2:
        return None
    for half, rest in (args, args[::-1]):
        if _constant_value(half) != 0.5:
            continue
        _, inner, operands = _unwrap(rest)
        if inner == "Erfc":
            return -np.sqrt(2) * operands[0]
        if inner == "Add" and len(operands) == 2:
            for one, erf in (operands, operands[::-1]):
                if _constant_value(one) == 1 and _unwrap(erf).name == "Erf":
                    return np.sqrt(2) * _unwrap(erf).args[0]
    return None


def _log_factor(x: Any) -> Any:
    """Return ``log |x|`` for one of the ``_factors``, undoing an inverse link if it is one."""
    x, name, args = _unwrap(x)
    if name == "Exp":
        return args[0]
    if name == "Softmax":
        return log_softmax(args[0], axis=x.owner.op.axis)
    if name == "DimShuffle":
        return x.owner.op(pt.atleast_Nd(log_abs(args[0]), n=args[0].ndim))
    logs = _logs_from_link(x)
    if logs is not None:
        return logs[0]
    x = x.astype("float64")
    zero = pt.eq(x, 0)  # a cell that cannot occur has no slope, where log would give it NaN
    return pt.switch(zero, -np.inf, pt.log(pt.abs(pt.switch(zero, 1.0, x))))


def _merge_equal_bases(factors: Factors) -> Factors:
    """Add the powers of equal bases, and drop the factors that are one."""
    merged: Factors = []
    for base, power in factors:
        for i, (earlier_base, earlier_power) in enumerate(merged):
            if _same_values(base, earlier_base):
                merged[i] = (base, earlier_power + power)
                break
        else:
            merged.append((base, power))
    return [(base, power) for base, power in merged if power != 0 and _constant_value(base) != 1]


def log_abs(numerator: Any, denominator: Any = None) -> Any:
    """Return ``log |numerator / denominator|`` up to broadcasting, cancelling common factors."""
    factors = _factors(numerator, 1)
    if denominator is not None:
        factors += _factors(denominator, -1)
    terms = [
        _log_factor(base) if power == 1 else power * _log_factor(base)
        for base, power in _merge_equal_bases(factors)
    ]
    return sum(terms[1:], terms[0]) if terms else pt.constant(0.0, dtype="float64")


def _exp(x: Any) -> Any:
    """Return ``exp(x)``, cancelling a logarithm."""
    _, name, args = _unwrap(x)
    return args[0] if name == "Log" else pt.exp(x)


def _known_odds(p: Any) -> tuple[Any, Any] | None:
    """Return a and b, if p is written ``a / (a + b)`` or is a sigmoid; or else None."""
    _, name, args = _unwrap(p)
    if name == "Sigmoid":
        _, inner, terms = _unwrap(args[0])
        if inner == "Sub":
            return _exp(terms[0]), _exp(terms[1])
        return _exp(args[0]), pt.constant(1)
    if name == "TrueDiv":
        _, inner, terms = _unwrap(args[1])
        if inner == "Add" and len(terms) == 2:
            for a, b in (terms, terms[::-1]):
                if _same_values(a, args[0]):
                    return a, b
    return None


def _logs_from_link(p: Any) -> tuple[Any, Any] | None:
    """Return ``log p`` and ``log(1 - p)`` if p comes from a known inverse link; or else None.

    Those are the logistic and normal CDFs, ``1 - exp(x)``, and one minus any of them.
    """
    _, name, args = _unwrap(p)
    if name == "Sigmoid":
        return -pt.softplus(-args[0]), -pt.softplus(args[0])
    z = _probit_argument(p)
    if z is not None:
        abs_z = pt.switch(z < 0, -z, z)  # abs would have no slope at zero
        log_tail = pt.log(pt.erfcx(abs_z / np.sqrt(2)) / 2) - abs_z**2 / 2
        log_bulk = pt.log1p(-pt.exp(log_tail))
        return pt.switch(z < 0, log_tail, log_bulk), pt.switch(z < 0, log_bulk, log_tail)
    if name == "Sub" and _constant_value(args[0]) == 1:
        q = args[1]
        if _unwrap(q).name == "Exp":
            log_q = log_abs(q)
            return pt.log(pt.abs(pt.expm1(log_q))), log_q
        logs_of_q = _logs_from_link(q)
        if logs_of_q is not None:
            return logs_of_q[::-1]
    return None


def log_probabilities(p: Any) -> tuple[Any, Any, Any]:
    """Return ``log p``, ``log(1 - p)`` and the logit of p, each up to broadcasting."""
    odds = _known_odds(p)
    if odds is not None:
        logit = log_abs(*odds)
        return -pt.softplus(-logit), -pt.softplus(logit), logit
    log_p, log_q = _logs_from_link(p) or (log_abs(p), log_abs(1 - p))
    return log_p, log_q, log_p - log_q


def log_mean_failures(n: Any, p: Any) -> Any:
    """Return ``log(n (1 - p) / p)``, the log of a negative binomial's mean.

    Where p was computed from n and a mean, n cancels.
    """
    a, b = _known_odds(p) or (p, 1 - p)
    return log_abs(n * b, a)
