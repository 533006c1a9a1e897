"""``sample``: one call from a model to draws that can be trusted."""

from numbers import Integral

from pymc_normality._core.arguments import Container, Names, Seed
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._report.container import announce
from pymc_normality._sample.routing import draw
from pymc_normality._verdict.diagnosis import ModelOrReport


def sample(
    model: ModelOrReport | None = None,
    draws: int = 1000,
    *,
    chains: int = 4,
    method: str = "auto",
    var_names: Names = None,
    log_likelihood: bool = False,
    nuts_sampler: str | None = None,
    tune: int | None = None,
    target_accept: float | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Container:
    """Draw from the posterior by the cheapest route that can be trusted, in place of ``pm.sample``.

    It screens the model as ``diagnose`` does, and corrects the normal's draws if that can be done.
    If not, it runs NUTS in coordinates that are fitted to the posterior. A model that cannot be
    screened, such as one with discrete variables, goes to ``pm.sample``.

    Parameters
    ----------
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. A Bambi model or a built pymc-marketing
        one will do too. A report's data are reused, and it saves the screening.
    draws : int
        In each chain.
    chains : int
    method : {"auto", "corrected", "nuts", "laplace"}
        Any but "auto" forces that route. "laplace" draws from the normal, whatever the verdict.
    var_names : str or sequence of str, optional
        The free variables and Deterministics to keep; no others are computed. ``"~name"`` leaves
        one out.
    log_likelihood : bool
        Add the groups ``log_likelihood`` and ``log_prior``, for ``az.loo`` and ``az.psense``.
    nuts_sampler : {"nutpie", "pymc"}, optional
        By default nutpie, if it is installed.
    tune : int, optional
        The warm-up of NUTS; by default 100 transitions, or 300 where NUTS has a hard time.
    target_accept : float, optional
        As in ``pm.sample``. By default it starts at 0.8, and may rise if transitions diverge.
    random_seed : int or Generator, optional
        The same seed gives the same draws.
    progressbar : bool
        Show a bar if the work takes more than two seconds, and print which route was taken.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with the report inside for ``from_arviz``. In the ``posterior``
        group's ``attrs``, ``method`` is "corrected", "nuts" or "laplace", and ``route`` says why.

    Raises
    ------
    NormalityError
        If the posterior is improper, the data are NaN or impossible, the draws cannot fit in
        memory, or a forced route fails.

    Warns
    -----
    NormalityWarning
        If NUTS diverged or did not mix, or the shares of several modes are uncertain. Also if a
        step after the sampling failed: the draws are then returned without what it would add.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 1.0, 1.0)
    ...     idata = pmn.sample(random_seed=1, progressbar=False)
    >>> idata["posterior"].attrs["method"], round(float(idata["posterior"]["rate"].mean()), 1)
    ('corrected', 1.0)
    >>> print(pmn.from_arviz(idata).verdict)
    inadequate
    """
    if isinstance(model, Integral):
        raise TypeError(f"The model comes first, unlike in pm.sample. Pass draws={model} by name.")
    options = SampleOptions(
        draws, chains, method, var_names, log_likelihood, nuts_sampler, tune, target_accept
    )
    idata = draw(model, options, random_seed, progressbar)
    announce(idata, progressbar)
    return idata
