"""The ways to make weighted draws of a posterior. ``_importance/fallbacks.py`` chooses among them.

The modules, in reading order:

- ``base``: the interface, ``Sampler``.

For all parameters together:

- ``joint``: plain importance sampling from a mixture, and how that is refitted.
- ``short_chains``: short Markov chains, which look for mass that such a mixture misses.
- ``hamiltonian``: Hamiltonian importance sampling, for many parameters with slight skews.
- ``hamiltonian_flow``: the flow that it uses, which also serves for effects.

For a hierarchy:

- ``nested``: the sampler, which draws the outer parameters and then the effects given them.
- ``nested_proposal``: those draws and their weights.
- ``joint_effects``: effects drawn all together from their conditional normal.
- ``lattice``: effects drawn block by block from a lattice, which also covers their second modes.
- ``two_stage_lattice``: the same for large blocks of nested effects.
- ``nested_pilot``: the pilot draws that choose among those three, and how fine to make them.
- ``corrected_marginal``: a new proposal for the outer parameters, where Laplace's error is large.
- ``grid``: for a small one among many data sets, draws from a grid over its scales.
"""
