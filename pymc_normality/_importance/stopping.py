"""The stopping rule of every Monte Carlo estimate that can be given more draws.

Make a first run, and at most double it until its error is small enough. If the draws that the
error calls for cannot be afforded, escalate: the caller turns to a better method.
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._importance.psis import Weights

MIN_EFFICIENCY = 0.01  # below one useful draw in 100, MCMC is cheaper, and safer too


def weights_error(weights: Weights) -> float:
    """The Monte Carlo error of a weighted mean, in standard deviations of the posterior.

    It is infinite for weights that have collapsed, which more draws do not mend.
    """
    return weights.ess**-0.5 if weights.efficiency >= MIN_EFFICIENCY else np.inf


@dataclass(frozen=True, eq=False)
class Decision:
    """What to do next with each estimate. One with no draws that does not escalate is finished.

    Attributes
    ----------
    draws : integer array of shape () or (estimates,)
        The draws to add before the rule is asked again.
    escalate : boolean array of the same shape
        Whether the estimate is not good enough, and draws that can be afforded will not make it so.
    """

    draws: Array
    escalate: Array


@dataclass(frozen=True)
class StoppingRule:
    """When an estimate has draws enough, and when more of them are not the way to improve it.

    Attributes
    ----------
    error : float
        The Monte Carlo error that is wanted.
    first : int
        The draws of the first run, before which there is no error to go by.
    most : float
        The most draws in all, as memory or their source allows.
    slack : float
        The factor by which the draws that are called for may exceed those that can be afforded.
        An error is itself an estimate, and one that is a fifth too large calls for half as many
        draws again. With no better method to turn to it is infinite, and all the work is spent.
    least_growth : float
        The smallest step, as a share of the draws so far. A quarter takes a tenth off the error,
        which is about as well as the error is known.
    """

    error: float
    first: int = 0
    most: float = np.inf
    slack: float = 1.5
    least_growth: float = 0.25

    def needed(self, count: int, error: Array | float) -> Array:
        """The total draws that give the wanted error, if ``count`` of them give ``error``."""
        return np.maximum(count * np.square(error / self.error), self.first)

    def decide(
        self,
        count: int,
        error: Array | float,
        affordable: Array | float = np.inf,
        must_double: bool = False,
    ) -> Decision:
        """Stop, draw more or escalate, for one estimate or for several that share their draws.

        Parameters
        ----------
        count : int
            The draws so far.
        error : float or array of shape (estimates,)
            Their Monte Carlo error. One that is infinite or NaN does not fall with more draws.
        affordable : float or array of shape (estimates,)
            The further draws that can be paid for, or that cost as much as the better method.
        must_double : bool
            Whether something besides the error speaks against stopping, such as a heavy tail or an
            open verdict. The draws must then double, however small the error is.

        Returns
        -------
        Decision
            With arrays of the shape to which ``error`` and ``affordable`` broadcast.
        """
        needed = self.needed(count, error)
        if must_double:
            needed = np.maximum(needed, 2 * count)
        available = np.minimum(affordable, self.most - count)
        least_step = max(self.least_growth * count, 1)
        finished = needed <= count
        largest_total = count + np.maximum(available, least_step)
        attainable = (available >= least_step) & (needed < self.slack * largest_total)
        step = np.clip(np.ceil(needed - count), least_step, max(count, self.first))
        draws = np.where(attainable & ~finished, np.minimum(step, available), 0)
        return Decision(draws.astype(int), escalate=~(finished | attainable))
