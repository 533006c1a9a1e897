"""What a model's graph shows about its statistical structure.

Read in this order:

- ``priors``: the family of each prior, and whether its class makes it proper or normalised.
- ``normalisation``: integrates a prior numerically, where its class does not settle that.
- ``scales``: which variables are scales, in whose logarithm a grid can miss no narrow peak.
- ``effects``: finds the effects of a hierarchy, and the hyperparameters that govern them.
- ``running_totals``: writes a random walk in its positions, so that its Hessian is sparse.
- ``design_matrix``: evaluates a dense regression quickly along straight lines.
"""
