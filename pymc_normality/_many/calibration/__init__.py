"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018).

If parameters are drawn from the prior and data given those, then the parameters are also a draw
from the posterior of those data. So their ranks among right draws of that posterior are uniform.

- ``entry``: ``calibrate``, which simulates, fits and ranks.
- ``simulation``: parameters and data from the model's own prior.
- ``uniformity``: simultaneous bands for the ranks' distribution function.
- ``results``: ``Calibration``, with its summary and its printout.
- ``plot``: the ranks within their bands.
"""
