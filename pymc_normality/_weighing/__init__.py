"""Reach the true posterior."""
