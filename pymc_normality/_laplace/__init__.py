"""From a posterior to the normal that is to be judged, and what its modes say of distant mass.

There are two Laplace approximations.

* The *joint normal* is centred at the highest mode of all parameters, and its covariance is the
  inverse of the negative Hessian there. ``fit.fit_posterior`` gives it.
* The *nested normal* first integrates a hierarchy's effects u out. Let û(θ) be their mode given the
  outer parameters θ, and H(θ) their negative Hessian there. Laplace's marginal of θ is

      log p̃(θ) = log p(û(θ), θ, y) - ½ log det H(θ) + constant,

  and θ is taken to be normal at its mode. ``fit.fit_marginalized`` gives it.

To see how effects are integrated out, read ``nested/__init__.py``. The calls are
``fit.fit_marginalized``, ``search.search_nested``, ``nested.marginal_search.fit_nested``, and then
``nested.marginal.InnerSolver.marginal``, which is p̃. ``_importance/samplers/nested.py`` corrects
the error of p̃. A hierarchy gets a nested fit even for the joint normal, if that is affordable,
since the search and the draws are better made in θ.

Modules, in reading order
-------------------------
approximation
    The entry point, ``approximate``: the normal that the user's options ask for.
fit
    ``Fit``, which holds a posterior with its modes, and the functions that make one.
search
    Runs the searches of ``_optimize/`` and ``nested/`` on a posterior, within a budget.
nested/
    Laplace's marginal, and the nested normal.
scale_grid
    The same marginal on a grid of a few scales, for the small models of ``_many/``.
given_normal
    Reads a normal that the user brings.
new_modes
    Fits again when draws lead to a mode that the search missed.
propriety
    Checks that the posterior's integral is finite.
distant_mass
    Checks for plateaus, funnels and unsearched peaks, whose mass draws about the modes would miss.
rounding
    Tells overflow and rounding from the irregular posteriors that they resemble.
messages
    The sentences that explain those checks, and why there is no regular mode.
third_order, sparse_third_order
    Kass and Slate's measures of skewness at the mode, for a dense and a sparse Hessian.
"""
