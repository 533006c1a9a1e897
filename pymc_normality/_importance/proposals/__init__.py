"""The distributions from which importance sampling draws.

A proposal is a mixture. Each component is a distribution of whitened coordinates, which a normal
places in the posterior's. The modules, in reading order:

- ``mixture``: ``Proposal``, and ``first_proposal``, which gives every peak components by its
  Laplace mass.
- ``distributions``: the normal, the Student t, and a product that is fitted along a mode's axes.
- ``triangular``: a triangular transport, which follows curved ridges and funnels.
- ``tails``: a product with an axis along each polynomial tail, for the far quantiles.

``_importance/refit.py`` fits later proposals to the weighted draws.
"""
