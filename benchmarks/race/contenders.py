"""The calls that are timed. Each sampler makes 4 chains of 1,000 draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import nutpie
import pymc as pm

import pymc_normality as pmn

Step = Callable[[Any, int], Any]


@dataclass(frozen=True)
class Contender:
    """A call to time, and what comes before it.

    Attributes
    ----------
    work : callable
        Takes the model, or what ``prepare`` made of it, and a seed. It returns a report or draws.
    prepare : callable, optional
        Takes the model and a seed. It is timed apart.
    is_repeat : bool
        Whether the work is first done once, untimed, on another copy of the model.
    """

    work: Step
    prepare: Step | None = None
    is_repeat: bool = False


def _diagnose(model: pm.Model, seed: int, **options: Any) -> pmn.Report:
    return pmn.diagnose(model, random_seed=seed, progressbar=False, **options)


def _sample(model_or_report: Any, seed: int) -> Any:
    return pmn.sample(model_or_report, 1000, chains=4, random_seed=seed, progressbar=False)


def _advised_draws(report: pmn.Report, seed: int) -> Any:
    return report.sample(4000, random_seed=seed, progressbar=False)


def _pm_sample(model: pm.Model, seed: int, **options: Any) -> Any:
    return pm.sample(1000, model=model, chains=4, random_seed=seed, progressbar=False, **options)


def _compile(model: pm.Model, seed: int) -> Any:
    return nutpie.compile_pymc_model(model)


def _run_compiled(compiled: Any, seed: int, adaptation: str) -> Any:
    return nutpie.sample(
        compiled,
        draws=1000,
        chains=4,
        cores=2,
        seed=seed,
        progress_bar=False,
        adaptation=adaptation,
    )


_nutpie = partial(_pm_sample, nuts_sampler="nutpie", cores=2)

OURS = {
    "diagnose": Contender(_diagnose),
    "diagnose_repeat": Contender(_diagnose, is_repeat=True),
    "nested": Contender(partial(_diagnose, marginalize="auto")),
    "advised_draws": Contender(_advised_draws, prepare=_diagnose),
    "sample": Contender(_sample),
    "sample_report": Contender(_sample, prepare=_diagnose),
}
RIVALS = {
    "nutpie": Contender(_nutpie),
    "nutpie_repeat": Contender(_nutpie, is_repeat=True),
    # The adaptations need nutpie 0.16.11.
    "nutpie_compiled": Contender(partial(_run_compiled, adaptation="diag"), prepare=_compile),
    "nutpie_low_rank": Contender(partial(_run_compiled, adaptation="low_rank"), prepare=_compile),
    # On one core, so that no chain runs in a process whose time goes uncounted.
    "pymc": Contender(partial(_pm_sample, cores=1)),
}
CONTENDERS = OURS | RIVALS
