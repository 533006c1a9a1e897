"""A model's observations as exponential families, for curvature, influence and priors.

Read ``observations``, then ``families``, which uses ``logs`` and ``risk_sets``.
"""
