"""Which normal effects are in the wrong form for NUTS."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.text import listed
from pymc_normality._laplace.nested.centring import conditional_moments, costs
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._model.normal_effects import NormalEffects, normal_effects, standardised
from pymc_normality._model.posterior import Posterior

WRONG = 1.6  # times the cost of the other form; the costs are too rough to call less a fault
ORDINARY, EXTREME = 16, 12  # outer draws at which to look: typical ones, and those in the tails
DEAR, FEWEST = 2e7, 4  # array elements for one outer draw, and the typical draws from there on


@dataclass(frozen=True, eq=False)
class Centring:
    """One set of effects: their moments at some outer draws, and the cost of each form."""

    effects: NormalEffects
    outer: Array
    means: Array
    added: Array

    @property
    def costs(self) -> tuple[float, float]:
        """Of the form that the model has, and of the other."""
        centred, standard = costs(self.means, self.added)
        return (centred, standard) if self.effects.centred else (standard, centred)


def forms(posterior: Posterior, fit: NestedFit, draws: Array, count: int = 0) -> list[Centring]:
    """The normal effects that the fit integrates out, given draws of its outer parameters.

    By default it looks at only as many of those as it takes to tell which form is better.
    """
    solver, layout = fit.regular[0], posterior.named_layout
    inner = [name for name, place in layout.slices.items() if place.start in solver.hierarchy.inner]
    if not (effects := normal_effects(posterior, inner)):
        return []
    count = count or (FEWEST if solver.solve_work > DEAR else ORDINARY)
    scales = draws[:, posterior.transformed[solver.hierarchy.outer]]
    tails = np.argsort(scales, axis=0)[[len(draws) // 50, -1 - len(draws) // 50]].T.ravel()[
        :EXTREME
    ]
    outer, means, added = conditional_moments(
        solver, draws[np.r_[:count, tails]], standardised(posterior, effects)
    )
    if len(outer) < count / 2:
        return []
    ends = np.cumsum(
        [layout.slices[x.rv.name].stop - layout.slices[x.rv.name].start for x in effects]
    )
    parts = zip(effects, np.split(means, ends[:-1], 1), np.split(added, ends[:-1], 1), strict=True)
    return [Centring(x, outer, *moments) for x, *moments in parts]


def centring_reasons(posterior: Posterior, fit: NestedFit, draws: Array | None) -> list[str]:
    """A sentence for each wrong form, and nothing on effects that are right."""
    found = [] if draws is None else forms(posterior, fit, draws)
    wrong = [x.effects for x in found if x.costs[0] > WRONG * x.costs[1]]
    sentences = []
    for centred, fault in (
        (True, "non-centred (mean + scale * z): the data say little about each"),
        (False, "centred (with the scale in the prior): the data pin each one down"),
    ):
        if names := [x.rv.name for x in wrong if x.centred == centred]:
            sentences.append(
                f"For NUTS, {listed(names)} should be {fault}. pmn.reparameterize(model) does that."
            )
    return sentences
