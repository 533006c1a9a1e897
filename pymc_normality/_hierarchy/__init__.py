"""Proposals that follow the scale of a hierarchy: ``slices``."""
