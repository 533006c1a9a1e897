"""From a posterior to its modes and its normal: joint, nested or given.

Read ``fit`` with ``searching`` and ``arithmetic``, then ``approximation``. ``further_modes`` adds
what draws have met. ``propriety`` and ``unseen`` check for mass that lies away from the modes, and
``causes`` has the words for that and for a missing mode.
"""
