"""Conjugate priors for generalised linear models: Eaves and Chang (1992)."""
