"""Draws by NUTS, for posteriors whose weighted draws cannot be resampled.

NUTS moves z. In *fitted coordinates* a conditional scaling takes z to w, and an affine transform
takes w to the model's point, so that the posterior is close to standard normal and a chain can
enter the neck of a funnel. On the model *as written*, z is that point. Short trials choose between
the two. Dozens of chains then run as one batch on the tape, unless it is less work to compile the
density for nutpie.

The modules, in reading order:

driver
    ``NutsSampler``, which runs the trials and the chains, and gathers the warnings.
further_modes
    The search for modes that the screen missed.
modes
    How each of several modes gets its mass: a partition, bridge sampling and pooling.
affine, transformed_density
    The affine transform; the conditional scaling, its fit, and the density of z.
batched
    The algorithm of NUTS, for many chains at once.
metric
    The mass matrix, diagonal with a correction of low rank.
ensemble
    A batch of chains with its warm-up.
trials
    The choice of coordinates.
work
    What a run costs, on the tape and compiled, and what nutpie alone would cost.
runner
    The choice of a sampler, and its runs: the first, more draws and a retry.
run
    The record of a run.
backends, compiled
    The NUTS of nutpie and of PyMC; the density compiled for nutpie.
diagnostics
    Warnings about divergences, slow mixing and missed modes.
pymc_fallback, pymc_call
    The call of ``pm.sample``, for a model that cannot be screened or after a step has failed. Of
    the modules above they use only ``diagnostics``.
"""
