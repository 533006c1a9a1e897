"""From a normal and weighted draws to errors, verdicts, reasons and advice.

Read ``conclusion``, which joins ``describing`` to the draws by the rule in ``verdict`` and words
it with ``findings`` and ``reasons``. ``results`` and ``printout`` are what the user sees.
"""
