"""PyMC in and out: from a model to densities on batches of points, and from draws to ArviZ groups.

The rest of the package sees a model through one object, which is made in three steps::

    model, client = resolve_model(what_the_user_passed)
    graphs = ModelGraphs(model, backend, client)  # symbolic, for any values of the data
    posterior = Posterior(graphs)  # numeric, for one data set

Points are on one of two *scales*. The ``"unconstrained"`` scale is that of PyMC's value variables,
such as ``sigma_log__``. The ``"natural"`` scale is that of the variables themselves, such as
``sigma``. A *container* is a shared variable, such as a ``pm.Data``.

Read in this order:

- ``graphs/``: the model's symbolic graphs, which are built once, stabilised and cached.
- ``verification/``: checks what is evaluated against the user's ``model.logp()``.
- ``posterior``: ``Posterior``, which gives densities, variables and facts about coordinates.
- ``densities``: turns the graph of a log density into a ``Density`` with a gradient.
- ``stack``, ``stacker``: many data sets of one model, on tapes that they share.
- ``discrete/``: sums discrete variables out. Its ``posterior_for`` takes the third step above.
- ``events``: statements such as ``x > 0``, as functions that are positive where they hold.
- ``prior_points``: the model's initial point, and draws from its prior.
- ``initial_values``: ``initvals`` that have labels, or that name what a client reports.
- ``structure/``: what the graph shows about priors, hierarchies and random walks.
- ``normal_effects``: the effects of a hierarchy that can be written as mean + scale * z.
- ``likelihoods/``: the observations as exponential families.
- ``missing_data``: observed variables with missing values, for cross-validation.
- ``output/``: from draws to the groups that ``pm.sample`` would return.
- ``client`` and ``clients/``: libraries that build the model for their users, such as Bambi.
"""
