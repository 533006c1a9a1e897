"""Hierarchical models whose posteriors are known from long runs of nutpie, and their scorer."""
