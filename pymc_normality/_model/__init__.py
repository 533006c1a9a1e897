"""PyMC in: from a model to densities on batches of flat points.

Read ``snapshot``, ``graphs``, ``binding`` and ``posterior``. ``original`` and ``fidelity`` hold
what is evaluated to the user's own log density. For a hierarchy read ``effects`` and ``hierarchy``.
``design_matrix`` has a shortcut for dense regressions, ``likelihoods`` reads the observations,
and ``copying`` makes the models that are handed back.
"""
