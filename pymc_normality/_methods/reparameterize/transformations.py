"""A warp in the user's own terms, such as ``rate^0.33``."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._methods.reparameterize.warps import Power, SinhArcsinh, Warp


@dataclass(frozen=True, repr=False)
class Transformation:
    """The function of one scalar on which the new model's normal lives. It prints as a formula.

    The formula leaves out a linear rescaling, which changes no normal approximation, and the far
    tails, where the function goes on in a straight line in the old unconstrained coordinate.

    Attributes
    ----------
    formula : str
    family : {"power", "sinh-arcsinh"}
    centre : float
        The posterior median of the old coordinate, which is the scalar, its log or its logit.
    power : float or None
        The exponent of a positive variable, of a bounded one's odds, or of exp of a real one.
    scale, skew, tail : float or None
        Those of ``sinh(tail * asinh((coordinate - centre) / scale) + skew)``.
    """

    formula: str
    family: str
    centre: float
    power: float | None = None
    scale: float | None = None
    skew: float | None = None
    tail: float | None = None

    def __repr__(self) -> str:
        return self.formula


def _minus(text: str, number: float) -> str:
    """The formula for ``text`` less a number, in brackets; just ``text`` if the number is zero."""
    if not number:
        return text
    return f"({text} {'-' if number > 0 else '+'} {abs(number):.12g})"


def _positive_form(label: str, lower: float, upper: float) -> str | None:
    """The formula whose log is the unconstrained coordinate; None for an unbounded scalar."""
    above_lower = _minus(label, lower)
    below_upper = f"({upper:.12g} - {label})"
    if np.isfinite(lower):
        return f"({above_lower} / {below_upper})" if np.isfinite(upper) else above_lower
    return below_upper if np.isfinite(upper) else None


def describe(warp: Warp, label: str, lower: float, upper: float) -> Transformation:
    """State a warp of a scalar's usual unconstrained coordinate as a formula in that scalar.

    ``label`` is the scalar's name, and ``lower`` and ``upper`` its bounds, which may be infinite.
    """
    positive = _positive_form(label, lower, upper)
    numbers = {name: float(value) for name, value in vars(warp).items()}
    if isinstance(warp, Power):
        text = f"{positive}^{warp.power:g}" if positive else f"exp({warp.power:g} * {label})"
        return Transformation(text, "power", **numbers)

    assert isinstance(warp, SinhArcsinh)
    if positive == label:
        coordinate = f"log({label})"
    elif positive:
        coordinate = f"log{positive}"  # it has brackets already
    else:
        coordinate = label
    angle = f"{warp.tail:g} * asinh({_minus(coordinate, warp.centre)} / {warp.scale:g})"
    text = f"sinh{_minus(angle, -warp.skew)}" if warp.skew else f"sinh({angle})"
    return Transformation(text, "sinh-arcsinh", **numbers)
