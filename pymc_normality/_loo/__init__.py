"""Cross-validation with the effects integrated out.

A unit's predictive density is one over the posterior mean of a ratio, which in plain PSIS is one
over its likelihood. ``entry`` reads as the algorithm. ``units`` says what is left out, and
``independence`` tests that dropping a unit's terms does leave it out. ``escalation`` tries ever better
``estimators`` of ratios at the ``draws`` until ``estimates`` finds each unit's error small. The
``local`` rungs use ``integration`` over the few effects that ``neighbourhoods`` chooses, and
``downdate`` over all. ``other_modes`` looks for what no ratio can show. ``refit`` is the last
resort, and ``result`` hands the figures to ArviZ.
"""
