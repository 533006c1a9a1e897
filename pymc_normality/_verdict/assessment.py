"""The results of a diagnosis, together with what later work on the same model can reuse."""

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
    """The results of a diagnosis, with the approximation and the weighted draws behind them.

    It refers to the model, so unlike ``results`` it cannot be stored.
    """

    results: Results

    @property
    def normal_marginals(self) -> NormalMarginals | None:
        """The normal's quantiles of each scalar that was judged; None if there were no draws."""
        return self.sampling.error_estimates.estimator.normal_marginals if self.sampling else None


def assess(
    approximation: Approximation,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
    worst_only: bool = False,
) -> Assessment:
    """Run the last two steps of ``diagnose`` on a normal that is already fitted.

    ``names`` are the variables to judge. With ``worst_only``, it draws only what the model's
    verdict and its worst scalar need.
    """
    approximation, description, sampling = estimate_errors(
        approximation, names, tolerance, rng, worst_only
    )
    results = judge_normal(approximation, description, sampling, tolerance, rng, worst_only)
    return Assessment(approximation, sampling, results)
