"""NUTS for many chains at once, so that each leapfrog step is one batched gradient.

A gradient on the tape costs hardly more for dozens of points than for one, and needs no compiling.
The samplers of nutpie and PyMC ask for one point at a time, so they cannot use that.

The algorithm is that of Hoffman and Gelman (2014), with Betancourt's (2017) multinomial choice of
the draw, and with each tree built leaf by leaf (Phan, Pradhan and Jankowiak 2019). No chain waits
for another: one that ends its trajectory begins the next in the following batch (Dance et al.
2025). The mass matrix is the identity, so the density should be given in whitened coordinates.

Keeping the trees costs more than a cheap gradient does. So where trajectories are long, a leaf is
reached by several leapfrog steps. That map is as reversible as one step, and preserves volume too.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_normality._core.density import Array

# Maps points (chains, size) to their log densities (chains,) and gradients (chains, size).
BatchGradient = Callable[[Array], tuple[Array, Array]]

MAX_ENERGY_ERROR = 1000.0  # a step with a greater one has diverged, as in PyMC, nutpie and Stan
# Each trajectory's step size is multiplied by a factor in this range. With a fixed step, the trees
# of a nearly normal density can come full circle, and so miss their U-turn.
STEP_JITTER = (0.85, 1.15)

# The work besides the gradient, for the batch and for each coordinate of a chain: of a leaf, and of
# each leapfrog step.
LEAF_WORK = (200_000, 20)
STEP_WORK = (25_000, 6)
# The leaves of a typical trajectory. With fewer, its length and its draw are chosen coarsely.
FEWEST_LEAVES = 7
MAX_LEAF_DEPTH = 3  # longer leaves save little more, and pass over U-turns


def leaf_depth_for(steps: float) -> int:
    """The log, to base two, of the leapfrog steps to a leaf, for trajectories of so many steps."""
    return int(np.clip(np.log2(steps / FEWEST_LEAVES), 0, MAX_LEAF_DEPTH))


def step_work(chains: int, size: int, leaf_depth: int) -> float:
    """The sampler's own work for one leapfrog step of so many chains."""
    of_leaf, of_step = (batch + each * chains * size for batch, each in (LEAF_WORK, STEP_WORK))
    return of_step + of_leaf / 2**leaf_depth


@cache
def _checkpoint_tables(max_depth: int) -> tuple[Array, Array]:
    """Which earlier leaves of a subtree each leaf is compared with, in the search for a U-turn.

    An even leaf begins some balanced subtrees, so it is kept in a slot. An odd leaf ends as many
    of them as its number has trailing ones in binary.

    Returns
    -------
    slots : integer array of shape (leaves,)
        The slot in which an even leaf is kept. For an odd leaf it is a spare one, ``max_depth``.
    checks : boolean array of shape (leaves, max_depth)
        The slots with the first leaves of the subtrees that a leaf ends.
    """
    leaves = np.arange(2 ** (max_depth - 1))
    bits = (leaves[:, None] >> np.arange(max_depth)) & 1
    last = bits[:, 1:].sum(axis=1)
    first = last - bits.cumprod(axis=1).sum(axis=1) + 1
    levels = np.arange(max_depth)
    checks = (first[:, None] <= levels) & (levels <= last[:, None])
    return np.where(leaves % 2, max_depth, last), checks


def _dot(a: Array, b: Array) -> Array:
    """The inner products of corresponding rows."""
    return np.einsum("ij,ij->i", a, b)


@dataclass(frozen=True, eq=False)
class Transitions:
    """The transitions that some chains have just completed. Each array has a row for each.

    Attributes
    ----------
    chains : integer array of shape (transitions,)
        The numbers of those chains.
    points, gradients : arrays of shape (transitions, size)
        Their new draws, and the gradients there.
    stats : dict of arrays of shape (transitions,)
        The sampler's statistics under ArviZ's names, and ``logp``, the density that was sampled.
    """

    chains: Array
    points: Array
    gradients: Array
    stats: dict[str, Array]

    @classmethod
    def joined(cls, parts: Sequence["Transitions"]) -> "Transitions":
        """All of these, one chain after another, and each chain's in their order."""
        chains = np.concatenate([part.chains for part in parts])
        order = np.argsort(chains, kind="stable")

        def column(arrays: Iterable[Array]) -> Array:
            return np.concatenate(list(arrays))[order]

        return cls(
            chains[order],
            column(part.points for part in parts),
            column(part.gradients for part in parts),
            {name: column(part.stats[name] for part in parts) for name in parts[0].stats},
        )


class BatchedNuts:
    """Chains of NUTS, which ``grow`` advances by one leaf each.

    A *state* is a row that holds a position, a momentum, the gradient, the log density and the
    energy. The momentum at either end of a trajectory points outwards, so that a trajectory grows
    backwards in time when its two ends are swapped.

    Parameters
    ----------
    evaluate : callable
        The log density and its gradient.
    starts : array of shape (chains, size)
        Points at which both are finite.
    step_sizes : array of shape (chains,)
        They may be changed at any time, and then hold from each chain's next trajectory.
    max_depth : int
        A trajectory has fewer than ``2**max_depth`` leapfrog steps.
    rng : Generator
    leaf_depth : int
        Each leaf takes ``2**leaf_depth`` of them. It must be less than ``max_depth``.
    """

    def __init__(
        self,
        evaluate: BatchGradient,
        starts: Array,
        step_sizes: Array,
        max_depth: int,
        rng: np.random.Generator,
        leaf_depth: int = 0,
    ) -> None:
        count, size = starts.shape
        self.step_sizes = step_sizes.copy()
        self._evaluate = evaluate
        self._leaf_depth = leaf_depth
        self._max_depth = max_depth - leaf_depth
        self._rng = rng
        self._position, self._momentum, self._gradient = (
            slice(i * size, (i + 1) * size) for i in range(3)
        )

        # Every array from here on has a row for each chain that is still running.
        self._chains = np.arange(count)
        # States: the growing end, the other end, and the draws of the tree and of its new subtree.
        self._tip, self._tail, self._draw, self._candidate = np.zeros((4, count, 3 * size + 2))
        self._checkpoints = np.empty((count, self._max_depth + 1, 2 * size))  # position, momentum
        self._depth, self._leaf, self._leaves = np.zeros((3, count), int)
        self._log_weight, self._subtree_log_weight = np.zeros((2, count))
        self._step, self._start_energy, self._acceptance = np.zeros((3, count))

        self._draw[:, self._position] = starts
        self._draw[:, -2], self._draw[:, self._gradient] = evaluate(starts)
        self._begin_trajectories(self._chains, self._draw.copy())

    @property
    def running(self) -> int:
        """The number of chains that have not been stopped."""
        return self._chains.size

    def stop(self, chains: Array) -> None:
        """Take the chains with these numbers out of the batch."""
        kept = ~np.isin(self._chains, chains)
        for name, rows in list(vars(self).items()):
            if isinstance(rows, np.ndarray) and name != "step_sizes":
                setattr(self, name, rows[kept])

    def grow(self) -> Transitions | None:
        """Add a leaf to every chain's tree, and return the transitions that this completes."""
        energy_error = self._move_tips()
        diverged = ~(energy_error < MAX_ENERGY_ERROR)
        self._offer_leaves(np.where(diverged, -np.inf, -energy_error))
        ended = diverged | self._subtree_has_turned()
        self._leaf += 1

        complete = ((self._leaf == 1 << self._depth) & ~ended).nonzero()[0]
        at_max_depth = np.zeros(self.running, bool)
        if complete.size:
            self._merge_subtrees(complete)
            has_turned = self._tree_has_turned(complete)
            at_max_depth[complete] = (self._depth[complete] == self._max_depth) & ~has_turned
            ended[complete] = has_turned | at_max_depth[complete]
            self._begin_subtrees(complete[~ended[complete]])

        rows = ended.nonzero()[0]
        if not rows.size:
            return None
        draws = self._draw.take(rows, 0)
        stats = {
            "diverging": diverged[rows],
            "energy": draws[:, -1],
            "step_size": self._step[rows],
            "n_steps": self._leaves[rows] << self._leaf_depth,
            "tree_depth": self._depth[rows] + self._leaf_depth,
            "acceptance_rate": self._acceptance[rows] / self._leaves[rows],
            "reached_max_treedepth": at_max_depth[rows],
            "logp": draws[:, -2],
        }
        self._begin_trajectories(rows, draws.copy())
        return Transitions(
            self._chains[rows], draws[:, self._position], draws[:, self._gradient], stats
        )

    def _move_tips(self) -> Array:
        """Move each growing end to its next leaf, and return the errors in the energy."""
        tip = self._tip
        step = self._step[:, None]
        momentum = tip[:, self._momentum] + step / 2 * tip[:, self._gradient]
        position = tip[:, self._position] + step * momentum
        logp, gradient = self._evaluate(position)
        for _ in range(2**self._leaf_depth - 1):
            momentum += step * gradient
            position += step * momentum
            momentum[logp == -np.inf] = np.nan  # a step outside the support is a divergence
            logp, gradient = self._evaluate(position)
        momentum += step / 2 * gradient
        tip[:, self._position] = position
        tip[:, self._momentum] = momentum
        tip[:, self._gradient] = gradient
        tip[:, -2] = logp
        # An infinite density is a fault of the arithmetic, which must not become a draw.
        tip[:, -1] = np.where(logp < np.inf, _dot(momentum, momentum) / 2 - logp, np.inf)
        return tip[:, -1] - self._start_energy

    def _offer_leaves(self, log_weights: Array) -> None:
        """Make each new leaf its subtree's candidate, with its share of that subtree's weight."""
        self._leaves += 1
        self._acceptance += np.exp(np.minimum(log_weights, 0))
        self._subtree_log_weight = np.logaddexp(self._subtree_log_weight, log_weights)
        taken = self._rng.random(self.running) < np.exp(log_weights - self._subtree_log_weight)
        np.copyto(self._candidate, self._tip, where=taken[:, None])

    def _subtree_has_turned(self) -> Array:
        """Whether, for each chain, a balanced subtree that ends in the new leaf makes a U-turn."""
        slots, checks = _checkpoint_tables(self._max_depth)
        leaves = self._tip[:, : self._momentum.stop]
        self._checkpoints[np.arange(self.running), slots[self._leaf]] = leaves
        rows, levels = checks.take(self._leaf, 0).nonzero()
        first = self._checkpoints[rows, levels]
        last = leaves.take(rows, 0)
        span = last[:, self._position] - first[:, self._position]
        progress = np.minimum(
            _dot(span, first[:, self._momentum]), _dot(span, last[:, self._momentum])
        )
        has_turned = np.zeros(self.running, bool)
        has_turned[rows[progress < 0]] = True
        return has_turned

    def _merge_subtrees(self, rows: Array) -> None:
        """Join these chains' new subtrees to their trees, with a bias towards the new draw."""
        old = self._log_weight[rows]
        new = self._subtree_log_weight[rows]
        taken = rows[self._rng.random(rows.size) < np.exp(new - old)]
        self._draw[taken] = self._candidate.take(taken, 0)
        self._log_weight[rows] = np.logaddexp(old, new)
        self._depth[rows] += 1

    def _tree_has_turned(self, rows: Array) -> Array:
        """Whether an end of each of these chains' trajectories is moving towards the other."""
        tip = self._tip.take(rows, 0)
        tail = self._tail.take(rows, 0)
        span = tip[:, self._position] - tail[:, self._position]
        return (_dot(span, tip[:, self._momentum]) < 0) | (_dot(span, tail[:, self._momentum]) > 0)

    def _begin_subtrees(self, rows: Array) -> None:
        """Choose at random the end from which each of these chains' trajectories is doubled."""
        self._leaf[rows] = 0
        self._subtree_log_weight[rows] = -np.inf
        swapped = rows[self._rng.random(rows.size) < 0.5]
        tips = self._tip.take(swapped, 0)
        self._tip[swapped] = self._tail.take(swapped, 0)
        self._tail[swapped] = tips

    def _begin_trajectories(self, rows: Array, state: Array) -> None:
        """Give new momenta to these chains' latest draws, whose ``state`` is overwritten.

        The first doubling may always go forwards, since the momentum is as likely as its negative.
        """
        momentum = self._rng.standard_normal((rows.size, self._position.stop))
        state[:, self._momentum] = momentum
        state[:, -1] = _dot(momentum, momentum) / 2 - state[:, -2]
        self._draw[rows] = self._tip[rows] = state
        state[:, self._momentum] = -momentum
        self._tail[rows] = state

        jitter = self._rng.uniform(*STEP_JITTER, rows.size)
        self._step[rows] = self.step_sizes[self._chains[rows]] * jitter
        self._start_energy[rows] = state[:, -1]
        self._depth[rows] = self._leaf[rows] = self._leaves[rows] = 0
        self._log_weight[rows] = self._acceptance[rows] = 0.0
        self._subtree_log_weight[rows] = -np.inf
