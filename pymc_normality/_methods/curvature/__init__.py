"""Curvature: Kass and Slate (1994), Bates and Watts (1980), Cook and Goldberg (1986).

Read ``arrays`` for the formulas, then ``entry``, ``results`` and ``plot``.
"""
