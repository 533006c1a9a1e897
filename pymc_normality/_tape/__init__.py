"""Evaluate a PyTensor graph on a batch of points with NumPy, without compiling.

The graph is walked once. Whatever does not depend on the point is computed there and then. The rest
is recorded on a *tape*, as a list of NumPy calls on arrays that have a leading batch axis.

All that is known of each kind of call is in one table, ``primitives``. To add an operation, see
"How to add an operation" in docs/tape.md: it takes one entry in one file.

Recording and running:

- ``function``: the way in. A graph as a function of batches of points, on a tape or compiled.
- ``tape``: slots, steps and the tape itself.
- ``primitives/``: each operation's value, derivatives, cost and properties.
- ``trace``: the walk over a graph, which also unrolls loops.
- ``elementwise``, ``scalar``: the rule for ``Elemwise``, and the function for its scalar op.
- ``point_by_point``: the fallback for an op with no rule.
- ``replay``, ``threads``: running a tape in chunks of points, on several threads.
- ``passes/``: rewrites that make a tape with long arrays cheaper.
- ``selection``: a few chosen elements of a long output, for less work than the whole.
- ``stacked``: a tape whose data are inputs too, which serves many data sets at once.
- ``compiled``: the fallback for a graph that cannot be recorded.

Derivatives:

- ``derivatives``: the types in which primitives state their derivatives.
- ``jacobian``: sparse Jacobians, recorded as further steps.
- ``hessian``: the Hessian in a hierarchy's effects, from those or from differences.
- ``differenced``, ``series``: differences in place of two kinds of slow gradient.

Proofs and checks:

- ``concavity``: a proof that a density is concave.
- ``rounding``: how much of a value is rounding error.
- ``reference``: the same graph by PyTensor's own Python code.
- ``verification``: checks of the gradient, and for overflow.
"""
