"""Rewrite a tape with long arrays into one that gives the same values for less work.

A tape's fixed arrays are known, so much more can be seen here than on the graph. Each pass records
a new tape, and ``replay`` runs them in order:

- ``assuming`` drops guards and checks that nearly always pass, and says where they did not;
- ``merging`` computes equal elements once, and leaves out those that ``needs`` finds unused;
- ``arranging`` puts long axes last, and takes common factors out of sums;
- ``tiling`` takes very long vectors a tile at a time, so that they stay in the cache.

Whatever reads a tape, for derivatives or proofs, reads the one that was recorded.
"""
