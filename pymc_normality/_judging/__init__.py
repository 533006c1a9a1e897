"""From a fit and a normal to errors, verdicts, reasons and advice.

Read ``fit``, ``approximation`` and ``assess``. That measures with ``judged_marginals`` and
``evidence``, and decides with ``verdict`` and ``findings``. ``diagnosis`` unwraps a report.
"""
