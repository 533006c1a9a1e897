"""``sample``: one call from a model to draws that can be trusted."""

from collections.abc import Mapping, Sequence
from typing import Any
from warnings import warn

import numpy as np

from pymc_normality._core.arguments import Container, InitVals, Names, Seed
from pymc_normality._core.containers import is_container
from pymc_normality._core.errors import NormalityWarning
from pymc_normality._report.container import announce
from pymc_normality._sample.call import read_call
from pymc_normality._sample.hand_over import hand_over
from pymc_normality._sample.routing import draw
from pymc_normality._verdict.diagnosis import ModelOrReport


def sample(
    model_or_draws: ModelOrReport | int | None = None,
    /,
    draws: int | None = None,
    *,
    model: ModelOrReport | None = None,
    chains: int | None = 4,
    cores: int | None = None,
    method: str = "auto",
    marginalize: Names = None,
    var_names: Names = None,
    log_likelihood: bool = False,
    initvals: InitVals | Sequence[InitVals] = None,
    nuts_sampler: str | None = None,
    tune: int | None = None,
    target_accept: float | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    max_seconds: float | None = None,
    random_seed: Seed | np.random.RandomState = None,
    progressbar: bool | str = True,
    **kwargs: Any,
) -> Container:
    """Draw from the posterior by the cheapest route that can be trusted, in place of ``pm.sample``.

    It screens the model as ``diagnose`` does, and corrects the normal's draws if that can be done.
    If not, it runs NUTS, in coordinates that are fitted to the posterior or on the model as it is
    written. Discrete variables are summed out first, and then drawn exactly given the others. A
    model that cannot be screened, such as one whose discrete variables are too entangled to sum,
    goes to ``pm.sample``. So does one on which a step of ours fails.

    Parameters
    ----------
    model_or_draws : Model, Report or int, optional
        A whole number in first place is ``draws``, as in ``pm.sample``. Anything else is ``model``.
    draws : int, optional
        In each chain; by default 1,000.
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. A Bambi model or a built pymc-marketing
        one will do too. A report's data are reused, and it saves the screening, unless
        ``marginalize`` or ``initvals`` ask for another.
    chains : int or None
        None means one for each of ``cores`` and at least two, or four if ``cores`` is None too.
    cores : int, optional
        The most chains to run at once, if nutpie or ``pm.sample`` runs them.
    method : {"auto", "corrected", "nuts", "laplace"}
        Any but "auto" forces that route. "laplace" draws from the normal, whatever the verdict.
    marginalize : "auto", str or sequence of str, optional
        As in ``diagnose``: which normal the report judges. The draws still hold every variable.
    var_names : str or sequence of str, optional
        The free variables and Deterministics to keep; no others are computed. ``"~name"`` leaves
        one out.
    log_likelihood : bool
        Add the groups ``log_likelihood`` and ``log_prior``, for ``az.loo`` and ``az.psense``.
    initvals : dict or list of dict, optional
        Where the search for modes starts. Of a list, with one for each chain, it takes the first.
    nuts_sampler : {"nutpie", "pymc", "numpyro", "blackjax"}, optional
        By default our own chains run in a batch, or nutpie's if compiling is the less work. The
        last two send the call to ``pm.sample``.
    tune : int, optional
        The warm-up of NUTS, in transitions for each of ``chains``. Our own chains share it among
        them, and warm up for longer if they need to.
    target_accept : float, optional
        As in ``pm.sample``. By default it starts at 0.8, and may rise if transitions diverge.
    idata_kwargs : dict, optional
        As in ``pm.sample``: ``log_likelihood``, ``log_prior``, ``coords``, ``dims`` and
        ``include_transformed``.
    max_seconds : float, optional
        When the time is up, the draws so far are returned with a warning, or a ``NormalityError``
        is raised if there are none. Compiling cannot be interrupted.
    random_seed : int, sequence of int, Generator or RandomState, optional
        The same seed gives the same draws, unless ``max_seconds`` ends the work.
    progressbar : bool or str
        Show a bar if the work takes more than two seconds, and print which route was taken.
    **kwargs
        Any other argument of ``pm.sample``. ``quiet`` and ``max_treedepth`` are honoured, the
        latter also within ``nuts={...}``. Those that cannot change the posterior, such as ``init``,
        apply only if ``pm.sample`` runs. Those that need it, such as ``step``, ``callback`` and
        ``return_inferencedata=False``, send it the whole call.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with the report inside for ``from_arviz``. In the ``posterior``
        group's ``attrs``, ``method`` is "corrected", "nuts" or "laplace", and ``route`` says why.
        ``sample_stats`` has ``diverging`` and ``lp``. With ``return_inferencedata=False`` the
        result is PyMC's own trace instead.

    Raises
    ------
    NormalityError
        If the posterior is improper, the data are NaN or impossible, the draws cannot fit in
        memory, a forced route fails, or the time is up before there are any draws.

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
    arguments = {
        "draws": draws,
        "model": model,
        "chains": chains,
        "cores": cores,
        "method": method,
        "marginalize": marginalize,
        "var_names": var_names,
        "log_likelihood": log_likelihood,
        "initvals": initvals,
        "nuts_sampler": nuts_sampler,
        "tune": tune,
        "target_accept": target_accept,
        "idata_kwargs": idata_kwargs,
        "max_seconds": max_seconds,
        "random_seed": random_seed,
        "progressbar": progressbar,
    }
    call = read_call(model_or_draws, arguments | kwargs)
    if call.handed_over:
        result, warnings = hand_over(call)
    else:
        result = draw(call.model, call.options, call.random_seed, call.progressbar)
        warnings = []  # a container holds its own
    if is_container(result):
        announce(result, call.progressbar)
    elif warnings:
        warn(f"These draws may be wrong. {' '.join(warnings)}", NormalityWarning, stacklevel=2)
    return result
