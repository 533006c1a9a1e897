"""The probability of an event under the posterior and under the normal, however small it is.

Weighted draws of the whole posterior give a probability that is not small. For a rare event, the
density's integral over the event is estimated with a proposal of its own, and divided by the whole
integral. Of an event and its complement, it is always the rarer that is estimated.

The modules, in reading order:

- ``probability``: the entry point, which chooses between the two ways for each scalar.
- ``regions``: one scalar's event in the coordinates of a sampler, and where a line enters it.
- ``design_points``: an event's most probable points.
- ``proposals``: the conditional Laplace approximations there, and proposals about them.
- ``integral``: the integral over an event, by adaptive importance sampling.
- ``effects``: the same for an event that depends on a hierarchy's effects.
- ``under_normal``: the normal's own probability.
"""
