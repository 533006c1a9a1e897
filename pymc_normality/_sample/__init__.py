"""``pmn.sample``: from a call to draws.

Read in this order:

- ``entry``: the public function.
- ``arguments``: the tables of what becomes of each argument of ``pm.sample``.
- ``call``: reads a call by those tables, and refuses what is unknown or contradictory.
- ``routing``: screens the model, and tries the ways to draw in turn.
- ``hand_over``: gives ``pm.sample`` a call that only it can honour.
"""
