"""A proposal that follows one parameter's whole range, with a normal for the rest at each value.

A scale that sets the spread of many parameters makes a funnel, which no single normal fits. Given
the scale they are nearly normal, and Laplace's method gives its marginal (Tierney and Kadane 1986).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise

import numpy as np
import scipy

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, covariance_factor
from pymc_normality._modes.mode import STEP, Mode, whitened_derivatives
from pymc_normality._modes.third_order import mean_shift
from pymc_normality._sampling.distributions import Gaussian, Student
from pymc_normality._sampling.proposal import MAX_SHIFT, Component, Proposal

MAX_STRIDES, MAX_HALVINGS = 24, 20
DEPTH = 11.0  # a light tail that has fallen this far has about 1e-5 of its mass beyond
TAIL_DEPTH = 7.0  # the fall in height times distance that leaves 0.1% in a polynomial tail
FAR = 1000  # first strides; mass that is still not thinning out there may never do so
WORK = 3e9  # array elements, at about a nanosecond each
CELLS = 8  # between two slices; the marginal is level within each
WIDE_SHARE, WIDE = 0.15, Student(8)


@dataclass(frozen=True, eq=False)
class _Slice:
    """The other parameters at one value: their maximum, their normal, and its log mass."""

    value: float
    mode: Array
    normal: Normal
    log_mass: float


def _slice(density: Density, axis: int, value: float, frame: Normal) -> _Slice | None:
    """By a few Newton steps, which are enough where the others are in fact nearly normal."""
    rest = density.given([axis], np.array(value))
    for _ in range(6):
        gradient, hessian, third = whitened_derivatives(rest, frame, STEP)
        if not np.isfinite(hessian).all():
            return None
        hessian = (hessian + hessian.T) / 2
        try:
            update, concave = covariance_factor(hessian), True
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(hessian)
            sizes = np.maximum(np.abs(values), 0.1)
            update, concave = covariance_factor((vectors * sizes) @ vectors.T), False
        newton = gradient @ update
        trials = frame.points(np.outer([1, 0.5, 0.2, 0.05, 0], update @ newton))
        logp = rest.logp(trials)
        frame = Normal(trials[np.argmax(logp)], frame.factor @ update)
        if concave and newton @ newton < 0.05 and np.abs(np.log(np.diag(update))).max() < 0.5:
            shift = np.clip(third.sum(axis=0) @ update / 2, -MAX_SHIFT, MAX_SHIFT)
            normal = Normal(frame.points(shift), frame.factor)
            return _Slice(value, frame.mean, normal, float(logp.max()) + frame.log_volume)
    return None


def _unlikeness(a: Normal, b: Normal) -> float:
    """How far two covariances differ in more than the scales of their coordinates."""
    mixed = b.inverse_factor @ (a.factor * (b.conditional_sd / a.conditional_sd)[:, None])
    return float(np.linalg.norm(mixed @ mixed.T - np.eye(len(mixed))))


def _guess(a: _Slice, b: _Slice, value: float) -> Normal:
    """The frame at a value between two slices or beyond the second, on the line through them."""
    reach = (value - b.value) / (b.value - a.value)
    growth = reach * np.log(b.normal.conditional_sd / a.normal.conditional_sd)
    factor = b.normal.factor * np.exp(np.clip(growth, -1, 1))[:, None]
    return Normal(b.mode + reach * (b.mode - a.mode), factor)


class _EndlessError(Exception):
    """A marginal holds mass as far out as it was followed."""


def _walk(density: Density, axis: int, behind: _Slice, first: _Slice) -> list[_Slice] | None:
    """Slices onward from the first, in growing strides, to where they hold no mass or fail.

    None if the strides run out first, since even weights would then hide the mass beyond.
    """
    found, step, failures = [behind, first], first.value - behind.value, 0
    while failures < 3:
        fall = max(x.log_mass for x in found[1:]) - found[-1].log_mass
        distance = (found[-1].value - behind.value) / (first.value - behind.value)
        heavy = fall - np.log(distance) < TAIL_DEPTH
        if fall > DEPTH and not heavy:
            break
        if len(found) > MAX_STRIDES:
            if heavy and distance > FAR:
                raise _EndlessError
            return None
        value = found[-1].value + step
        if new := _slice(density, axis, value, _guess(found[-2], found[-1], value)):
            growth = np.log(new.normal.conditional_sd / found[-1].normal.conditional_sd)
            found, step = [*found, new], step * np.clip(0.6 / np.abs(growth).max(), 0.7, 1.5)
        else:
            step, failures = step / 3, failures + 1
    return found[2:]


def _refined(density: Density, axis: int, slices: list[_Slice]) -> list[_Slice]:
    """Halve the widest gaps, by what interpolation would miss, and drop slices with no mass."""
    slices, unlikeness = list(slices), cache(_unlikeness)
    for _ in range(MAX_HALVINGS):
        logs = np.array([x.log_mass for x in slices])
        depths = logs.max() - np.maximum(logs[1:], logs[:-1])
        gaps = [unlikeness(a.normal, b.normal) for a, b in pairwise(slices)]
        gaps = np.maximum(gaps, np.abs(np.diff(logs)) / 1.5) / (1 + depths / 2) * (depths < DEPTH)
        if gaps[i := int(np.argmax(gaps))] < 1:
            break
        value = (slices[i].value + slices[i + 1].value) / 2
        if not (new := _slice(density, axis, value, _guess(slices[i], slices[i + 1], value))):
            break
        slices.insert(i + 1, new)
    logs = np.array([x.log_mass for x in slices])
    masses = logs + np.log(np.gradient([x.value for x in slices]))
    heavy = np.flatnonzero((logs > logs.max() - DEPTH) | (masses > masses.max() - DEPTH))
    return slices[max(heavy[0] - 1, 0) : heavy[-1] + 2]


class Sliced:
    """A law of the parameters themselves, not whitened ones, that interpolates between slices."""

    def __init__(self, axis: int, slices: list[_Slice]) -> None:
        self.axis, self.normals = axis, [x.normal for x in slices]
        values = np.array([x.value for x in slices])
        self.borders = (values[1:] + values[:-1]) / 2
        self.mean = scipy.interpolate.PchipInterpolator(values, [x.mean for x in self.normals])
        self.log_sd = scipy.interpolate.PchipInterpolator(
            values, np.log([x.conditional_sd for x in self.normals])
        )
        places = np.arange(CELLS * (len(values) - 1) + 1) / CELLS
        self.edges = np.interp(places, np.arange(len(values)), values)
        middles, widths = (self.edges[1:] + self.edges[:-1]) / 2, np.diff(self.edges)
        logs = scipy.interpolate.PchipInterpolator(values, [x.log_mass for x in slices])(middles)
        # The flatter version guards the tails, where Laplace's method is least sure.
        exact, flatter = (np.exp(power * (logs - logs.max())) * widths for power in (1, 0.4))
        self.masses = 0.9 * exact / exact.sum() + 0.1 * flatter / flatter.sum()

    def _parts(self, t: Array) -> list[tuple[Array, Normal, Array]]:
        """For each slice: the points nearest to it, its normal, and their stretch from that."""
        nearest, sd = self.borders.searchsorted(t), np.exp(self.log_sd(t))
        rows = [np.flatnonzero(nearest == k) for k in range(len(self.normals))]
        pairs = zip(rows, self.normals, strict=True)
        return [(at, normal, sd[at] / normal.conditional_sd) for at, normal in pairs]

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        t = np.interp(rng.random(count), np.r_[0, np.cumsum(self.masses)], self.edges)
        z, wide = Gaussian().draw(rng, count, size - 1), rng.random(count) < WIDE_SHARE
        z[wide] = WIDE.draw(rng, int(wide.sum()), size - 1)
        rest = self.mean(t)
        for at, normal, stretch in self._parts(t):
            rest[at] += z[at] @ normal.factor.T * stretch
        return np.insert(rest, self.axis, t, axis=1)

    def logpdf(self, z: Array) -> Array:
        t = np.clip(z[:, self.axis], self.edges[0], self.edges[-1])
        rest = np.delete(z, self.axis, axis=1) - self.mean(t)
        total = np.log(self.masses / np.diff(self.edges))[self.edges[1:-1].searchsorted(t)]
        for at, normal, stretch in self._parts(t):
            rest[at] = rest[at] / stretch @ normal.inverse_factor.T
            total[at] -= normal.log_det + np.log(stretch).sum(axis=1)
        narrow, wide = Gaussian().logpdf(rest), WIDE.logpdf(rest)
        total += np.logaddexp(np.log1p(-WIDE_SHARE) + narrow, np.log(WIDE_SHARE) + wide)
        return np.where(t == z[:, self.axis], total, -np.inf)


def _moments(axis: int, slices: list[_Slice]) -> Normal:
    values, logs = np.array([(x.value, x.log_mass) for x in slices]).T
    widths = np.gradient(values)
    weights = np.exp(logs - logs.max()) * widths
    weights /= weights.sum()
    means = np.insert([x.normal.mean for x in slices], axis, values, axis=1)
    within = sum(w * x.normal.covariance for w, x in zip(weights, slices, strict=True))
    within = np.insert(np.insert(within, axis, 0, axis=0), axis, 0, axis=1)
    within[axis, axis] = weights @ widths**2 / 50  # so that it is positive with one heavy slice
    centred = means - weights @ means
    return Normal(weights @ means, np.linalg.cholesky(within + (centred.T * weights) @ centred))


def _proposal(density: Density, frame: Normal, axis: int) -> Proposal | None:
    root = np.delete(frame.inverse_factor, axis, axis=1)
    rest = Normal(np.delete(frame.mean, axis), covariance_factor(root.T @ root))
    if (first := _slice(density, axis, frame.mean[axis], rest)) is None:
        return None
    slope = np.delete(frame.covariance[axis] / frame.sd[axis] ** 2, axis)
    sides = []
    for back in (0.6 * frame.sd[axis], -0.6 * frame.sd[axis]):
        behind = replace(first, value=first.value + back, mode=first.mode + back * slope)
        sides.append(_walk(density, axis, behind, first))
    if sides[0] is None or sides[1] is None or len(sides[0] + sides[1]) < 2:
        return None
    slices = _refined(density, axis, [*reversed(sides[0]), first, *sides[1]])
    law = Component(1, Normal(np.zeros(density.size), np.eye(density.size)), Sliced(axis, slices))
    return Proposal.around(_moments(axis, slices)).mixed([law], 0.8)


@dataclass(frozen=True, eq=False)
class SlicedProposals:
    """Along each of the two parameters whose own R* is largest, built only when asked for.

    ``endless`` collects the parameters whose marginal proved to have no end in sight.
    """

    density: Density
    mode: Mode
    endless: list[int] = field(default_factory=list)

    def __iter__(self) -> Iterator[Proposal]:
        size, frame = self.density.size, self.mode.normal
        if size < 2 or 100 * size * (self.density.cost + 60 * size + size**2 / 8) > WORK:
            return
        shifts = np.abs(frame.factor @ mean_shift(self.mode)) / frame.sd
        for axis in np.argsort(-shifts)[:2].tolist():
            try:
                if proposal := _proposal(self.density, frame, axis):
                    yield proposal
            except _EndlessError:
                self.endless.append(axis)
            except (np.linalg.LinAlgError, ValueError):  # overflow, or steps lost in rounding
                continue
