"""Sum a model's discrete free variables out, so that the rest of the package sees a smooth density.

``posterior_for`` is the way in. For a model with such variables it returns a ``SummedPosterior``,
whose points have only the continuous coordinates. Its ``joint`` is the model as it was written, in
which the discrete scalars are further coordinates.

The sum is a PyTensor graph like any other, made for one data set in five steps:

1. ``ranges``: the values that each variable is summed over.
2. ``pieces``: the terms of the log density, with their sums and parameter checks taken apart.
3. ``scopes``: which discrete scalars each element of a piece depends on.
4. ``tables``: a piece at a few assignments of all the scalars, in which each of its elements meets
   all of its own joint states. ``states_axis`` gives a graph an axis for those assignments.
5. ``summation``: variable elimination on those tables, by ``_core/factor_graph``.

They share ``traced``, which knows each variable's shape and what it depends on; ``sources``, which
tells the latter without data; and ``moves``, which knows where indexing puts elements. Then:

- ``graphs``: ``SummedGraphs``, the ``ModelGraphs`` with the sum in place of the terms.
- ``posterior``: ``SummedPosterior``, which also draws the discrete variables.
- ``brute_force``: holds the sum to the user's ``model.logp()``.
- ``truncation``: measures what is lost where a count with no bound is cut.
- ``barren``: the variables on which nothing depends, which are dropped and drawn afterwards.
- ``limits``: how many states are summed, and the errors for more.
"""
