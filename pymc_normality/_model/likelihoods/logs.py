"""Logarithms of PyTensor graphs that undo the link, so that they stay exact far in the tails.

PyTensor's own rewrites do some of this, but only after a gradient has been taken, which is too
late. They also cannot show that the shape drops out of the mean of ``Gamma(a, a / mu)``.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, equal_computations
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import log_softmax

from pymc_normality._core.compat import op_name

Factors = list[tuple[Any, float]]  # a product of powers; it may have lost leading axes of length 1


def _parts(x: Any) -> tuple[Any, str, list[Any]]:
    """The graph without wrappers that change no value, its last operation and the operands."""
    while x.owner is not None:
        op, first = x.owner.op, x.owner.inputs[0]
        name = op_name(op)
        padded = isinstance(op, DimShuffle) and list(op.new_order) == [
            *"x" * (x.ndim - first.ndim),
            *range(first.ndim),
        ]
        wrapper = isinstance(op, ViewOp | CheckAndRaise | SpecifyShape) or name == "Identity"
        if not (padded or wrapper or (name == "Cast" and x.dtype.startswith("float"))):
            return x, name, x.owner.inputs
        x = first
    return x, "", []


def _number(x: Any) -> float | None:
    x = _parts(x)[0]
    return float(x.data.item()) if isinstance(x, Constant) and x.data.size == 1 else None


def _same(x: Any, y: Any) -> bool:
    x, y = _parts(x)[0], _parts(y)[0]
    if (number := _number(x)) is not None:
        return number == _number(y)
    return x is y or bool(x.owner and y.owner and equal_computations([x], [y]))


def _factors(x: Any, power: float) -> Factors:
    x, name, args = _parts(x)
    powers: Any = {
        "Mul": [1] * len(args),
        "TrueDiv": [1, -1],
        "Reciprocal": [-1],
        "Sqr": [2],
        "Sqrt": [0.5],
        "Neg": [1],
        "Abs": [1],
    }.get(name)
    if name == "Pow" and (exponent := _number(args[1])) is not None:
        powers = [exponent]
    if powers is None or _normal_deviate(x) is not None:
        return [(x, power)]
    return [f for arg, k in zip(args, powers, strict=False) for f in _factors(arg, power * k)]


def _normal_deviate(x: Any) -> Any:
    """z, if this is the normal distribution function of z in one of its usual spellings."""
    _, name, args = _parts(x)
    if len(args) != 2:
        return None
    for half, rest in (args, args[::-1]):
        _, inner, operands = _parts(rest)
        if name == "Mul" and _number(half) == 0.5 and inner == "Erfc":
            return -np.sqrt(2) * operands[0]
        if name == "Mul" and _number(half) == 0.5 and inner == "Add" and len(operands) == 2:
            for one, erf in (operands, operands[::-1]):
                if _number(one) == 1 and _parts(erf)[1] == "Erf":
                    return np.sqrt(2) * _parts(erf)[2][0]
    return None


def _log_factor(x: Any) -> Any:
    x, name, args = _parts(x)
    if name == "Exp":
        return args[0]
    if name == "Softmax":
        return log_softmax(args[0], axis=x.owner.op.axis)
    if name == "DimShuffle":
        return x.owner.op(pt.atleast_Nd(log_abs(args[0]), n=args[0].ndim))
    if (pair := _known_probability(x)) is not None:
        return pair[0]
    x = x.astype("float64")
    zero = pt.eq(x, 0)  # a cell that cannot occur has no slope, where log would give it NaN
    return pt.switch(zero, -np.inf, pt.log(pt.abs(pt.switch(zero, 1.0, x))))


def log_abs(numerator: Any, denominator: Any = None) -> Any:
    """``log |numerator / denominator|``, up to broadcasting, with common factors cancelled."""
    factors = _factors(numerator, 1) + ([] if denominator is None else _factors(denominator, -1))
    merged: Factors = []
    for x, power in factors:
        at = next((i for i, (y, _) in enumerate(merged) if _same(x, y)), None)
        if at is None:
            merged.append((x, power))
        else:
            merged[at] = (x, merged[at][1] + power)
    merged = [(x, k) for x, k in merged if k != 0 and _number(x) != 1]
    terms = [_log_factor(x) if k == 1 else k * _log_factor(x) for x, k in merged]
    return sum(terms[1:], terms[0]) if terms else pt.constant(0.0, dtype="float64")


def _exp(x: Any) -> Any:
    _, name, args = _parts(x)
    return args[0] if name == "Log" else pt.exp(x)


def _known_odds(p: Any) -> tuple[Any, Any] | None:
    """a and b, if p is a sigmoid or is written ``a / (a + b)``."""
    _, name, args = _parts(p)
    if name == "Sigmoid":
        _, inner, terms = _parts(args[0])
        if inner == "Sub":
            return _exp(terms[0]), _exp(terms[1])
        return _exp(args[0]), pt.constant(1)
    if name == "TrueDiv":
        _, inner, terms = _parts(args[1])
        if inner == "Add" and len(terms) == 2:
            for a, b in (terms, terms[::-1]):
                if _same(a, args[0]):
                    return a, b
    return None


def _known_probability(p: Any) -> tuple[Any, Any] | None:
    _, name, args = _parts(p)
    if name == "Sigmoid":
        return -pt.softplus(-args[0]), -pt.softplus(args[0])
    if (z := _normal_deviate(p)) is not None:
        size = pt.switch(z < 0, -z, z)  # abs would have no slope at zero
        tail = pt.log(pt.erfcx(size / np.sqrt(2)) / 2) - size**2 / 2
        bulk = pt.log1p(-pt.exp(tail))
        return pt.switch(z < 0, tail, bulk), pt.switch(z < 0, bulk, tail)
    if name == "Sub" and _number(args[0]) == 1:
        if _parts(args[1])[1] == "Exp":
            log_q = log_abs(args[1])
            return pt.log(pt.abs(pt.expm1(log_q))), log_q
        if (pair := _known_probability(args[1])) is not None:
            return pair[::-1]
    return None


def log_probabilities(p: Any) -> tuple[Any, Any, Any]:
    """``log p``, ``log(1 - p)`` and their difference, each up to broadcasting."""
    if (odds := _known_odds(p)) is not None:
        logit = log_abs(*odds)
        return -pt.softplus(-logit), -pt.softplus(logit), logit
    log_p, log_q = _known_probability(p) or (log_abs(p), log_abs(1 - p))
    return log_p, log_q, log_p - log_q


def log_failures(n: Any, p: Any) -> Any:
    """``log(n (1 - p) / p)``, free of n where p was computed from n and a mean."""
    a, b = _known_odds(p) or (p, 1 - p)
    return log_abs(n * b, a)
