"""PyMC out: from draws of flat points to the groups that ``pm.sample`` would return.

Read in this order:

- ``selection``: which variables ``var_names`` selects.
- ``memory``: refuses, before sampling, a number of draws that cannot fit in memory.
- ``groups``: computes ``posterior``, ``sample_stats``, ``log_likelihood`` and the other groups.
- ``compiled``: computes the log densities for draws of ``pm.sample``, which have no tape.
- ``omissions``: records a group that could not be computed, so that the draws are not lost.
"""
