"""The check of a normal approximation against MCMC draws.

- ``check``: ``check_draws``, which calls the others in this order.
- ``reading``: from ArviZ's container to unconstrained points of the model.
- ``stationarity``: tests of whether the draws follow the model's density at all.
- ``errors``: the normal's errors, estimated from the draws.
- ``reasons``: each scalar's verdict, and the sentences of the result.
- ``joint``: the figures for all parameters together: 4R, the ellipsoids and Hodges' bounds.
- ``results``: ``DrawsCheck`` and its printout.
"""
