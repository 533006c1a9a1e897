"""Weighted and plain draws from a density, and its integral.

Read ``distributions``, ``proposal``, ``psis`` and ``importance``; then ``adaptation``,
``resampling`` and ``log_evidence``. ``ridges`` and ``halton`` serve proposals in few dimensions.
``tempering``, with ``hamiltonian``, is the last resort. ``chains`` holds draws that came from MCMC.
"""
