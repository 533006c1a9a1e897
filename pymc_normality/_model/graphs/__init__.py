"""A model's symbolic PyTensor graphs, which do not depend on the values of its data.

Read in this order:

- ``snapshot``: fixes the state of the user's model, which the user may go on to change.
- ``model_graphs``: ``Scale``, the inputs of the graphs, and ``ModelGraphs``, which builds log
  densities, gradients and variables on demand.
- ``sparse_products``: reduces ``pytensor.sparse`` to products with fixed matrices.
- ``sparse_entries``: writes a sparse matrix with unknown entries as plain tensors.
- ``rewrites``: makes a graph numerically stable far from the mode.
- ``refusals``: the errors for models that have no smooth, deterministic log density.
- ``fingerprint``: a digest that identifies models with the same graphs.
- ``cache``: shares graphs among models with the same fingerprint.
- ``labels``: the dims and coords of variables and of their log densities.
- ``datasets``: validates new values for a model's ``pm.Data``.
- ``rows``: proves that the rows of such data may be padded.
- ``copying``: makes the independent, possibly altered, models that are given to the user.
"""
