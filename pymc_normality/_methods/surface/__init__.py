"""The expectation surface at an estimate, which curvature and influence both start from.

Read ``surface`` for the geometry, then ``cells`` and ``fit``, which get it from a model.
"""
