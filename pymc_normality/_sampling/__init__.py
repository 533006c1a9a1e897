"""Weighted and plain draws from a density, and its integral.

Read ``distributions``, ``proposal``, ``psis`` and ``importance``; then ``stopping``, ``adaptation``
and ``log_evidence``. ``ridges`` and ``halton`` serve proposals in few dimensions. ``hamiltonian``
sends out short chains, and ``chains`` holds draws that came from MCMC.
"""
