"""From a fit and a normal to errors, verdicts, reasons and advice.

Read ``fit`` with ``searching``, then ``approximation`` and ``assess``. That has ``gathering``
choose between ``evidence`` and ``grouped_evidence``, which ``tally`` draws against the
``judged_marginals``. It decides with ``verdict`` and ``findings``. ``diagnosis`` unwraps a report.
"""
