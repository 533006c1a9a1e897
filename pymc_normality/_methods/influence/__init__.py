"""How a fit would change without each part of the data: Moolgavkar, Lustbader and Venzon (1984).

The part that is deleted is a *unit*: an observation, a group, a matched set or a control.

- ``one_step``: the paper's formulas, on plain arrays.
- ``cox``: the same for the individuals of a Cox regression.
- ``entry``: ``influence``, which calls the next three in turn.
- ``units``: which observations belong to each unit.
- ``deletion``: applies the formulas to a fitted model, or refits it.
- ``results``: the labelled dataset and its summary in words.
- ``plot``: ``plot_influence``.
- ``conditional``: the PyMC likelihoods of matched case-control studies and of Cox regression.
"""
