"""Weigh and judge one normal, and keep what later work on the same model can reuse."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_normality._fitting.approximation import Judged
from pymc_normality._judging.results import Results
from pymc_normality._screen.reach import Reach
from pymc_normality._screen.steps import judge_normal, weigh_draws
from pymc_normality._weighing.judged_marginals import JudgedMarginals


@dataclass(frozen=True, eq=False)
class Assessment(Reach):
    """The results, and the live objects behind them."""

    results: Results

    @property
    def judged_cdfs(self) -> JudgedMarginals | None:
        return self.weighed.measured.tally.judged if self.weighed else None


def assess(
    judged: Judged,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
    brief: bool = False,
) -> Assessment:
    """Weigh and judge a normal that is already fitted."""
    judged, description, weighed = weigh_draws(judged, names, tolerance, rng, brief)
    return Assessment(judged, weighed, judge_normal(judged, description, weighed, tolerance, brief))
