"""Reach the true posterior, within a budget.

Read ``ladder``, which tries the ``rungs`` in order. A ``run`` holds one rung's draws, and
``pursuit`` adapts and extends it. The ``tally`` measures the draws against the ``judged_marginals``
of some ``scalars``, helped by ``ray_marginals``. ``resampling`` makes unweighted draws.
"""
