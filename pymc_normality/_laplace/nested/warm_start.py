"""The effects' mode as a linear function of the outer parameters."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array


@dataclass(frozen=True, eq=False)
class WarmStart:
    """One solution of the inner problem, from which those near it can be predicted.

    Attributes
    ----------
    outer : array of shape (outer,)
        The outer parameters at which the problem was solved.
    effects : array of shape (effects,)
        The effects' mode there.
    slope : array of shape (effects, outer)
        The derivative of that mode in the outer parameters.
    radius : array of shape (outer,)
        How far the slope is followed in each outer parameter.
    """

    outer: Array
    effects: Array
    slope: Array
    radius: Array

    def predict(self, outer: Array) -> Array:
        """The effects' mode, ``(batch, effects)``, at outer parameters ``(batch, outer)``.

        A move that goes beyond ``radius`` is shortened to it, in the same direction.
        """
        offset = outer - self.outer
        excess = np.maximum(np.abs(offset / self.radius).max(axis=1, keepdims=True), 1)
        return self.effects + offset / excess @ self.slope.T

    def distance(self, outer: Array) -> Array:
        """The L1 distance to each row of ``outer``, in units of ``radius``; shape ``(batch,)``."""
        return np.abs((outer - self.outer) / self.radius).sum(axis=1)
