"""Weighted and plain draws from a density, and its integral.

Read ``distributions``, ``proposal``, ``psis`` and ``importance``; then ``adaptation`` and
``log_evidence``. ``stopping`` says how many draws to make, here and in the folders above.
``ridges`` and ``halton`` serve proposals in few dimensions.
``tempering``, with ``hamiltonian``, moves particles. ``chains`` holds draws that came from MCMC.
"""
