"""Find the normal effects of a hierarchy that NUTS would sample faster in the other form.

The two forms are the centred one, ``Normal(mean, scale)``, and the non-centred one,
``mean + scale * z``. ``_laplace.nested.centring`` estimates what each costs.
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.text import listed
from pymc_normality._laplace.nested.centring import conditional_moments, costs
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._model.normal_effects import NormalEffects, normal_effects, standardised
from pymc_normality._model.posterior import Posterior

# A form is wrong if it costs this many times the other. The costs are too rough to go lower.
WRONG_COST_RATIO = 1.6

# The draws of the outer parameters at which the effects are solved for, by default.
TYPICAL_DRAWS = 16
MAX_TAIL_DRAWS = 12
TYPICAL_DRAWS_IF_EXPENSIVE = 4
EXPENSIVE_SOLVE = 4e6  # array elements for one draw
WELL_KNOWN_SCALE = 0.05  # the standard deviation of a log scale whose tails are like its bulk

_REMEDIES = {  # by whether the effects are centred now
    True: "non-centred (mean + scale * z): the data say little about each",
    False: "centred (with the scale in the prior): the data pin each one down",
}


@dataclass(frozen=True, eq=False)
class EffectMoments:
    """The conditional moments of one variable's effects, from which each form's cost follows.

    Attributes
    ----------
    effects : NormalEffects
        The variable, and the form that it has in the model.
    outer : array of shape (draws, outer parameters)
        The points on which the moments are conditional.
    means : array of shape (draws, effects)
        The mean of each standardised effect z.
    added : array of shape (draws, effects)
        The precision that the data add to that of z's prior, which is 1.
    """

    effects: NormalEffects
    outer: Array
    means: Array
    added: Array

    @property
    def costs(self) -> tuple[float, float]:
        """NUTS's gradients for an effective draw: in the model's form, and in the other."""
        centred, non_centred = costs(self.means, self.added)
        return (centred, non_centred) if self.effects.centred else (non_centred, centred)


def _tail_rows(scales: Array) -> Array:
    """Return the rows at the 2% and 98% quantiles of each column of shape (draws, scales)."""
    rank = len(scales) // 50
    low_and_high = np.argsort(scales, axis=0)[[rank, -1 - rank]]
    return low_and_high.T.ravel()[:MAX_TAIL_DRAWS]


def centrings_of(
    posterior: Posterior, fit: NestedFit, draws: Array, count: int = 0
) -> list[EffectMoments]:
    """Return an ``EffectMoments`` for each variable of normal effects that the fit integrates out.

    The list is empty if the effects could be solved for at too few of the draws.

    Parameters
    ----------
    draws : array of shape (draws, outer parameters)
        Unweighted draws of the posterior.
    count : int
        Use the first so many draws, and some in the tails of the scales. By default it uses only as
        many as it takes to tell which form is better.
    """
    solver = fit.parts.solver
    slices = posterior.named_layout.slices
    inner_names = [name for name, place in slices.items() if place.start in solver.hierarchy.inner]
    variables = normal_effects(posterior, inner_names)
    if not variables:
        return []

    scales = draws[:, posterior.transformed[solver.hierarchy.outer]]
    if not count:
        count = TYPICAL_DRAWS
        if solver.solve_work > EXPENSIVE_SOLVE:
            count = TYPICAL_DRAWS_IF_EXPENSIVE
            scales = scales[:, scales.std(axis=0) > WELL_KNOWN_SCALE]
    rows = np.r_[:count, _tail_rows(scales)]
    outer, means, added = conditional_moments(
        solver, draws[rows], standardised(posterior, variables)
    )
    if len(outer) < count / 2:
        return []

    places = [slices[effects.rv.name] for effects in variables]
    splits = np.cumsum([place.stop - place.start for place in places])[:-1]
    parts = zip(variables, np.split(means, splits, 1), np.split(added, splits, 1), strict=True)
    return [EffectMoments(effects, outer, *moments) for effects, *moments in parts]


def _is_wrong(centring: EffectMoments) -> bool:
    current_cost, other_cost = centring.costs
    return current_cost > WRONG_COST_RATIO * other_cost


def centring_reasons(posterior: Posterior, fit: NestedFit, draws: Array | None) -> list[str]:
    """Return a sentence on the effects that should be non-centred, and one on the reverse.

    Either is left out if there are none. ``draws`` has the shape (draws, outer parameters).
    """
    if draws is None:
        return []
    wrong = [
        centring.effects for centring in centrings_of(posterior, fit, draws) if _is_wrong(centring)
    ]
    reasons = []
    for centred, remedy in _REMEDIES.items():
        if names := [effects.rv.name for effects in wrong if effects.centred == centred]:
            reasons.append(
                f"For NUTS, {listed(names)} should be {remedy}. pmn.reparameterize(model) does "
                "that."
            )
    return reasons
