"""A model's observations as exponential families, for curvature, influence and Jeffreys' prior.

Read in this order:

- ``families``: the predictor, score and Fisher information of each supported likelihood.
- ``observations``: applies those to a model, and builds its Fisher information matrix.
- ``logs``: symbolic logarithms that undo a link function, and so stay accurate in the tails.
- ``parameters``: the parameters of any observed variable's distribution, for the advice.
- ``risk_sets``: the distributions behind ``pmn.MatchedCaseControl`` and ``pmn.CoxRegression``.
"""
