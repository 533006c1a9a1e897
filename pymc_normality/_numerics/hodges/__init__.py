"""Hodges' (1987) comparison of a density with a normal, ray by ray.

Everything here works on a whitened density, scaled so that the normal's own log density is
``-|z|² / 2``. A direction is a unit vector in those coordinates.
"""
