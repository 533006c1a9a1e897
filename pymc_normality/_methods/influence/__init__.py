"""Deletion diagnostics: Moolgavkar, Lustbader and Venzon (1984).

Read ``one_step`` and ``cox`` for the formulas; then ``entry``, which calls ``units``, ``deletion``
and ``results``. ``conditional`` has the likelihoods of matched and survival studies.
"""
