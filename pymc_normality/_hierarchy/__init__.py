"""The nested Laplace approximation, on arrays.

Read ``structure``, ``inner``, ``marginal`` and ``fit``, which ends in a ``sparse_normal``; then
``blocks`` and ``sampler``, which correct it. ``elimination`` and ``cholesky`` factorise, and
``centring`` and ``skewness`` stand alone.
"""
