"""PyMC in: from a model to densities on batches of flat points.

Read ``graphs``, ``function`` and ``posterior``. ``batching`` runs the graphs, and ``verification``
holds it to PyTensor. For a hierarchy read ``effects``, ``hierarchy`` and ``hessian``.
``design_matrix`` has the shortcuts for dense regressions, ``likelihoods`` reads the observations,
and ``compat`` has all that leans on PyMC's internals.
"""
