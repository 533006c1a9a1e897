"""Cross-validation with the effects integrated out.

A unit's predictive density is one over the posterior mean of a ratio, which in plain PSIS is one
over its likelihood. ``entry`` reads as the algorithm. ``units`` says what is left out, and
``ladder`` tries ever dearer ratios at the ``draws`` until ``estimates`` finds each unit's error
small. ``integration`` gives ratios over the few effects that ``neighbourhoods`` chooses, and
``downdate`` over all, both on a model from ``deletion``. ``refit`` is the last resort, and
``result`` hands the figures to ArviZ.
"""
