"""Search for a better parameterization of a model, or compare the user's parameterizations.

There are two kinds of change. A *warp* is an increasing map of one coordinate, chosen to make the
Laplace approximation better. *Recentring* changes a hierarchy's normal effects, for NUTS.

- ``entry``: ``reparameterize``, which tries recentring and then warps.
- ``warps``: the two families of warp, power and sinh-arcsinh.
- ``warp_choice``: the best warp of one coordinate.
- ``warp_search``: warps of several coordinates together.
- ``warping``: the copy of the model with those warps.
- ``recentring``: the copy of the model with partly centred effects.
- ``equivalence``: the check that either copy has the model's posterior.
- ``improvement``: whether the warped copy is really better, and the printouts.
- ``transformations``: a warp as a formula in the user's terms.
- ``compare``: ``compare``, which ranks parameterizations that the user wrote.
"""
