"""Cholesky factors of batches of negative Hessians, for Newton's method and for drawing normals.

- ``protocol``: the ``Factor`` interface, and what ``whiten`` and ``unwhiten`` mean.
- ``dense``: factors of dense matrices, and the repair of an indefinite one.
- ``elimination``: factors of many sparse matrices of one pattern, computed together.
- ``level``: one stage of that elimination, whose pivots are independent of one another.
- ``cholesky``: the factor of a single matrix by LAPACK or QDLDL, for what no level takes.
- ``iterative``: an elimination that makes no fill-in, for many crossed effects.
- ``lanczos``: the functions of a matrix that it needs, from products with vectors.
"""
