"""Hodges' (1987) comparison of a density with a normal, ray by ray from the normal's centre.

Along each ray it integrates the density over a shell, or finds where it falls to a contour. The
least and the greatest over all directions then bound the truth.

- ``whiten``: the density in the coordinates in which the normal is standard.
- ``rays``: the two quantities along one ray.
- ``sphere``: the search for the directions in which such a quantity is least and greatest.
- ``subject``: from the user's arguments to a whitened, normalised density.
- ``bounds``: the entry points, ``hodges_integrals`` and ``hodges_contours``.
- ``results``: the result classes and their printouts.
- ``draws/``: ``check_draws``, which checks a normal, and these bounds, against MCMC draws.
"""
