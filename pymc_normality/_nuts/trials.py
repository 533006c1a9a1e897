"""Choose the coordinates for NUTS by short trials: those fitted to the posterior, or the model's.

Each trial is the beginning of a warm-up, so the winner's is not wasted. The second is made only if
the first leaves something to gain, and its chains start where the first one's ended.

* About a peak with a normal, the first is in coordinates fitted to that normal, and the second on
  the model as it is written.
* With no normal, the first is on the model as it is written, from scattered starts. The second is
  in coordinates fitted to its draws. Chains that have found different modes thus stay in them.

Fitted coordinates must prove themselves. If their trajectories are too long for a trial to measure,
the model is sampled as it is written, which is the least that the user would have had.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import AnyNormal
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts import work
from pymc_normality._nuts.affine import AffineTransform, affine_from_metric, affine_from_normal
from pymc_normality._nuts.ensemble import MIN_WINDOWS, Ensemble
from pymc_normality._nuts.metric import Metric, fit_metric
from pymc_normality._nuts.run import MAX_DEPTH
from pymc_normality._nuts.transformed_density import TransformedDensity, fit_coordinates
from pymc_normality._optimize.partition import Part
from pymc_normality._optimize.starts import usable

TARGET_ACCEPT = 0.8  # as in PyMC and nutpie
# Shares of the work of a first run of nutpie: to fit the affine transform and the scaling, and for
# a trial, which then begins no further window.
AFFINE_SHARE = 0.05
SCALING_SHARE = 0.1
TRIAL_SHARE = 0.12
# In a trial with no more steps for an effective draw, and no more divergences, little is to be won.
GOOD_STEPS = 60
FEW_DIVERGENCES = 0.004
# This share of divergences counts as twice the work, since shorter steps must cure it.
COSTLY_DIVERGENCES = 0.01


def work_per_effective_draw(ensemble: Ensemble) -> float:
    """What a trial's latest window showed it to be, with a penalty for divergences."""
    window = ensemble.windows[-1]
    penalty = 1 + window.divergent_share / COSTLY_DIVERGENCES
    return ensemble.step_work * window.steps * window.autocorrelation_time * penalty


def _is_good(ensemble: Ensemble) -> bool:
    window = ensemble.windows[-1]
    is_quick = window.steps * window.autocorrelation_time <= GOOD_STEPS
    return ensemble.is_warm and is_quick and window.divergent_share <= FEW_DIVERGENCES


@dataclass(frozen=True, eq=False)
class Trials:
    """The trials for a posterior, or for one ``part`` of it."""

    posterior: Posterior
    part: Part | None
    options: SampleOptions
    rng: np.random.Generator

    def first(self, normal: AnyNormal | None) -> Ensemble:
        """The chains after the first trial, given the normal at the peak if there is one.

        The density is checked against the user's model where they have gone.
        """

        def attempt() -> Ensemble:
            return self._tried(self._about(normal) if normal else self._from_scattered_starts())

        def site(ensemble: Ensemble) -> tuple[Array, Array]:
            points = ensemble.latest_points
            return points.mean(axis=0), points.std(axis=0)

        return self.posterior.repeat_until_verified(attempt, site)

    def best(self, first: Ensemble) -> Ensemble:
        """The chains of the first trial, or those of a second if it does better."""
        if _is_good(first):
            return first
        if first.transformed.is_as_written:
            written = first
            fitted = None if first.is_inconclusive else self._fitted_to_draws(first)
            if fitted is None or self._tried(fitted).is_inconclusive:
                return written
        else:
            fitted = first
            written = self._as_written(first)
            if first.is_inconclusive:
                written.warm()
                return written
            self._tried(written)
        return min(fitted, written, key=work_per_effective_draw)

    @property
    def _density(self) -> Density:
        density = self.posterior.density()
        return self.part.density(density) if self.part else density

    @property
    def _unchanged(self) -> TransformedDensity:
        """The density in the model's own coordinates."""
        density = self._density
        return TransformedDensity(density, AffineTransform.identity(density.size), part=self.part)

    @property
    def _shape(self) -> tuple[int, int]:
        """The number of chains in a batch, and of coordinates."""
        chains = work.batch_size(self.posterior, self.options.draws, self.options.chains)
        return chains, self.posterior.initial_point.size

    def _fitted(self, affine: AffineTransform) -> TransformedDensity:
        max_work = SCALING_SHARE * work.first_run_work(self.posterior)
        return replace(fit_coordinates(self._density, affine, self.rng, max_work), part=self.part)

    def _ensemble(
        self, transformed: TransformedDensity, z: Array, metric: Metric | None = None
    ) -> Ensemble:
        """Chains that start at z ``(chains, size)``, or nearer the metric's centre if they must."""
        size = z.shape[1]
        metric = metric or Metric.diagonal(np.zeros(size), np.ones(size))
        density = Density(lambda z: z[:, 0], transformed.logp_and_gradient, [""] * size)
        starts, _ = usable(density, z, metric.centre)
        if not len(starts):
            raise self.posterior.zero_density_error()
        return Ensemble(
            transformed,
            np.resize(starts, z.shape),
            metric,
            work.gradient_work(self.posterior, transformed),
            self.posterior.periodic,
            float(self.options.target_accept or TARGET_ACCEPT),
            self.options.max_treedepth or MAX_DEPTH,
            self.rng,
        )

    def _tried(self, ensemble: Ensemble) -> Ensemble:
        """The chains, once they are warm or have used the work of a trial."""
        allowed = TRIAL_SHARE * work.first_run_work(self.posterior)
        ledger = budget.current()
        end = ledger.spent + min(allowed, ledger.work_in_time / 4)
        while len(ensemble.windows) < MIN_WINDOWS or (ledger.spent < end and not ensemble.is_warm):
            ensemble.warm()
        return ensemble

    def _about(self, normal: AnyNormal) -> Ensemble:
        max_work = AFFINE_SHARE * work.first_run_work(self.posterior)
        affine = affine_from_normal(self.posterior, self._density, normal, self.rng, max_work)
        return self._ensemble(self._fitted(affine), self.rng.standard_normal(self._shape))

    def _from_scattered_starts(self) -> Ensemble:
        """Chains on the model as written, within one of its initial point, as in ``pm.sample``."""
        start = self.posterior.valid_start(self.rng)
        z = start + self.rng.uniform(-1, 1, self._shape)
        ensemble = self._ensemble(self._unchanged, z, Metric.diagonal(start, np.ones(start.size)))
        metric = fit_metric(ensemble.z, self._density.gradient(ensemble.z), ensemble.metric)
        ensemble.metric = Metric.diagonal(start, metric.scales)
        return ensemble

    def _as_written(self, fitted: Ensemble) -> Ensemble:
        """Chains on the model as written, with the mass matrix that another trial's draws give."""
        points = fitted.latest_points
        unit = Metric.diagonal(points[0], np.ones(points.shape[1]))
        metric = fit_metric(points, self._density.gradient(points), unit)
        return self._ensemble(self._unchanged, fitted.transformed.points(fitted.z), metric)

    def _fitted_to_draws(self, written: Ensemble) -> Ensemble | None:
        """Chains in coordinates fitted to a trial's draws; None if those add no scaling."""
        transformed = self._fitted(affine_from_metric(self.posterior, written.refitted_metric()))
        if not transformed.scaling:
            return None
        return self._ensemble(transformed, transformed.coordinates(written.z))
