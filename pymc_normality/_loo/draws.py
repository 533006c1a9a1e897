"""Draws of a posterior, more of which are made when they are first asked for."""

from contextlib import suppress

import numpy as np

from pymc_normality._drawing.groups import Drawn
from pymc_normality._drawing.options import Options
from pymc_normality._drawing.routes import always
from pymc_normality._errors import NormalityError
from pymc_normality._sampling.importance import GROUPS
from pymc_normality._screen.assess import Assessment

FIRST, MOST = 2000, 8000  # draws; half of what az.loo usually gets, and twice
FEWEST, CHAINS = 500, 4
NUTS_SCREENS = 5  # diagnoses that take as long as a run of NUTS
ELEMENTS = 2**26  # half a GiB of draws


class Draws:
    """Corrected draws, or else those of NUTS. Raises ``NormalityError`` if there can be none.

    Attributes
    ----------
    points : array
        Unconstrained, and in random order.
    groups : array
        The stretch of a chain that each came from. Different stretches are nearly independent.
    most : int
        How many there can be.
    doubts : list of str
        The reasons not to trust them.
    screens : int
        Roughly the cost of a fit with such draws, in diagnoses.
    """

    def __init__(self, assessment: Assessment, rng: np.random.Generator) -> None:
        self._assessment, self._rng = assessment, rng
        size = assessment.judged.fit.posterior.initial_point.size
        self.most = int(np.clip(ELEMENTS // size, FEWEST, MOST))
        self.points, self.groups, self.screens = np.empty((0, size)), np.empty(0, int), 1
        self.doubts: list[str] = []
        self.extend(FIRST)

    def _more(self, count: int) -> Drawn:
        assessment, weighed = self._assessment, self._assessment.weighed
        if self.screens == 1 and weighed and weighed.is_whole and not weighed.run.distrust:
            with suppress(NormalityError):
                options = Options(-(-count // CHAINS), CHAINS, "corrected")
                return always(assessment, options, self._rng)
        # Most of a run of NUTS goes into starting it, so a second run is also the last.
        count = self.most - len(self.points) if len(self.points) else count
        self.screens = NUTS_SCREENS
        return always(assessment, Options(-(-count // CHAINS), CHAINS, "nuts"), self._rng)

    def extend(self, count: int) -> int:
        """Make ``count`` draws in all if there can be so many, and say how many there are."""
        if (more := min(count, self.most) - len(self.points)) > 0:
            drawn = self._more(more)
            order = self._rng.permutation(len(drawn.flat))
            self.points = np.vstack([self.points, drawn.flat[order]])
            self.groups = np.r_[self.groups, order * GROUPS // order.size]
            self.doubts = list(drawn.doubts)
            self.most = len(self.points) if self.doubts else self.most
        return min(count, len(self.points))
