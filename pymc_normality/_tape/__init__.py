"""Evaluate a PyTensor graph on a batch of points with NumPy, without compiling.

The graph is walked once. Whatever does not depend on the point is computed there and then;
the rest is recorded as a list of NumPy calls on arrays with one more, leading, axis.

Read ``tape`` and ``trace``, then the rules. ``reference`` evaluates the same graph by PyTensor's
own code, and ``jacobian`` with ``derivatives`` differentiates a tape. ``concavity`` reads one,
and ``rounding`` says how many of its digits are known.
"""
