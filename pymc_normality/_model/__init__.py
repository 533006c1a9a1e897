"""PyMC in: from a model to densities on batches of flat points.

Read ``graphs``, ``function`` and ``posterior``. ``batching`` runs the graphs, and ``likelihoods``
reads the observations. The other modules each do one thing to a model.
"""
