"""Increasing maps of the real line onto itself, which bend one coordinate and leave its units.

Each is a curve through the centre with slope one, continued by its tangents far out. That makes a
power, whose range has an end, a bijection, and keeps a distant starting point within reach.

The formulas take the module that supplies ``exp``, ``clip`` and the like, so that NumPy arrays
during the search and PyTensor graphs in the new model go through the same lines. Parameters are
NumPy numbers or arrays, and broadcast against the argument.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

# The slope of a power may change tenfold either way. For the cube root of a Gamma(1.3) that leaves
# 0.01% of the mass on the tangents, which are still too gentle to make NUTS diverge.
MAX_LOG_SLOPE = float(np.log(10))
SINH_REACH = 30.0  # scales from the centre; a t with 3 degrees of freedom has 0.01% beyond


@dataclass(frozen=True, eq=False)
class Warp(ABC):
    """A curve of the distance from ``centre``, and its tangents beyond ``reach``."""

    centre: Any

    @property
    @abstractmethod
    def reach(self) -> Any: ...

    @abstractmethod
    def _curve(self, distance: Any, xp: Any) -> Any: ...

    @abstractmethod
    def _inverse(self, height: Any, xp: Any) -> Any: ...

    @abstractmethod
    def _log_slope(self, distance: Any, xp: Any) -> Any: ...

    @abstractmethod
    def _bend(self, distance: Any) -> Any: ...

    def _near(self, old: Any, xp: Any) -> Any:
        return xp.clip(old - self.centre, -self.reach, self.reach)

    def forward(self, old: Any, xp: Any = np) -> Any:
        near = self._near(old, xp)
        tangent = (old - self.centre - near) * xp.exp(self._log_slope(near, xp))
        return self._curve(near, xp) + tangent + self.centre

    def backward(self, new: Any, xp: Any = np) -> tuple[Any, Any]:
        """The old coordinate, and the log of its derivative with respect to the new one."""
        ends = self._curve(-self.reach, np), self._curve(self.reach, np)
        height = xp.clip(new - self.centre, *ends)
        near = self._inverse(height, xp)
        log_slope = -self._log_slope(near, xp)
        return near + (new - self.centre - height) * xp.exp(log_slope) + self.centre, log_slope

    def log_slope(self, old: Any) -> Any:
        """The log of the derivative of ``forward``."""
        return self._log_slope(self._near(old, np), np)

    def bend(self, old: Any) -> Any:
        """The derivative of ``log_slope``."""
        distance = old - self.centre
        return np.where(np.abs(distance) < self.reach, self._bend(distance), 0.0)


@dataclass(frozen=True, eq=False)
class Power(Warp):
    """Box and Cox's (1964) power of exp(coordinate): of a positive variable, or of odds."""

    power: Any

    @property
    def reach(self) -> Any:
        return MAX_LOG_SLOPE / np.abs(self.power)

    def _curve(self, distance: Any, xp: Any) -> Any:
        return xp.expm1(distance * self.power) / self.power

    def _inverse(self, height: Any, xp: Any) -> Any:
        return xp.log1p(height * self.power) / self.power

    def _log_slope(self, distance: Any, xp: Any) -> Any:
        return distance * self.power

    def _bend(self, distance: Any) -> Any:
        return self.power


@dataclass(frozen=True, eq=False)
class SinhArcsinh(Warp):
    """Jones and Pewsey's (2009) sinh(tail · asinh(z) + skew), with z in units of ``scale``."""

    scale: Any
    skew: Any
    tail: Any

    @property
    def reach(self) -> Any:
        return SINH_REACH * self.scale

    @property
    def _unit(self) -> Any:
        return self.scale / (self.tail * np.cosh(self.skew))

    def _angle(self, distance: Any, xp: Any) -> Any:
        return xp.arcsinh(distance / self.scale) * self.tail + self.skew

    def _curve(self, distance: Any, xp: Any) -> Any:
        return (xp.sinh(self._angle(distance, xp)) - np.sinh(self.skew)) * self._unit

    def _inverse(self, height: Any, xp: Any) -> Any:
        angle = xp.arcsinh(height / self._unit + np.sinh(self.skew))
        return xp.sinh((angle - self.skew) / self.tail) * self.scale

    def _log_slope(self, distance: Any, xp: Any) -> Any:
        rise = xp.cosh(self._angle(distance, xp)) / np.cosh(self.skew)
        return xp.log(rise) - xp.log1p((distance / self.scale) ** 2) / 2

    def _bend(self, distance: Any) -> Any:
        radius = np.hypot(distance, self.scale)
        return (self.tail * np.tanh(self._angle(distance, np)) - distance / radius) / radius


def stacked(warps: dict[int, Warp]) -> list[tuple[list[int], Warp]]:
    """For each family in use, its coordinates and one warp with a parameter for each of them."""
    stacks = []
    for family in dict.fromkeys(type(warp) for warp in warps.values()):
        chosen = [i for i, warp in warps.items() if type(warp) is family]
        columns = np.array([list(vars(warps[i]).values()) for i in chosen], dtype=float).T
        stacks.append((chosen, family(*columns)))
    return stacks
