"""Importance sampling of the true posterior: to measure the normal's errors, and to give draws.

A *proposal* is a distribution to draw from, a *sampler* is a way to make weighted draws, and a
*run* is the draws that one sampler has made so far. ``fallbacks.importance_sample`` takes an
``Approximation`` and returns a ``SamplingResult``. ``resampling.py`` makes unweighted draws of it.

Where does a second mode get its mass?
--------------------------------------
1. ``proposals.mixture.first_proposal`` gives each peak that the search found its components of the
   proposal, with a share by its Laplace mass: its density times the volume of its normal
   (``Mode.log_mass``). That only decides where the draws go.
2. The importance weights (``weighted_draws.weighted_draws``) then set each mode's true share, in
   the estimated marginals and in the corrected draws. ``Report.mode_shares``, the report's
   sentence on modes, and the estimates of ``marginals/rays.py``, which use no weights, keep the
   Laplace masses.
3. A mode that the search missed shows as a few heavy draws. ``fallbacks.with_new_modes`` hands them
   to ``_laplace/new_modes.py``, which adds any peak uphill of them, and sampling returns to step 1.
4. Under NUTS there are no weights. There ``_nuts/modes.py`` samples each peak separately, and gives
   it its share by bridge sampling.

In a hierarchy these are the modes of the outer parameters, and the weights of step 2 are made in
``samplers/nested_proposal.py``. A second mode of one effect is covered
by ``samplers/lattice.py`` if that effect is a block by itself and the mode is near enough. If not,
a check in ``result.py`` fails.

Modules, in reading order
-------------------------
Weighted draws:

- ``proposals/``: mixture proposals, and the first one, which is built about the peaks.
- ``weighted_draws``: draws with their importance weights, the type that every sampler gives.
- ``psis``: Pareto smoothing of the weights, and when they can be trusted.
- ``samplers/``: the joint, the nested and the Hamiltonian sampler, and one for a grid of scales.
- ``run``: the draws of one sampler so far, and whether they can be resampled.

The normal's errors:

- ``marginals/``: each scalar's true CDF from the draws, compared with the normal's.
- ``error_estimates``: a run with those estimates, and what more draws would be for.

Adaptation:

- ``stopping``: the rule for when to stop, to draw more, or to turn to a better method.
- ``refit``: a new proposal from the moments and clusters of weighted draws.
- ``uncovered_mass``: the mass that a run misses, as other runs and short chains show it.
- ``adaptive``: the loop that refits and extends one sampler.
- ``fallbacks``: the entry point, which tries the samplers in order, and sets the budget.
- ``result``: the best run, with the checks that it missed no mass.

Uses of the result:

- ``resampling``: unweighted draws from weighted ones.
- ``fitted_sampler``: corrected draws of a fit, with further attempts if the first fails.
- ``from_pilot``: corrected draws of a hierarchy about the draws of short chains, with no fit.
- ``tails/``: the probability of an event, however rare.
- ``evidence``: the normalising constant, by importance sampling or by bridge sampling.
"""
