"""Leave-one-out cross-validation by importance sampling, with the effects integrated out.

A *unit* is what is left out: an observation, or a group of them. Its predictive density given the
other units is one over the posterior mean of an importance ratio. In plain Pareto-smoothed
importance sampling (PSIS) that ratio is one over the unit's likelihood, and it has a heavy tail if
the unit has much influence on an effect. Integrating such effects out gives ratios with the same
mean and less scatter. A unit is *settled* once its Monte Carlo error and k-hat are small enough.

The modules, in reading order:

entry
    ``loo`` itself, whose body is the algorithm.
units
    What is left out, and each unit's log likelihood.
summed
    That log likelihood, if the observations depend on discrete variables that are summed out.
independence
    The test that dropping a unit's terms from the density does leave the unit out.
draws
    A pool of posterior draws that grows on demand.
estimates
    From importance ratios to a predictive density, its Monte Carlo error and k-hat.
escalation
    The choice, for each unit, between more draws and a better estimator of its ratios.
ratios
    The protocol of those estimators, plain PSIS, and the choice of estimators for a model.
deletion
    The model with a weight on each observation, so that a weight of zero leaves it out.
local
    The estimator that integrates over a few effects near each unit.
neighbourhoods
    Which effects those are, and which units can be evaluated together.
integration
    The integrals over them, by Newton's method and a lattice.
downdate
    The estimator that integrates along the directions in which a unit moves all the effects.
other_modes
    The search for modes that appear only once a unit is left out, which no ratio can show.
refit
    The last resort, which fits the model again without a unit.
result
    The estimates as ArviZ's ``ELPDData``, and the warning about units that are not settled.
"""
