"""The methods of the papers that the package is built on, other than the priors.

Each folder stands alone, except that ``curvature`` and ``influence`` both start from ``surface``.

- ``means``: the fully exponential posterior means of Tierney and Kadane (1986).
- ``hodges``: Hodges' (1987) bounds on the true probability of the normal's ellipsoids, and the
  check of a normal against MCMC draws.
- ``surface``: a regression's expectation surface at an estimate.
- ``curvature``: the curvature of that surface, after Kass and Slate (1994) and Cook and Goldberg
  (1986).
- ``influence``: the deletion diagnostics of Moolgavkar, Lustbader and Venzon (1984).
- ``reparameterize``: the search for a better parameterization, and the comparison of several.
"""
