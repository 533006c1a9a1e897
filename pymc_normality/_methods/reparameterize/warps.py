"""Warps: increasing maps of the real line onto itself, which reshape one coordinate.

Each is a curve through the centre with slope one, so the coordinate keeps its units. Far out it is
continued by its tangents. That makes a bijection of a power, whose range has an end, and keeps a
distant starting point from being sent much further.

The formulas take ``xp``, the module that supplies ``exp``, ``clip`` and the like, so that NumPy
arrays during the search and PyTensor graphs in the new model go through the same lines. Parameters
are NumPy numbers or arrays, and broadcast against the argument.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

# The slope of a power may change tenfold either way. For the cube root of a Gamma(1.3) that leaves
# 0.01% of the mass on the tangents, which are still too gentle to make NUTS diverge.
MAX_LOG_SLOPE = float(np.log(10))
SINH_HALF_WIDTH = 30.0  # scales from the centre; a t with 3 degrees of freedom has 0.01% beyond


@dataclass(frozen=True, eq=False)
class Warp(ABC):
    """A map from an old coordinate to a new one, which leaves ``centre`` where it is.

    A family supplies the curve, as a function of the signed distance from the centre.
    """

    centre: Any

    @property
    @abstractmethod
    def half_width(self) -> Any:
        """The distance from the centre beyond which tangents replace the curve."""

    @abstractmethod
    def _curve(self, distance: Any, xp: Any) -> Any:
        """The new distance from the centre; it is zero, with slope one, at zero."""

    @abstractmethod
    def _inverse(self, height: Any, xp: Any) -> Any:
        """The distance at which ``_curve`` has this value."""

    @abstractmethod
    def _log_slope(self, distance: Any, xp: Any) -> Any:
        """The log of the derivative of ``_curve``."""

    @abstractmethod
    def _log_slope_derivative(self, distance: Any) -> Any:
        """The derivative of ``_log_slope``."""

    def _clipped_distance(self, old: Any, xp: Any) -> Any:
        return xp.clip(old - self.centre, -self.half_width, self.half_width)

    def forward(self, old: Any, xp: Any = np) -> Any:
        """The new coordinate."""
        distance = self._clipped_distance(old, xp)
        along_tangent = (old - self.centre - distance) * xp.exp(self._log_slope(distance, xp))
        return self._curve(distance, xp) + along_tangent + self.centre

    def backward(self, new: Any, xp: Any = np) -> tuple[Any, Any]:
        """The old coordinate, and the log of its derivative with respect to the new one."""
        lowest = self._curve(-self.half_width, np)
        highest = self._curve(self.half_width, np)
        height = xp.clip(new - self.centre, lowest, highest)
        distance = self._inverse(height, xp)
        log_slope = -self._log_slope(distance, xp)
        along_tangent = (new - self.centre - height) * xp.exp(log_slope)
        return distance + along_tangent + self.centre, log_slope

    def log_slope(self, old: Any) -> Any:
        """The log of the derivative of ``forward``."""
        return self._log_slope(self._clipped_distance(old, np), np)

    def log_slope_derivative(self, old: Any) -> Any:
        """The derivative of ``log_slope``, which is zero on the tangents."""
        distance = old - self.centre
        on_curve = np.abs(distance) < self.half_width
        return np.where(on_curve, self._log_slope_derivative(distance), 0.0)


@dataclass(frozen=True, eq=False)
class Power(Warp):
    """Box and Cox's (1964) power of exp(coordinate): of a positive variable, or of odds."""

    power: Any

    @property
    def half_width(self) -> Any:
        return MAX_LOG_SLOPE / np.abs(self.power)

    def _curve(self, distance: Any, xp: Any) -> Any:
        return xp.expm1(distance * self.power) / self.power

    def _inverse(self, height: Any, xp: Any) -> Any:
        return xp.log1p(height * self.power) / self.power

    def _log_slope(self, distance: Any, xp: Any) -> Any:
        return distance * self.power

    def _log_slope_derivative(self, distance: Any) -> Any:
        return self.power


@dataclass(frozen=True, eq=False)
class SinhArcsinh(Warp):
    """Jones and Pewsey's (2009) sinh(tail · asinh(z) + skew), with z in units of ``scale``."""

    scale: Any
    skew: Any
    tail: Any

    @property
    def half_width(self) -> Any:
        return SINH_HALF_WIDTH * self.scale

    @property
    def _unit(self) -> Any:
        """The factor that gives the curve a slope of one at the centre."""
        return self.scale / (self.tail * np.cosh(self.skew))

    def _angle(self, distance: Any, xp: Any) -> Any:
        """The argument of the sinh."""
        return xp.arcsinh(distance / self.scale) * self.tail + self.skew

    def _curve(self, distance: Any, xp: Any) -> Any:
        return (xp.sinh(self._angle(distance, xp)) - np.sinh(self.skew)) * self._unit

    def _inverse(self, height: Any, xp: Any) -> Any:
        angle = xp.arcsinh(height / self._unit + np.sinh(self.skew))
        return xp.sinh((angle - self.skew) / self.tail) * self.scale

    def _log_slope(self, distance: Any, xp: Any) -> Any:
        rise = xp.cosh(self._angle(distance, xp)) / np.cosh(self.skew)
        return xp.log(rise) - xp.log1p((distance / self.scale) ** 2) / 2

    def _log_slope_derivative(self, distance: Any) -> Any:
        radius = np.hypot(distance, self.scale)
        return (self.tail * np.tanh(self._angle(distance, np)) - distance / radius) / radius


def stacked(warps: dict[int, Warp]) -> list[tuple[list[int], Warp]]:
    """Join the warps of single coordinates by family, so that each family is one array operation.

    Returns, for each family in use, its coordinates, and one warp whose parameters are arrays of
    shape ``(coordinates,)``.
    """
    stacks = []
    for family in dict.fromkeys(type(warp) for warp in warps.values()):
        coordinates = [i for i, warp in warps.items() if type(warp) is family]
        parameters = np.array([list(vars(warps[i]).values()) for i in coordinates], dtype=float).T
        stacks.append((coordinates, family(*parameters)))
    return stacks
