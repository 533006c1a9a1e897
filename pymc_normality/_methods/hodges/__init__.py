"""Hodges' (1987) comparison of a density with a normal, ray by ray.

Read ``whiten``, ``rays`` and ``sphere`` for the formulas, then ``subject``, ``bounds`` and
``results``.
"""
