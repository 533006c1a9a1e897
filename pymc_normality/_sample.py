"""One call from a model to draws that can be trusted."""

from numbers import Integral
from typing import Any

import numpy as np

from pymc_normality._core.arguments import Container, Names, Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.containers import storable
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.progress import progress
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._diagnose import diagnose
from pymc_normality._model.client import Client
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.graphs.refusals import gist
from pymc_normality._model.output.memory import check_memory
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._nuts.pymc_fallback import by_pymc, why_unscreened
from pymc_normality._report import container as drawing
from pymc_normality._report.routes import always
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of


def _unscreened(
    model: Any,
    client: Client,
    names: list[str],
    obstacle: Exception,
    options: SampleOptions,
    rng: np.random.Generator,
    aloud: bool,
) -> Container:
    """The draws of ``pm.sample``, for a model on which the screen met this obstacle."""
    omissions = Omissions()
    why = why_unscreened(model, obstacle)
    try:
        idata, warnings = by_pymc(model, names, options, rng, aloud, omissions)
    except (NormalityError, Warning):
        raise
    except Exception as error:
        raise NormalityError(
            f"pm.sample failed ({gist(error)}). It ran because of this: {obstacle}"
        ) from error
    if not isinstance(obstacle, NormalityError):
        warnings.append(f"They are pm.sample's alone, with no search for modes, because {why}.")
    route = storable(f"Ran pm.sample, because the model cannot be screened: {why}.")
    idata["posterior"].attrs.update(method="nuts", screened=0, route=route)
    if warnings:
        idata["posterior"].attrs["warning"] = storable(" ".join(map(client.worded, warnings)))
    return drawing.finished(idata, client, omissions)


def _screened(
    model: Any, names: list[str], options: SampleOptions, seed: Seed, rng: np.random.Generator
) -> Container | Exception:
    """The draws that follow a screen of the model, or else the reason to ask ``pm.sample``.

    Bad input is no such reason, and nor is a posterior that the screen has shown to be improper.
    """
    screened = False
    try:
        found = diagnose(model, random_seed=seed, progressbar=False)._live
        found.approximation.fit.posterior.variables(
            names
        )  # PyMC can also draw a random Deterministic
        screened = True
        return drawing.sample(found, options, always, rng)
    except (InputError, Warning):
        raise
    except Exception as error:
        refused = screened and isinstance(error, NormalityError)
        if refused or options.method not in ("auto", "nuts"):
            raise
        return error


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
        one will do too. A report lends its data and saves the screening.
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
    # The screen has the seed itself, so that its report is the one that diagnose gives.
    rng = np.random.default_rng(random_generator(random_seed).integers(2**63, size=4))
    with progress("Screening", None, progressbar):
        if assessment := assessment_of(model):
            result = drawing.sample(assessment, options, always, rng)
        else:
            inner, client = resolve_model(model)
            names = options.names(inner, client.drawn(inner))
            check_memory(inner, names, options)
            result = _screened(model, names, options, random_seed, rng)
    if isinstance(result, Exception):  # outside the bar, since PyMC has its own
        result = _unscreened(inner, client, names, result, options, rng, progressbar)
    drawing.announce(result, progressbar)
    return result
