"""Find the modes of a density, or why it has none (and Kass and Slate's third derivatives).

Read ``climb``, ``differences``, ``noise``, ``mode``, ``starts`` and ``search``; then ``irregular``,
``multimodal_scan``, ``tails``, ``third_order`` and ``stencil``.
"""
