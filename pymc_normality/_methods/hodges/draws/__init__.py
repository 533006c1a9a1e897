"""The check of a normal against MCMC draws.

Read ``check``, which calls ``reading``, ``stationarity``, ``errors`` and ``reasons`` in turn.
"""
