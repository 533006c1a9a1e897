"""Hold what a posterior evaluates to the user's own graphs, and say what to fall back on.

There are two things to give up: the rewrites, and the tape. With both gone, what is left is
``model.logp()`` as PyMC compiles it, which is the user's model by definition.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.verification.original import Mismatch, Original
from pymc_normality._tape.function import BatchFunction, joined
from pymc_normality._tape.reference import agree
from pymc_normality._tape.verification import gradient_agrees


@dataclass(frozen=True)
class EvaluationMode:
    """How graphs are evaluated: as written or rewritten, and compiled or on the tape."""

    plain: bool = False
    compiled: bool = False

    @property
    def is_last(self) -> bool:
        return self.plain and self.compiled

    def after(self, mismatch: Mismatch, backend: str) -> "EvaluationMode":
        """The next form to try."""
        if mismatch is Mismatch.TAPE and not self.compiled:
            new = EvaluationMode(self.plain, True)
        elif mismatch is Mismatch.SUPPORT and backend != "numpy":
            # PyTensor's own rewrites may move the support, and then pm.sample moves it too.
            new = EvaluationMode(True, True)
        else:
            new = EvaluationMode(True, self.plain or self.compiled)
        if new.compiled and backend == "numpy":
            raise NormalityError(
                "On NumPy this model's values or gradient are not those of PyTensor. Use "
                "backend='auto' or backend='compiled'."
            )
        return new


@dataclass(frozen=True, eq=False)
class EquivalenceCheck:
    """That a density is the original, once the model's points are in its own ``coordinates``."""

    density: Density
    original: Original
    on_tape: bool
    coordinates: Callable[[Array], Array] = lambda points: points

    @property
    def cost(self) -> float:
        return self.density.cost + self.original.cost

    def mismatch(self, points: Array, thorough: bool) -> Mismatch | None:
        """At these ``probes``. If ``thorough``, the tape's gradient is held to differences too."""
        try:
            with np.errstate(all="ignore"):
                return self._mismatch(points, thorough)
        except Exception:
            return Mismatch.TAPE if self.on_tape else Mismatch.VALUE

    def _mismatch(self, points: Array, thorough: bool) -> Mismatch | None:
        density, own = self.density, self.coordinates(points)
        logp = density.logp(own)
        found = self.original.mismatch(points, logp[:, None], thorough)
        if found or not (thorough and self.on_tape):
            return found
        smooth = agree(logp[:2], density.logp_and_gradient(own[:2])[0]) and gradient_agrees(
            density, own[1], own[1] - own[0]
        )
        return None if smooth else Mismatch.TAPE


def mismatch_of(
    function: BatchFunction, original: Original, points: Array, thorough: bool
) -> Mismatch | None:
    """``EquivalenceCheck.mismatch`` for a function that is no density."""
    try:
        values = joined(function(points))
    except Exception:
        return Mismatch.VALUE if function.compiled else Mismatch.TAPE
    return original.mismatch(points, values, thorough)
