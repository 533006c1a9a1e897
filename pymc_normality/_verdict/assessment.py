"""Weigh and judge one normal, and keep what later work on the same model can reuse."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_normality._importance.fitted_sampler import FittedSampler
from pymc_normality._importance.marginals.normal import NormalMarginals
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.steps import estimate_errors, judge_normal


@dataclass(frozen=True, eq=False)
class Assessment(FittedSampler):
    """The results, and the live objects behind them."""

    results: Results

    @property
    def normal_marginals(self) -> NormalMarginals | None:
        return self.sampling.error_estimates.estimator.normal_marginals if self.sampling else None


def assess(
    approximation: Approximation,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
    brief: bool = False,
) -> Assessment:
    """Weigh and judge a normal that is already fitted."""
    approximation, description, sampling = estimate_errors(
        approximation, names, tolerance, rng, brief
    )
    return Assessment(
        approximation,
        sampling,
        judge_normal(approximation, description, sampling, tolerance, brief),
    )
