"""The main entry point."""

from collections.abc import Sequence

from pymc_normality._core.arguments import InitVals, Names, Seed
from pymc_normality._fitting.approximation import (
    Approximation,
    check_nestable,
    judged_as_asked,
)
from pymc_normality._fitting.fit import check_scale, generator
from pymc_normality._judging.assess import assess
from pymc_normality._judging.diagnosis import ModelOrReport, lent_fit, posterior_of
from pymc_normality._judging.verdict import check_tolerance
from pymc_normality._model.selection import variable_names
from pymc_normality._progress import progress
from pymc_normality._report.report import Report


def diagnose(
    model: ModelOrReport | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    marginalize: Names = None,
    jacobian: bool = True,
    scale: str = "unconstrained",
    approximation: Approximation = None,
    tolerance: float = 0.05,
    initvals: InitVals = None,
    backend: str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Report:
    """Say whether the Laplace approximation of a model is good enough, without MCMC.

    Parameters
    ----------
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. A Bambi model or a built pymc-marketing
        one will do too. A report lends its data and modes.
    var_names : str or sequence of str, optional
        The free variables or Deterministics to judge; by default all free variables.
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
        ``scale``.
    tolerance : float
        The largest error in any marginal probability that counts as adequate.
    initvals : dict, optional
        Where to start the search for modes, as in ``pm.sample``.
    backend : {"auto", "numpy", "compiled"}
        Run the density on batches with NumPy, or compile it with PyTensor. "auto" compiles only
        long loops and what NumPy cannot run.
    random_seed : int or Generator, optional
        The same seed gives the same report.
    progressbar : bool
        Show a bar if the work takes more than two seconds.

    Returns
    -------
    Report

    Raises
    ------
    NormalityError
        If the model has discrete or no free variables, minibatches, no gradient, data that are NaN
        or impossible, or too many parameters: 5,000 if their Hessian is dense, and else 250,000.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     p = pm.Beta("p", 1, 1)
    ...     y = pm.Binomial("y", n=90, p=p, observed=60)
    >>> print(pmn.diagnose(model, random_seed=1).verdict)
    adequate
    """
    check_scale(jacobian, scale)
    check_nestable(marginalize, scale, approximation)
    check_tolerance(tolerance)
    rng = generator(random_seed)
    with progress("Diagnosing", 3, progressbar) as bar:
        posterior = posterior_of(model, initvals=initvals, backend=backend)
        names = variable_names(posterior, var_names)
        bar.advance()
        judged = judged_as_asked(
            posterior,
            rng,
            marginalize=marginalize,
            jacobian=jacobian,
            scale=scale,
            approximation=approximation,
            lent=lent_fit(posterior, model),
        )
        bar.advance()
        assessment = assess(judged, names, tolerance, rng)
        bar.advance()
    return Report._of(assessment.results, assessment)
