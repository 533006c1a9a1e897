"""Draws by NUTS, for posteriors whose weighted draws cannot be resampled.

The sampler itself is nutpie's or PyMC's. This folder gives it coordinates in which the posterior is
close to standard normal, so that it needs little tuning and can enter the neck of a funnel. NUTS
moves z. A conditional scaling takes z to w, and an affine transform takes w to the model's point.

The modules, in reading order:

driver
    ``sample_by_nuts``, which looks for further modes, runs the chains and gathers the warnings.
modes
    How each of several modes gets its mass: a partition, bridge sampling and pooling.
affine
    The affine transform, which comes from the normal approximation.
transformed_density
    The conditional scaling, its fit, and the density of z.
runner
    The runs in one system of coordinates: a trial, the main run, more draws and a retry.
backends
    One chain of nutpie or of PyMC, and the record of a run.
lockstep
    Chains in threads that share batched evaluations of the tape.
compiled
    The same density compiled by nutpie, for runs that are long enough to repay that.
diagnostics
    Warnings about divergences, slow mixing and missed modes.
pymc_fallback
    The call of ``pm.sample`` for a model that cannot be diagnosed. Of the modules above it uses
    only ``diagnostics``.
"""
