"""Conjugate priors for generalised linear models, in plain NumPy: Eaves and Chang (1992).

An observation has the log likelihood ``y * θ - b(θ)``, where θ is the canonical parameter and b the
cumulant function. Its conjugate prior has the log density ``kappa * θ - lam * b(θ)``. The prior of
the coefficients in ``θ = offset + X @ beta`` is a weighted sum of these over the rows of X.

Read the modules in this order:

- ``standard``: the six standard families with a quadratic variance function.
- ``families``: every other such family as a rescaled standard one, and the multinomial.
- ``elicitation``: ``kappa`` and ``lam`` from a user's opinion of the mean.
- ``quantile_matching``: the root finding behind an opinion that is given as two quantiles.
- ``design``: the design matrix, its distinct rows and its rank.
- ``weights``: the weight ω of each distinct row in the prior.
- ``prior``: the prior of the coefficients, its starting point and its exact draws.
- ``estimator``: the posterior mode, by Newton's method on adjusted data.
- ``tables``: tests of homogeneity for a contingency table under the reference prior.
- ``arguments``: the checks of user input that all of these share.
"""
