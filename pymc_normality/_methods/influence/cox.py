"""Deleting individuals from a Cox regression with Breslow ties, in linear time.

Section 7 of Moolgavkar, Lustbader and Venzon (1984) makes a matched set of each death and all who
were then at risk. There are about n²/2 pairs of a person and a set, so they are never listed. A
person's probability P = risk / total is a product, and so its sums over sets are running sums.
The correction P / (1 - P) is not, but its series P + P² + … is, term by term. The few pairs with
a large P are added one by one.
"""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._methods.influence.one_step import Deletions, step
from pymc_normality._methods.surface.surface import check_room, outer, sums

LARGE = 1 / 8  # at most eight people in a set can have a larger probability
TERMS = 18  # LARGE ** TERMS is below the rounding error
SPAN = 30.0  # of the log total within one running sum, so that exp(TERMS * SPAN) is finite


class RiskSets:
    """The sets at each distinct time of death, from each person's log risk and its gradient."""

    def __init__(self, log_risk: Array, gradient: Array, time: Array, event: Array) -> None:
        check_room(gradient.shape, "A Cox regression")
        self.log_risk, self.event = log_risk - log_risk.max(), event > 0
        times, self.deaths = np.unique(time[self.event], return_counts=True)
        self.last = np.searchsorted(times, time, side="right") - 1  # -1 for one who is in no set
        self.total = self._over_people(np.ones(len(time)))
        self.gradient = gradient - gradient.mean(axis=0)
        self.mean = self._average(self.gradient)
        self.covariance = self._average(outer(self.gradient)) - outer(self.mean)

    def _over_people(self, values: Array) -> Array:
        weighted = (values.T * np.exp(self.log_risk)).T
        return np.cumsum(sums(weighted, self.last, len(self.deaths))[::-1], axis=0)[::-1]

    def _average(self, values: Array) -> Array:
        return (self._over_people(values).T / self.total).T

    @property
    def information(self) -> Array:
        return np.tensordot(self.deaths, self.covariance, 1)

    def _power_sums(self, values: Array, power: int, last: Array) -> Array:
        """Each person's sum of deaths × P ** power × values, over the sets up to their last."""
        log_total, running = np.log(self.total), np.empty_like(values)
        epochs = np.flatnonzero(np.diff((log_total[0] - log_total) // SPAN, prepend=-1))
        for start, stop in zip(epochs, [*epochs[1:], len(values)], strict=True):
            growth = np.exp(power * (log_total[start] - log_total[start:stop]))[:, None]
            part = np.cumsum(self.deaths[start:stop, None] * growth * values[start:stop], axis=0)
            if start:
                part += running[start - 1] * (self.total[start] / self.total[start - 1]) ** power
            running[start:stop] = part / growth
        log_p = np.where(last >= 0, self.log_risk - log_total[last], -np.inf)
        return np.exp(power * log_p)[:, None] * running[last]

    def _odds_sums(self, values: Array, order: int) -> Array:
        """Each person's sum of P / (1 - P) ** order × values, over the deaths of other people."""
        risk, people = np.exp(self.log_risk), np.arange(len(self.last))
        small = np.searchsorted(-self.total, -risk / LARGE, side="right") - 1
        small = np.minimum(small, self.last - self.event)
        found = np.zeros((len(people), values.shape[1]))
        for power in range(1, TERMS + 1):
            found += power ** (order - 1) * self._power_sums(values, power, small)

        counts = self.last - small
        person = np.repeat(people, counts)
        sets = self.last[person] - (np.arange(len(person)) - (np.cumsum(counts) - counts)[person])
        others = self.deaths[sets] - (self.event[person] & (sets == self.last[person]))
        person, sets, others = (x[others > 0] for x in (person, sets, others))
        p = risk[person] / self.total[sets]
        np.add.at(found, person, (others * p / (1 - p) ** order)[:, None] * values[sets])
        return found

    def _moments(self) -> Array:
        """1, the mean and its square, side by side for each set."""
        return np.c_[
            np.ones(len(self.mean)), self.mean, outer(self.mean).reshape(len(self.mean), -1)
        ]

    def _scatter(self, moments: Array) -> Array:
        """Each person's sum of weight × c c', from the same weighted sums of ``_moments``."""
        size = self.gradient.shape[1]
        cross = self.gradient[:, :, None] * moments[:, None, 1 : size + 1]
        squares = moments[:, size + 1 :].reshape(-1, size, size)
        return moments[:, :1, None] * outer(self.gradient) - cross - cross.mT + squares

    def deletions(self) -> Deletions:
        """Formula (6) for each person, with the exact score that is lost with them."""
        moments = self._moments()
        odds = self._odds_sums(moments[:, : self.gradient.shape[1] + 1], 1)
        score = self.event[:, None] * (self.gradient - self.mean[self.last])
        score -= odds[:, :1] * self.gradient - odds[:, 1:]
        expected = self._power_sums(moments, 1, self.last)
        delta, leverage = step(self._scatter(expected), score)
        own = np.where(self.event, self.total[self.last] * np.exp(-self.log_risk * self.event), 2)
        return Deletions(score, delta, expected[:, 0] + own - 2, leverage)

    def observed_information(self, hessian: Array) -> tuple[Array, Array]:
        """The total, and what is lost with each person, from the Hessian of each log risk."""
        spread = self.covariance + self._average(hessian)
        own = self.event[:, None, None] * (spread[self.last] - hessian)
        odds = self._odds_sums(np.c_[np.ones(len(spread)), spread.reshape(len(spread), -1)], 1)
        lost = own + odds[:, :1, None] * hessian - odds[:, 1:].reshape(hessian.shape)
        return own.sum(axis=0), lost + self._scatter(self._odds_sums(self._moments(), 2))
