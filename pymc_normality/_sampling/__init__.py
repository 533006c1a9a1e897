"""Weighted and plain draws from a density, and its integral.

Read ``distributions``, ``proposal``, ``psis`` and ``importance``; then ``adaptation``,
``resampling`` and ``log_evidence``. ``chains`` holds draws that came from MCMC.
"""
