"""Conjugate priors for generalised linear models: Eaves and Chang (1992).

Read ``standard``, ``families`` and ``elicitation``; then ``design``, ``weights``, ``prior`` and
``estimator``. ``tables`` has the tests of homogeneity.
"""
