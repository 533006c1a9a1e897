"""The table of primitives: all that is known of each operation, stated once beside its function.

A primitive is a NumPy function that a step of a tape may call. The rest of the package looks it up
by the function object, with ``table.primitive_of``. docs/tape.md shows how to add one.

- ``table``: the ``Primitive`` record, its defaults and the registry.
- ``facts``: the signs and curvatures in which concavity rules are written.

The other modules hold the entries, and the rules that record PyTensor's ops with them. Importing
this package registers them all.

- ``shapes``: casting, reshaping, broadcasting, transposing and joining.
- ``indexing``: reading and writing parts of an array.
- ``elementwise``: arithmetic and the elementary functions.
- ``special``: the sigmoid, the softplus and the other special functions.
- ``logic``: comparisons, branches and PyMC's parameter checks.
- ``reductions``: sums, extremes, running totals and the softmax.
- ``products``: products of dense matrices.
- ``sparse``: products with a fixed sparse matrix.
- ``linalg``: factorisations, solves and determinants.
- ``draws``: the random variables that are drawn without SciPy.
"""

from pymc_normality._tape.primitives import (  # noqa: F401
    draws,
    elementwise,
    indexing,
    linalg,
    logic,
    products,
    reductions,
    shapes,
    sparse,
    special,
)
