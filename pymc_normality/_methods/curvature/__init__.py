"""How curved a regression's expectation surface is, and how much of that is the parameterization.

The measures are those of Bates and Watts (1980), Kass and Slate (1994) and, for subsets of the
parameters, Cook and Goldberg (1986).

- ``arrays``: the formulas, from a ``Surface`` to the curvature array and its summaries.
- ``entry``: ``curvature``, which gets the surface of a model and chooses its parameters.
- ``results``: the result classes.
- ``printout``: their tables and sentences.
- ``plot``: the coordinate curves on the tangent plane.
"""
