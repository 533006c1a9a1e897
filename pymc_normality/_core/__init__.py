"""What every other folder shares. It imports none of them.

The mathematics:

- ``density``: a log density on batches of points, which is all that the numerics know of a model.
- ``normal``: a multivariate normal, and the dense linear algebra that goes with it.
- ``factors``: Cholesky factors of batches of dense or sparse Hessians.
- ``factor_graph``: sums over discrete scalars, by variable elimination.
- ``sparse``: sums by group, as sparse matrices applied to batches.
- ``halton``: quasi-random points.
- ``interpolation``: monotone cubics.
- ``draws``: the unweighted draws that a sampler returns.
- ``mixing``: R-hat and effective sample sizes.
- ``chains``: Markov chains, their Monte Carlo errors, and the signs that they have not mixed.

The course of a call:

- ``budget``: the count of work that limits it.
- ``progress``: its progress bar.
- ``checks``: the result of a check, which has passed, failed or not been run.
- ``errors``: the exceptions and the warning.
- ``deferred``: a value that is computed when it is first wanted.

What users pass in and get back:

- ``arguments``: the types and defaults of common arguments.
- ``sample_options``: the validated arguments of ``pmn.sample``.
- ``layout``: where each variable lies in a flat array, and what its scalars are called.
- ``alignment``: labelled arguments, put in the order of the model's dims and coords.
- ``ranking``: an order of scalars that rounding cannot change.
- ``text``: lists, percentages and paragraphs for printouts.

Other libraries:

- ``conventions``: ArviZ's default dims and coords.
- ``containers``: ArviZ's InferenceData and DataTree, and their netCDF files.
- ``compat``: every use of PyMC's and PyTensor's internals.
- ``plotting``: the optional import of matplotlib.
"""
