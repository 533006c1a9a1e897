"""``diagnose``: read the model, fit a normal, importance-sample the posterior, and judge.

The last three steps are in ``_verdict/steps.py``, and the rule that judges in ``_verdict/rule.py``.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_normality._core.arguments import TOLERANCE, InitVals, Names, Seed
from pymc_normality._core.budget import Budget, check_seconds, spending
from pymc_normality._core.compat import random_generator
from pymc_normality._core.progress import progress
from pymc_normality._importance.fallbacks import diagnosis_budget
from pymc_normality._laplace.approximation import ApproximationOptions
from pymc_normality._laplace.fit import Fit
from pymc_normality._laplace.given_normal import ApproximationLike
from pymc_normality._model.output.selection import variable_names
from pymc_normality._model.posterior import Posterior
from pymc_normality._report.report import Report
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.diagnosis import ModelOrReport, earlier_fit, posterior_of
from pymc_normality._verdict.rule import check_tolerance
from pymc_normality._verdict.steps import estimate_errors, fit_approximation, judge_normal


def diagnose(
    model: ModelOrReport | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    marginalize: Names = None,
    jacobian: bool = True,
    scale: str = "unconstrained",
    approximation: ApproximationLike = None,
    tolerance: float = TOLERANCE,
    initvals: InitVals = None,
    backend: str = "auto",
    max_seconds: float | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Report:
    """Say whether the Laplace approximation of a model is good enough, without MCMC.

    Discrete variables are summed out exactly, and the normal of the continuous ones is judged.

    Parameters
    ----------
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. A Bambi model or a built pymc-marketing
        one will do too. A report's data and modes are reused.
    var_names : str or sequence of str, optional
        The free variables or Deterministics to judge; by default all continuous free variables.
        ``"~name"`` leaves one out.
    marginalize : "auto", str or sequence of str, optional
        Judge the nested approximation of lme4, TMB and INLA, in which these free variables are
        integrated out by Laplace's method. "auto" finds the effects of a hierarchy. By default
        the normal at the joint mode is judged.
    jacobian : bool
        Whether the mode is that of the unconstrained density with its Jacobian, as in Stan, or
        without, as in ``pm.find_MAP`` and ``pymc_extras.fit_laplace``. Effects that are
        integrated out always keep theirs.
    scale : {"unconstrained", "natural"}
        Where the normal lives. "natural" is the textbook approximation of the variables
        themselves, which has no Jacobian.
    approximation : (mean, covariance) or result of ``pymc_extras.fit_laplace``, optional
        Judge this normal instead. A pair is flat, in the order of ``model.free_RVs``, and on
        ``scale``; with the labels of ``report.laplace``, a Series and DataFrame may have any order.
    tolerance : float
        The largest error in any marginal probability that counts as adequate.
    initvals : dict, optional
        Where to start the search for modes, as in ``pm.sample``.
    backend : {"auto", "numpy", "compiled"}
        Run the density on batches with NumPy, or compile it with PyTensor. "auto" compiles only
        long loops and what NumPy cannot run.
    max_seconds : float, optional
        Stop after about this long, and report what is known by then. Building or compiling the
        model's graphs cannot be interrupted. Without it the work is limited by a count, which
        grows with the model.
    random_seed : int or Generator, optional
        The same seed gives the same report, unless ``max_seconds`` ends the work.
    progressbar : bool
        Show a bar if the work takes more than two seconds.

    Returns
    -------
    Report

    Raises
    ------
    NormalityError
        If the model has no continuous free variable, minibatches, no gradient, or data that are NaN
        or impossible. Or if it is too large: over 5,000 parameters if their Hessian is dense, and
        else 1,100,000; or over 16,384 joint states of discrete scalars that depend on each other.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     p = pm.Beta("p", 1, 1)
    ...     y = pm.Binomial("y", n=90, p=p, observed=60)
    >>> print(pmn.diagnose(model, random_seed=1).verdict)
    adequate
    """
    requested = ApproximationOptions(marginalize, jacobian, scale, approximation)
    check_tolerance(tolerance)
    check_seconds(max_seconds)
    rng = random_generator(random_seed)
    budget = Budget(max_seconds=max_seconds)  # the clock starts here

    with progress("Diagnosing", 3, progressbar) as bar:
        posterior = posterior_of(model, initvals=initvals, backend=backend)
        names = variable_names(posterior, var_names)
        budget.limit = diagnosis_budget(posterior)
        bar.advance()
        with spending(budget):
            earlier = earlier_fit(posterior, model)
            assessment = screen(posterior, names, requested, tolerance, rng, earlier, bar.advance)
        bar.advance()
    return Report._of(assessment.results, assessment)


def screen(
    posterior: Posterior,
    names: Sequence[str],
    requested: ApproximationOptions,
    tolerance: float,
    rng: np.random.Generator,
    earlier: Fit | None = None,
    on_fitted: Callable[[], None] = lambda: None,
) -> Assessment:
    """Diagnose the variables of these names, within the current budget.

    An ``earlier`` fit saves the search for modes. ``on_fitted`` is called once that is over.
    """
    with blas_for(posterior.density()):
        # 1. Search for the modes, and fit the normal at the highest.
        fitted = fit_approximation(posterior, requested, rng, earlier)
        on_fitted()

        # 2. Importance-sample the posterior, and compare each marginal with the normal's. A draw
        # may lead to a new mode, so the fit may change.
        fitted, description, sampling = estimate_errors(fitted, names, tolerance, rng)

        # 3. Judge each scalar's errors against the tolerance.
        results = judge_normal(fitted, description, sampling, tolerance, rng)
    return Assessment(fitted, sampling, results)
