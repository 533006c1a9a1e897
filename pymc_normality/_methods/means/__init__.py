"""Tierney and Kadane's (1986) posterior means.

Read ``fully_exponential``, which maximises each ``tilted_posterior``.
"""
