"""Check one density or function against the user's graph, and choose what to fall back on.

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
    """How graphs are evaluated.

    Attributes
    ----------
    plain : bool
        Whether they are used as the user wrote them, without the stabilising rewrites.
    compiled : bool
        Whether PyTensor compiles them, so that the tape is not used.
    """

    plain: bool = False
    compiled: bool = False

    @property
    def is_last(self) -> bool:
        """Whether nothing is left to give up, so that there is nothing to check."""
        return self.plain and self.compiled

    def after(self, mismatch: Mismatch, backend: str) -> "EvaluationMode":
        """Return the mode to try after a mismatch, or raise if the backend does not allow it."""
        if mismatch is Mismatch.TAPE and not self.compiled:
            new = EvaluationMode(plain=self.plain, compiled=True)
        elif mismatch is Mismatch.SUPPORT and backend != "numpy":
            # PyTensor's rewrites may move the support, and then pm.sample moves it too.
            new = EvaluationMode(plain=True, compiled=True)
        elif not self.plain:
            new = EvaluationMode(plain=True, compiled=self.compiled)
        else:
            new = EvaluationMode(plain=True, compiled=True)
        if new.compiled and backend == "numpy":
            raise NormalityError(
                "On NumPy this model's values or gradient are not those of PyTensor. Use "
                "backend='auto' or backend='compiled'."
            )
        return new


@dataclass(frozen=True, eq=False)
class EquivalenceCheck:
    """The check that a density equals the user's original one.

    Attributes
    ----------
    density : Density
    original : Original
    on_tape : bool
        Whether the density is evaluated on the tape, so that its gradient needs checking too.
    coordinates : callable
        Maps the model's points, of shape (points, size), to the density's, if those differ.
    """

    density: Density
    original: Original
    on_tape: bool
    coordinates: Callable[[Array], Array] = lambda points: points

    @property
    def cost(self) -> float:
        """The work of evaluating both at one point."""
        return self.density.cost + self.original.cost

    def mismatch(self, points: Array, thorough: bool) -> Mismatch | None:
        """Return how the density differs at the ``probes``, of shape (probes, size); or None.

        If ``thorough``, PyTensor's Python code is consulted even where the tapes agree, and the
        tape's gradient is checked against finite differences. An error counts as a mismatch.
        """
        try:
            with np.errstate(all="ignore"):
                return self._mismatch(points, thorough)
        except Exception:
            return Mismatch.TAPE if self.on_tape else Mismatch.VALUE

    def _mismatch(self, points: Array, thorough: bool) -> Mismatch | None:
        density = self.density
        converted = self.coordinates(points)
        logp = density.logp(converted)
        mismatch = self.original.mismatch(points, logp[:, None], thorough)
        if mismatch is not None or not (thorough and self.on_tape):
            return mismatch
        if not agree(logp[:2], density.logp_and_gradient(converted[:2])[0]):
            return Mismatch.TAPE
        centre, nearby = converted[:2]
        return None if gradient_agrees(density, nearby, nearby - centre) else Mismatch.TAPE


def function_mismatch(
    function: BatchFunction, original: Original, points: Array, thorough: bool
) -> Mismatch | None:
    """Return how a function that is not a density differs from its original, or None.

    ``points`` and ``thorough`` are as for ``Original.mismatch``.
    """
    try:
        values = joined(function(points))
    except Exception:
        return Mismatch.VALUE if function.compiled else Mismatch.TAPE
    return original.mismatch(points, values, thorough)
