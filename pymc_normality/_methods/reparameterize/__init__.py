"""Search for a better parameterization, or compare the user's own.

Read ``warps``, ``warp_choice`` and ``warp_search`` for the formulas; then ``entry``, which builds
the new model with ``warping`` and keeps it if ``improvement`` agrees. ``recentring`` builds one
for NUTS, and ``compare`` stands alone.
"""
