"""Check at run time that what is evaluated is the model that the user wrote.

Two things could change a model's density: the rewrites that stabilise its graph, and the tape that
evaluates the graph with NumPy. So densities are compared with ``model.logp()`` at some *probes*,
which are points at, near and far from the mode. On a mismatch, the rewrites or the tape or both are
given up, and the work is repeated.

Read in this order:

- ``original``: chooses the probes, and compares values with those of the user's graph.
- ``equivalence``: the check of one density, and the evaluation mode to fall back on.
- ``binding``: ``Binding``, the base class of ``Posterior``, which decides when to check.
"""
