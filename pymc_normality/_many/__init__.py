"""One model on many data sets: ``diagnose_many``, ``sample_many`` and ``calibrate``.

Data sets are fitted in *batches*, on tapes whose data are inputs (``_model/stack.py``). A batch
*settles* only the plain cases: a regular mode that is the only one, or a small hierarchy, with even
importance weights. At the first doubt a data set is fitted *alone*, as ``diagnose`` or ``sample``
would fit it. So nothing here explains a failure or tries to mend one.

Modules, in reading order:

- ``diagnosis``, ``sampling``, ``calibration/``: the entry points, each with its kind of ``Job``.
- ``job``: what the data sets share, and the two ways from a data set to its row.
- ``running``: cuts the data sets into batches, and runs them here or on an executor.
- ``table``: reads the data sets, and collects their rows.
- ``screening``: the steps of a batch, and what it takes to be settled.
- ``modes``, ``grids``: its searches, for a single mode and for a hierarchy.
- ``screen``: one settled data set with its weighted draws, which judge its normal.
"""
