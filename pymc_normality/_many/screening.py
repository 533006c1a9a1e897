"""Screen a batch of data sets: search in lockstep, draw, and keep those that leave no doubt.

A data set is settled if all of these hold.

* Its density is concave in any coordinate that has an improper prior or is in a Potential.
* Its mass is found. Either it has one regular mode, from which it is drawn, or it is concave given
  a few scales, whose marginal has one mode and is put on a grid.
* The importance weights are even. About a mode of a density that is not concave, they must be so
  even that ``diagnose`` would not run chains to look for missed mass, and their heaviest draws must
  lead back to that mode.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_normality._core.normal import Normal
from pymc_normality._importance.adaptive import CLOSE_FIT_EFFICIENCY
from pymc_normality._importance.error_estimates import GOOD_EFFICIENCY
from pymc_normality._importance.proposals.mixture import Proposal, first_proposal
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import FIRST_DRAWS, Sampler
from pymc_normality._importance.samplers.grid import GridSampler
from pymc_normality._importance.samplers.joint import JointSampler
from pymc_normality._laplace.third_order import mean_shift
from pymc_normality._many.grids import joint_modes, single_mode_grids
from pymc_normality._many.modes import is_scanned, lead_back, scales_of, single_mode_searches
from pymc_normality._many.screen import Screen
from pymc_normality._model.stack import Member
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.regularity import Irregularity

GRID_EFFICIENCY = 0.2  # the least for a grid, whose weights can hide no mode
# Distances of the mean from the mode, in standard deviations. The first gives an error of about
# 0.05. Beyond the second, the skewness that comes with it makes a normal's weights uneven.
SMALL_SHIFT = 0.12
LARGE_SHIFT = 0.45

Generators = Sequence[np.random.Generator]


def _drawn(
    member: Member,
    top: Mode | Irregularity,
    sampler: Sampler,
    least_efficiency: float,
    count: int,
    rng: np.random.Generator,
) -> Screen | None:
    """Return a screen with so many draws, if they can be trusted."""
    screen = Screen(member, top, ImportanceRun(sampler, rng, count=count), least_efficiency, rng)
    return screen if screen.earns_trust() else None


def _about_mode(
    member: Member, search: ModeSearch, count: int, rng: np.random.Generator
) -> Screen | None:
    """Draw about the second-order mean, with the mode's normal as the control variate.

    A posterior that is far from normal gets the proposal of ``diagnose``, which is slower to fit.
    """
    mode = search.modes[0]
    shift = mean_shift(mode)
    distance = np.linalg.norm(shift) if mode.third_is_stable else np.inf
    # A concave density hides no mass, and few draws can judge one that is nearly normal.
    is_plain = member.density.concave and distance < SMALL_SHIFT
    count = max(count, FIRST_DRAWS // 2 if is_plain else FIRST_DRAWS)
    least_efficiency = GOOD_EFFICIENCY if member.density.concave else CLOSE_FIT_EFFICIENCY

    def drawn_from(proposal: Proposal) -> Screen | None:
        sampler = JointSampler(search.density, replace(proposal, reference=mode.normal))
        return _drawn(member, mode, sampler, least_efficiency, count, rng)

    screen = None
    if distance < LARGE_SHIFT:
        shifted = Normal(mode.normal.points(shift), mode.normal.factor)
        screen = drawn_from(Proposal.close_to(shifted))
    return screen or drawn_from(first_proposal(search, rng))


def _by_modes(members: Sequence[Member], rngs: Generators, count: int) -> list[Screen | None]:
    """Screen members of one size by draws about their modes."""
    searches = single_mode_searches(members, rngs)
    screens = [
        _about_mode(member, search, count, rng) if search else None
        for member, search, rng in zip(members, searches, rngs, strict=True)
    ]
    unproved = {
        i: (search, screen.run.heavy_points)
        for i, (search, screen) in enumerate(zip(searches, screens, strict=True))
        if search and screen and not is_scanned(screen.member)
    }
    if unproved:
        passed = lead_back([members[i] for i in unproved], *zip(*unproved.values(), strict=True))
        for i in np.array(list(unproved))[~passed]:
            screens[i] = None
    return screens


def _by_grids(members: Sequence[Member], rngs: Generators, count: int) -> list[Screen | None]:
    """Screen members that have the same size and scales, by draws from grids over those."""
    scales = scales_of(members[0])
    assert scales is not None
    grids = {i: grid for i, grid in enumerate(single_mode_grids(members, scales, rngs)) if grid}
    tops = joint_modes([members[i] for i in grids], list(grids.values()))
    screens: list[Screen | None] = [None] * len(members)
    count = max(count, FIRST_DRAWS)
    for (i, grid), top in zip(grids.items(), tops, strict=True):
        if top is not None:
            screens[i] = _drawn(members[i], top, GridSampler(grid), GRID_EFFICIENCY, count, rngs[i])
    return screens


def _is_proper(member: Member) -> bool:
    """Whether a regular mode shows that the posterior is proper, with no tail left to follow."""
    traits = member.prior.posterior.traits
    if member.density.concave or traits.bounded.all():
        return True
    is_location = (traits.transforms == "") & ~member.prior.scales
    are_concave = member.is_concave(np.flatnonzero(is_location))
    return are_concave and bool((traits.bounded | is_location).all())


def screen_batch(members: Sequence[Member], rngs: Generators, count: int) -> list[Screen | None]:
    """Return the screen of each member that is settled, with at least ``count`` draws, or None."""
    alike = defaultdict(list)
    for i, member in enumerate(members):
        if _is_proper(member):
            prior = member.prior
            alike[tuple(prior.posterior.traits.transforms), tuple(prior.scales)].append(i)

    screens: list[Screen | None] = [None] * len(members)
    for group in alike.values():
        suit_grid = [i for i in group if scales_of(members[i]) is not None]
        hierarchies = {i for i in suit_grid if members[i].prior.posterior.effects}
        for method, candidates in (
            (_by_modes, [i for i in group if i not in hierarchies]),
            (_by_grids, suit_grid),
        ):
            if rows := [i for i in candidates if screens[i] is None]:
                found = method([members[i] for i in rows], [rngs[i] for i in rows], count)
                for i, screen in zip(rows, found, strict=True):
                    screens[i] = screen
    return screens
