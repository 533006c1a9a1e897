"""Find the modes of a density, or why it has none (and Kass and Slate's third derivatives).

To climb: ``newton`` with ``hessian`` and ``differences``, ``climb`` and ``mode``. To search:
``starts`` and ``search``, which ends in a ``landscape`` of ``peaks``, each with one of the
``parts`` of the density. To explain: ``profile``, ``runaway`` and ``irregular``. ``fence``,
``noise``, ``scan`` and ``third_order`` stand alone.
"""
