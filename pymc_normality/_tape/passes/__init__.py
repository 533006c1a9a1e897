"""Rewrite a tape with long arrays into one that gives the same values for less work.

A tape's fixed arrays are known, so much more can be seen here than on the graph. Each pass records
a new tape. Whatever reads a tape, for derivatives or proofs, reads the one that was first recorded.

- ``pipeline``: runs the passes in order, and decides whether their result is worth using.
- ``base``: a program, the skeleton of a pass, and the questions that passes ask of a step.
- ``drop_checks``: drops guards and checks that nearly always pass, and says where they did not.
- ``probabilities``: proves, for ``drop_checks``, that a ``Categorical``'s checks pass.
- ``deduplicate``: computes equal elements once.
- ``gathered``: arrays that are held as their distinct elements and an index, for ``deduplicate``.
- ``distinct``: numbers the distinct elements or rows of arrays.
- ``dead_elements``: finds the elements that no output reads, for ``deduplicate`` to leave out.
- ``reorder``: puts long axes last, and takes common factors out of sums.
- ``tiling``: takes very long vectors a tile at a time, so that they stay in the cache.
"""
