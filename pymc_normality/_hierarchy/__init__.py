"""The nested Laplace approximation, on arrays.

Read ``structure``, ``inner``, ``marginal`` and ``fit``, which ends in a ``sparse_normal``; then
``sampler``, which corrects it by ``blocks`` on a ``quadrature`` or with the effects ``tied``.
``elimination`` and ``cholesky`` factorise. ``second_modes``, ``centring`` and ``skewness`` stand
alone.
"""
