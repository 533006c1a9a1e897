"""The plots of a report.

Read ``choice``, which picks what to show and computes it with ``cross_sections``. Each other
module draws one kind, with ``canvas`` and ``style``.
"""
