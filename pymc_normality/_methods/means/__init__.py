"""Tierney and Kadane's (1986) posterior means, each a ratio of two Laplace integrals.

- ``fully_exponential``: the entry point, which takes that ratio for each scalar of a function.
- ``tilted_posterior``: the integrand of the numerator, which is the posterior times that scalar.
"""
