"""From a normal and weighted draws of the posterior to verdicts, reasons and advice.

Why is a scalar inconclusive? The docstring of ``rule`` lists every way, each with its function.

In reading order:

- ``rule``: the verdicts, the thresholds between them, and when more draws are needed.
- ``steps``: the steps of ``diagnose``, which are to fit, to importance-sample and to judge.
- ``description``: what the normal and the derivatives at its mode say, without any draws.
- ``moments``: each scalar's mode, mean, standard deviation and interval, for that description.
- ``conclusion``: assembles the results from the description and the weighted draws.
- ``true_figures``: the true moments and quantiles, for those results.
- ``findings``: chooses the verdicts, the advice, and which reasons to give.
- ``messages``: the wording of those reasons.
- ``centring``: one more reason, that some effects should be centred or non-centred for NUTS.
- ``likelihood_check``: withholds the advice to use the normal if predictions from it would be off.
- ``events``: an event's probability under the normal and the posterior, and the verdict on that.
- ``results``: the outcome as plain values, which can be stored.
- ``intervals``: the intervals of the summary at any level, from what is stored.
- ``printout``: the results as text.
- ``assessment``: the results together with the fit and the sampler behind them.
- ``final_draws``: corrects an adequate verdict that the draws for the user contradict.
- ``diagnosis``: the base class of ``Report``, and how an entry point takes a model or a report.
"""
