"""Find the modes of a ``Density``, or the reason why it has no regular one. It knows no PyMC.

``multistart.search`` is the entry point. It runs L-BFGS from many starts, refines the best end
points by Newton's method, and returns a ``ModeSearch``.

The search:

- ``mode``: the result of one ascent, which is a ``Mode`` or a ``FailedAscent``.
- ``multistart``: the search from many starts.
- ``starts``: where to start, and the ``SearchHints`` that a model gives.
- ``refine``: one ascent, from a start to a mode whose Hessian has been checked.
- ``mode_search``: the result of a search, with the list of peaks that later steps use.
- ``peaks``: whether two points lie on one peak, and normals for irregular peaks.
- ``scan``: a grid along one coordinate, for densities with hundreds of peaks.
- ``bounds``: the box that keeps angles to one turn and scales within floating point.

The solvers:

- ``lbfgs``: L-BFGS on a batch of starts.
- ``newton``: Newton's method on a batch, for any ``Problem``.
- ``dense_hessian``: the problems whose Hessians are dense and come from differences.
- ``conditional``: a batch of small dense problems, as for a grid of scales or many data sets.
- ``differences``: finite differences of the gradient.
- ``noise``: the rounding noise of a density, which limits those differences.

Why an ascent failed:

- ``regularity``: the possible causes, and the order in which they are tested.
- ``runaway``: tests for funnels and for scales that run off to infinity.
- ``flatness``: tests for ridges and separation.
- ``roughness``: tests for jumps, kinks, noise and vanishing curvature.
- ``profile``: the Laplace profile along one coordinate, and what its tail shows.
- ``profile_slices``: one point of such a profile.
- ``profile_options``: the thresholds of both.

For the samplers:

- ``partition``: a split of a multimodal density into one part for each peak.
- ``cubic``: a Taylor expansion that stands in for an expensive density about its mode.
- ``variational``: a normal fitted by variational inference, where the mode's is poor.

A *whitening* is a ``Normal`` that serves as a system of coordinates: its mean is the origin, and
the columns of its factor are the axes. Lengths "in standard deviations" are in those coordinates.
"""
