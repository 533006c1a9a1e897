"""Each scalar's true marginal CDF, and how far the normal's is from it.

The *knots* of a scalar are 113 of its quantiles under the normal. A draw is reduced to the *bin*
between knots that it falls in, so the true CDF at the knots is a cumulative sum of weights. The
modules, in reading order:

- ``normal``: the knots, the binning, and the errors that follow from a true CDF.
- ``knots``: where the knots come from, which is exact quantiles or draws of the normal.
- ``scalars``: the knots for the named variables of a model.
- ``row_choice``: which few to judge among very many scalars, such as the rows of a predictor.
- ``few_scalars``: the knots of those few, also under a normal with very many effects.
- ``estimator``: the true CDFs and their Monte Carlo errors, from weighted draws.
- ``control_variates``: two ways to reduce those errors.
- ``rao_blackwell``: the CDFs of very many effects from few draws, by their full conditionals.
- ``paired``: the same errors for less work, if the draws are few and all at hand.
- ``quantiles``: the true quantiles at any level, from those CDFs or from the draws' values.
- ``interpolation``: quantiles between and beyond the knots.
- ``true_moments``: the true means and standard deviations, and whether they exist.
- ``rays``: the true CDFs without weights, for when those collapse among many parameters.
"""
