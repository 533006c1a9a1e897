"""Integrate a hierarchy's effects out by Laplace's method, as lme4, TMB and INLA do.

Split the coordinates into effects u and outer parameters θ. Given θ, let û(θ) be the mode of the
effects, and H(θ) the negative Hessian of the log density in them there. With q effects, *Laplace's
marginal* of θ is

    log p̃(θ) = log p(û(θ), θ, y) - ½ log det H(θ) + (q / 2) log 2π.

To find û(θ) is the *inner problem*. The *nested normal* takes θ to be normal at the mode θ̂ of p̃,
and u given θ to be normal with the precision H(θ̂) about û, linearised in θ.

Where each step is
------------------
The entry point is ``fit_marginalized`` in ``_laplace/fit.py``. It is given the effects' names, and
calls ``search_nested`` in ``_laplace/search.py``, which builds the hierarchy and searches its
marginal.

1. The split: ``find_effects`` in ``_model/structure/effects.py`` chooses the effects, unless the
   user names them. ``from_model.hierarchy_of`` makes a ``hierarchy.Hierarchy`` with their sparse H.
2. û(θ) and a factor of H(θ), for a batch of θ: ``marginal.InnerSolver.solve``, which calls
   ``newton`` in ``_optimize/newton.py``. The factor is that of ``_core/factors/elimination.py``, or
   for many crossed effects of ``_core/factors/iterative.py``.
3. The formula above: the property ``log_marginal`` of that solution, which is a ``Conditional`` of
   ``_optimize/newton.py`` and is called an ``InnerNormal`` here.
4. p̃ as a density of θ, with its gradient: ``marginal.InnerSolver.marginal``. The gradient of the
   log determinant is ``log_determinant.log_volume_gradient``, or differences where those are
   cheaper.
5. θ̂ and the normal of θ: ``marginal_search.fit_nested``, which searches p̃ like any other density.
   If the Jacobian is to be left out, or the mode is still rough, ``refit.refit_nested`` follows.
6. The nested normal of all coordinates: ``fit.conditional_normal``.

p̃ is exact only if the effects are normal given θ, and is not corrected here.
``_importance/samplers/nested.py`` does: it draws θ and then u given θ, and weights each pair by the
true joint density, in ``nested_proposal.py`` beside it.

Modules, in reading order
-------------------------
hierarchy
    A density whose coordinates are split into effects and outer parameters.
marginal
    The solver of the inner problem, and Laplace's marginal.
warm_start
    û linearised in θ, from which that solver starts.
log_determinant
    The third derivatives that give the gradient of log det H, and the effects' mean.
marginal_search
    The search for the modes of the marginal.
fit
    Its outcome, and the nested normal.
inner_mode
    A first solution of the inner problem, or the reason why it has none.
second_modes
    The search for other modes of the effects, which Laplace's integral would miss.
sparse_normal
    A normal of θ and u that is stored without a dense matrix.
determinant_error
    The error of an iterative factor's log determinant, which is measured and taken out.
rough_mode, refit
    From the mode of a rough gradient to the exact one: by one step, or by a new ascent.
from_model
    The hierarchy of a PyMC model. No other module here knows PyMC.

The rest play no part in the formula:

joint_mode
    The joint mode of θ and u, found by maximising the effects out.
about_draws
    A solver for importance sampling where the marginal's mode was not found, placed by rough draws.
blocks
    Sets of effects that are conditionally independent, for ``second_modes`` and for sampling.
quadrature
    Lattice rules over such blocks, for importance sampling and cross-validation.
by_quadrature
    The true marginal, which is searched where p̃ has poles.
full_conditionals
    Each effect's distribution given all else, from which very many are judged.
centring
    Whether NUTS would do better with centred or with non-centred effects.
"""
