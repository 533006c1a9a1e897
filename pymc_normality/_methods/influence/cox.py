"""Deleting individuals from a Cox regression with Breslow ties, in linear time.

Section 7 of Moolgavkar, Lustbader and Venzon (1984) makes a matched set of each death and all who
were then at risk. There are about n²/2 pairs of a person and a set, so they are never listed. A
person's probability P = risk / total is a product, and so its sums over sets are running sums.
The correction P / (1 - P) is not, but its series P + P² + … is, term by term. The few pairs with
a large P are added one by one.
"""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._methods.influence.one_step import Deletions, scoring_step
from pymc_normality._methods.surface.surface import (
    check_memory,
    outer_products,
    sums_by_label,
)

# A larger P is not summed by its series. At most eight people in a set can have one.
LARGE_PROBABILITY = 1 / 8
SERIES_TERMS = 18  # LARGE_PROBABILITY ** SERIES_TERMS is below the rounding error
# The range of the log total risk within one running sum, so that its highest power is finite.
MAX_LOG_RANGE = 30.0


class RiskSets:
    """The sets of people at risk at each distinct time of death, in order of time.

    Parameters
    ----------
    log_risk : array of shape (people,)
    gradient : array of shape (people, m)
        The gradient of each log risk, in whitened coordinates.
    time, event : array of shape (people,)
        When each person died or was censored, and 1 for those who died.

    Attributes
    ----------
    deaths : array of shape (sets,)
        How many died at each time.
    last_set : array of int, of shape (people,)
        Each person is in every set up to this one. It is -1 for a person who is in none.
    total_risk : array of shape (sets,)
        It never rises from one set to the next.
    mean, covariance : array of shape (sets, m) and (sets, m, m)
        The moments of the gradient in each set, with the probabilities P as weights.
    """

    def __init__(self, log_risk: Array, gradient: Array, time: Array, event: Array) -> None:
        check_memory(gradient.shape, "A Cox regression")
        self.log_risk = log_risk - log_risk.max()
        self.event = event > 0
        times, self.deaths = np.unique(time[self.event], return_counts=True)
        self.last_set = np.searchsorted(times, time, side="right") - 1
        self.total_risk = self._risk_weighted_sums(np.ones(len(time)))
        self.gradient = gradient - gradient.mean(axis=0)
        self.mean = self._set_averages(self.gradient)
        mean_square = self._set_averages(outer_products(self.gradient))
        self.covariance = mean_square - outer_products(self.mean)

    def _risk_weighted_sums(self, values: Array) -> Array:
        """Each set's sum of risk × values: ``(people, ...)`` gives ``(sets, ...)``."""
        weighted = (values.T * np.exp(self.log_risk)).T
        by_last_set = sums_by_label(weighted, self.last_set, len(self.deaths))
        return np.cumsum(by_last_set[::-1], axis=0)[::-1]

    def _set_averages(self, values: Array) -> Array:
        """Each set's sum of P × values: ``(people, ...)`` gives ``(sets, ...)``."""
        return (self._risk_weighted_sums(values).T / self.total_risk).T

    @property
    def information(self) -> Array:
        """The expected information of the partial likelihood, of shape ``(m, m)``."""
        return np.tensordot(self.deaths, self.covariance, 1)

    def _power_sums(self, values: Array, power: int, last: Array) -> Array:
        """Each person's sum of deaths × P ** power × values, over the sets up to their ``last``.

        ``values`` has the shape ``(sets, k)``, ``last`` ``(people,)`` and the result
        ``(people, k)``.
        """
        log_total = np.log(self.total_risk)
        # Row s is the sum up to set s, times its total ** power. It is taken in stretches, each
        # relative to its first total, so that nothing overflows.
        running = np.empty_like(values)
        starts = np.flatnonzero(np.diff((log_total[0] - log_total) // MAX_LOG_RANGE, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], len(values)], strict=True):
            growth = np.exp(power * (log_total[start] - log_total[start:stop]))[:, None]
            part = np.cumsum(self.deaths[start:stop, None] * growth * values[start:stop], axis=0)
            if start:
                ratio = self.total_risk[start] / self.total_risk[start - 1]
                part += running[start - 1] * ratio**power
            running[start:stop] = part / growth
        log_p = np.where(last >= 0, self.log_risk - log_total[last], -np.inf)
        return np.exp(power * log_p)[:, None] * running[last]

    def _pairs_after(self, last_summed: Array) -> tuple[Array, Array, Array]:
        """List the pairs of a person and a set of theirs after ``last_summed``, ``(people,)``.

        Returns the person, the set, and how many other people died in it, each of shape
        ``(pairs,)``. Pairs in which no other person died are left out.
        """
        counts = self.last_set - last_summed
        person = np.repeat(np.arange(len(counts)), counts)
        steps_back = np.arange(len(person)) - (np.cumsum(counts) - counts)[person]
        sets = self.last_set[person] - steps_back
        dies_here = self.event[person] & (sets == self.last_set[person])
        other_deaths = self.deaths[sets] - dies_here
        kept = other_deaths > 0
        return person[kept], sets[kept], other_deaths[kept]

    def _odds_sums(self, values: Array, order: int) -> Array:
        """Each person's sum of P / (1 - P) ** order × values, over the deaths of other people.

        ``values`` has the shape ``(sets, k)`` and the result ``(people, k)``. ``order`` is 1 or 2.
        """
        risk = np.exp(self.log_risk)
        # The series serves while a person's P is small, and stops short of the set of their death.
        last_small = np.searchsorted(-self.total_risk, -risk / LARGE_PROBABILITY, side="right") - 1
        last_small = np.minimum(last_small, self.last_set - self.event)
        sums = np.zeros((len(risk), values.shape[1]))
        for power in range(1, SERIES_TERMS + 1):
            sums += power ** (order - 1) * self._power_sums(values, power, last_small)

        person, sets, other_deaths = self._pairs_after(last_small)
        p = risk[person] / self.total_risk[sets]
        np.add.at(sums, person, (other_deaths * p / (1 - p) ** order)[:, None] * values[sets])
        return sums

    def _moments(self) -> Array:
        """For each set: 1, its mean and that mean's outer product, ``(sets, 1 + m + m²)``."""
        count = len(self.mean)
        return np.c_[np.ones(count), self.mean, outer_products(self.mean).reshape(count, -1)]

    def _scatter(self, moments: Array) -> Array:
        """Each person's weighted sum over sets of c c', where c is their gradient less the mean.

        ``moments``, of shape ``(people, 1 + m + m²)``, has the sums of ``_moments`` with the same
        weights. The result has the shape ``(people, m, m)``.
        """
        size = self.gradient.shape[1]
        cross = self.gradient[:, :, None] * moments[:, None, 1 : size + 1]
        squares = moments[:, size + 1 :].reshape(-1, size, size)
        return moments[:, :1, None] * outer_products(self.gradient) - cross - cross.mT + squares

    def deletions(self) -> Deletions:
        """Formula (6) for each person, with the exact score that is lost with them."""
        size = self.gradient.shape[1]
        moments = self._moments()
        odds = self._odds_sums(moments[:, : size + 1], 1)
        score = self.event[:, None] * (self.gradient - self.mean[self.last_set])
        score -= odds[:, :1] * self.gradient - odds[:, 1:]
        expected = self._power_sums(moments, 1, self.last_set)
        delta, leverage = scoring_step(self._scatter(expected), score)

        # The sum of (y - P)² / P is that of P, plus 1/P - 2 at the person's death if there is one.
        inverse_p = self.total_risk[self.last_set] * np.exp(-self.log_risk * self.event)
        squared_residual = expected[:, 0] + np.where(self.event, inverse_p, 2) - 2
        return Deletions(score, delta, squared_residual, leverage)

    def observed_information(self, hessian: Array) -> tuple[Array, Array]:
        """The observed information, from the Hessian of each log risk, ``(people, m, m)``.

        Returns
        -------
        total : array of shape (m, m)
        lost : array of shape (people, m, m)
            The part of it that is lost with each person.
        """
        log_total_hessian = self.covariance + self._set_averages(hessian)
        count = len(log_total_hessian)
        of_death = self.event[:, None, None] * (log_total_hessian[self.last_set] - hessian)
        odds = self._odds_sums(np.c_[np.ones(count), log_total_hessian.reshape(count, -1)], 1)
        lost = of_death + odds[:, :1, None] * hessian - odds[:, 1:].reshape(hessian.shape)
        return of_death.sum(axis=0), lost + self._scatter(self._odds_sums(self._moments(), 2))
