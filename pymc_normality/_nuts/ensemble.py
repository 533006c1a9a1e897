"""A batch of NUTS chains that share a step size and a mass matrix, and learn both together.

Dozens of chains show in ten transitions what one shows in hundreds. So the warm-up is a few short
*windows*, after each of which the mass matrix is fitted again. It ends once that no longer helps.
A warm-up also serves as the trial of a system of coordinates, since it measures what a draw costs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array
from pymc_normality._nuts.batched import BatchedNuts, Transitions, leaf_depth_for, step_work
from pymc_normality._nuts.metric import Metric, fit_metric
from pymc_normality._nuts.run import NutsRun
from pymc_normality._nuts.transformed_density import TransformedDensity
from pymc_normality._optimize.bounds import within_half_a_turn

# A window has so many transitions in all, and at least so many in each chain. Each is longer than
# the last by the factor WINDOW_GROWTH.
WINDOW_TRANSITIONS = 160
MIN_WINDOW = 8
WINDOW_GROWTH = 1.25
MIN_WINDOWS = 3
MAX_WINDOWS = 10
FIRST_DEPTH = 4  # of the trees in the first window; each later one may double them once more
# A warm-up goes on while the steps of a transition fall by this factor, while more than this share
# of the trees are cut short, or while the log density moves by so many standard errors.
STEP_GAIN = 1.35
MAX_CUT_SHARE = 0.25
MAX_DRIFT = 3.5
INCONCLUSIVE_CUT_SHARE = 0.85
AUTOCORRELATION_TIMES = 4  # that it must last, which leave 0.03% of the distance from the start

# In one round of transitions the log step size rises by up to this much in the first window, where
# each chain has its own. Later the chains share one, and it moves less and less.
FIRST_GAIN = 0.5
MAX_FALL = 4.0  # the greatest fall, as a multiple of the greatest rise
# A chain whose log density is this far below the median, in standard deviations of the others', is
# stuck where there is no mass. It is replaced by a copy of another.
STRAGGLER_DISTANCE = 10.0
WATCHED_COORDINATES = 2000  # the most whose autocorrelation is measured


@dataclass(frozen=True)
class Window:
    """What some transitions of all the chains showed.

    Attributes
    ----------
    steps : float
        The mean number of leapfrog steps in a transition.
    autocorrelation_time : float
        The transitions for one effective draw of the slowest coordinate of the model.
    divergent_share, cut_share : float
        The shares of the transitions that diverged, and that ended at the greatest depth.
    logp : array of shape (chains,)
        Each chain's mean log density; NaN if it ended no transition.
    """

    steps: float
    autocorrelation_time: float
    divergent_share: float
    cut_share: float
    logp: Array


def _autocorrelation_time(points: Array, chains: Array) -> float:
    """That of the slowest coordinate, if it were a first-order autoregression.

    ``points``, of shape ``(draws, size)``, are those of one chain after another, and ``chains``
    has the chain of each.
    """
    points = points[:, :: -(-points.shape[1] // WATCHED_COORDINATES)]
    jumps = np.mean(np.diff(points, axis=0)[np.diff(chains) == 0] ** 2, axis=0)
    ratio = np.nan_to_num(4 * points.var(axis=0) / jumps, nan=np.inf)
    return float(np.clip(ratio.max() - 1, 1, len(points)))


class Ensemble:
    """Chains in one system of coordinates, with what they have learnt so far.

    Parameters
    ----------
    transformed : TransformedDensity
        The density that they sample, in the coordinates z.
    z : array of shape (chains, size)
        Where they are. The density and its gradient must be finite there.
    metric : Metric
        The map from the coordinates in which they move to z.
    gradient_work : (float, float)
        The overhead of a batch of gradients of ``transformed``, and the work of each point.
    angles : boolean array of shape (size,)
        The model's coordinates that are angles.
    target_accept : float
    max_depth : int
    rng : Generator

    Attributes
    ----------
    windows : list of Window
        Those of the warm-up so far.
    warmed : int
        The transitions of each chain in those.
    """

    def __init__(
        self,
        transformed: TransformedDensity,
        z: Array,
        metric: Metric,
        gradient_work: tuple[float, float],
        angles: Array,
        target_accept: float,
        max_depth: int,
        rng: np.random.Generator,
    ) -> None:
        self.transformed = transformed
        self.z = z
        self.metric = metric
        self.target_accept = target_accept
        self.max_depth = max_depth
        self.windows: list[Window] = []
        self.warmed = 0
        self._gradient_work = gradient_work
        self._angles = angles
        self._rng = rng
        self._step_size = z.shape[1] ** -0.25  # about right for a standard normal
        self._latest: tuple[Array, Array] | None = None  # a window's z and gradients

    @property
    def step_work(self) -> float:
        """The work of one leapfrog step of all the chains."""
        overhead, cost = self._gradient_work
        return overhead + self._own_work + len(self.z) * cost

    @property
    def _own_work(self) -> float:
        """The part of ``step_work`` that is the sampler's, and not the density's."""
        chains, size = self.z.shape
        return step_work(chains, size, self._leaf_depth) + chains * self.metric.work

    @property
    def _leaf_depth(self) -> int:
        """That of ``BatchedNuts``, for trajectories as long as those of the latest window."""
        return leaf_depth_for(self.windows[-1].steps) if self.windows else 0

    @property
    def latest_points(self) -> Array:
        """The model's points ``(draws, size)`` in the latest window, chain after chain."""
        assert self._latest is not None
        return self._points(self._latest[0])

    @property
    def is_warm(self) -> bool:
        """Whether the chains have forgotten their starts, and further windows would not help."""
        if not MIN_WINDOWS <= len(self.windows) < MAX_WINDOWS:
            return len(self.windows) >= MAX_WINDOWS
        before, last = self.windows[-2:]
        rise = last.logp - before.logp
        rise = rise[np.isfinite(rise)]
        is_drifting = abs(rise.mean()) > MAX_DRIFT * rise.std() / np.sqrt(rise.size)
        is_cut = last.cut_share > MAX_CUT_SHARE and self._depth(-1) < self.max_depth
        is_improving = before.steps > STEP_GAIN * last.steps
        is_young = self.warmed < AUTOCORRELATION_TIMES * last.autocorrelation_time
        return not (is_drifting or is_cut or is_improving or is_young)

    @property
    def is_inconclusive(self) -> bool:
        """Whether nearly all the latest trees were cut short, so that their length is not known."""
        return self.windows[-1].cut_share > INCONCLUSIVE_CUT_SHARE

    @property
    def expected_steps(self) -> float:
        """The leapfrog steps of a transition whose tree may grow in full.

        One that was cut short would have been twice as long, and at least half a period.
        """
        window = self.windows[-1]
        uncut = max(2 * window.steps, np.pi / self._step_size)
        steps = window.steps + window.cut_share * (uncut - window.steps)
        return min(steps, 2**self.max_depth)

    def _depth(self, later: int = 0) -> int:
        """The greatest depth of the trees in the next window, or in one so much later."""
        return min(FIRST_DEPTH + len(self.windows) + later, self.max_depth)

    @property
    def next_length(self) -> int:
        """The transitions of each chain in the next window."""
        first = max(WINDOW_TRANSITIONS / len(self.z), MIN_WINDOW)
        return int(first * WINDOW_GROWTH ** len(self.windows))

    def refitted_metric(self) -> Metric:
        """The mass matrix that suits the draws of the latest window."""
        assert self._latest is not None
        if self._angles.any() and not self.transformed.is_as_written:  # z cannot be unwound
            return self.metric
        return fit_metric(*self._latest, self.metric)

    def warm(self, length: int | None = None, refit: bool = True) -> None:
        """Run one more window, with a mass matrix that is first refitted to the last one's draws.

        It ends when the chains have made ``length`` transitions on average, so that none waits.
        """
        if self._latest and refit:
            self.metric = self.refitted_metric()
        length = length or self.next_length
        nuts = self._nuts(self._depth() if refit else self.max_depth)
        white = self.metric.whiten(self.z)
        logp = np.full(len(white), np.nan)
        kept = []
        rounds = 0.0
        for done in self._transitions(nuts):
            rounds += done.chains.size / len(white)
            self._adapt_step_sizes(nuts.step_sizes, done, rounds)
            white[done.chains] = done.points
            logp[done.chains] = done.stats["logp"]
            if rounds > length / (4 if self.windows else 2):  # the step size is still far off
                kept.append(done)
            if rounds >= length:
                break
        self._step_size = float(np.median(nuts.step_sizes))
        self.warmed += length
        self.z = self.metric.unwhiten(white)
        self._review(Transitions.joined(kept), logp)

    def _adapt_step_sizes(self, step_sizes: Array, done: Transitions, rounds: float) -> None:
        """Move them in place towards the target acceptance rate, by Robbins and Monro's method.

        ``rounds`` is the mean number of transitions that a chain has made in this window.
        """
        rejected = (1 - done.stats["acceptance_rate"]) / (1 - self.target_accept)
        change = FIRST_GAIN * np.maximum(1 - rejected, -MAX_FALL)
        if self.windows:
            step_sizes *= np.exp(change.sum() / step_sizes.size / (1 + rounds / 2))
        else:
            step_sizes[done.chains] *= np.exp(change)

    def _review(self, done: Transitions, logp: Array) -> None:
        """Record a window, and replace any stragglers. ``logp`` is each chain's latest density."""
        lower, median = np.nanquantile(logp, [0.25, 0.5])
        spread = max(1.5 * (median - lower), np.sqrt(self.z.shape[1] / 2), 2.0)
        is_straggler = logp < median - STRAGGLER_DISTANCE * spread
        donors = self._rng.choice(np.flatnonzero(~is_straggler), is_straggler.sum())
        self.z[is_straggler] = self.z[donors]

        rows = ~is_straggler[done.chains]
        z = self.metric.unwhiten(done.points[rows])
        points = self._points(z)
        if self.transformed.is_as_written:
            z = points
        self._latest = z, self.metric.push_forward(done.gradients[rows])
        stats = done.stats
        counts = np.bincount(done.chains, minlength=logp.size)
        window = Window(
            steps=float(stats["n_steps"].mean()),
            autocorrelation_time=_autocorrelation_time(points, done.chains[rows]),
            divergent_share=float(stats["diverging"].mean()),
            cut_share=float(stats["reached_max_treedepth"].mean()),
            logp=np.bincount(done.chains, stats["logp"], logp.size) / counts,
        )
        self.windows.append(window)

    def _points(self, z: Array) -> Array:
        """The model's points at z ``(draws, size)``, with each angle on one turn about its mean.

        Chains wind round an angle, and how far they have done so says nothing of its spread.
        """
        points = self.transformed.points(z)
        if not self._angles.any():
            return points
        return within_half_a_turn(points, np.angle(np.exp(1j * points).sum(axis=0)), self._angles)

    def shorten_steps(self, target_accept: float) -> None:
        """Aim at a higher acceptance rate, and run a window to find the step size for it."""
        # Rejections go as the square of the step size.
        self._step_size *= np.sqrt((1 - target_accept) / (1 - self.target_accept))
        self.target_accept = target_accept
        self.warm(refit=False, length=2 * max(WINDOW_TRANSITIONS // len(self.z), MIN_WINDOW))

    def sample(self, draws: int, advance: Callable[[], None]) -> NutsRun:
        """So many more draws of z from each chain, or fewer if the time runs out.

        ``advance`` is called for each, to move a progress bar.
        """
        chains, size = self.z.shape
        points = np.empty((chains, draws, size))
        stats: dict[str, Array] = {}
        counts = np.zeros(chains, int)
        nuts = self._nuts(self.max_depth)
        try:
            for done in self._transitions(nuts):
                places = done.chains, counts[done.chains]
                points[places] = done.points
                for name, values in done.stats.items():
                    if name not in stats:
                        stats[name] = np.empty((chains, draws), values.dtype)
                    stats[name][places] = values
                counts[done.chains] += 1
                for count in counts[done.chains].tolist():
                    advance()
                    if count == draws:
                        nuts.stop(np.flatnonzero(counts == draws))
        except budget.OutOfTime:
            if not counts.min():
                raise
        points = points[:, : counts.min()]
        for chain in points:  # one by one, to need little more memory
            chain[:] = self.metric.unwhiten(chain)
        self.z = points[:, -1].copy()
        return NutsRun(points, {name: x[:, : counts.min()] for name, x in stats.items()})

    def _nuts(self, max_depth: int) -> BatchedNuts:
        """The chains as they stand, ready to move in the metric's white coordinates."""
        metric = self.metric

        def evaluate(white: Array) -> tuple[Array, Array]:
            logp, gradient = self.transformed.logp_and_gradient(metric.unwhiten(white))
            return logp, metric.pull_back(gradient)

        step_sizes = np.full(len(self.z), self._step_size)
        white = metric.whiten(self.z)
        return BatchedNuts(evaluate, white, step_sizes, max_depth, self._rng, self._leaf_depth)

    def _transitions(self, nuts: BatchedNuts) -> Iterator[Transitions]:
        """Yield the chains' transitions as they end, while any chain is running."""
        own_work = self._own_work + len(self.z) * self.transformed.work
        leaf_work = own_work * 2**self._leaf_depth
        while nuts.running:
            budget.spend(leaf_work)
            if done := nuts.grow():
                yield done
