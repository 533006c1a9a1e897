"""Run one contender on one model, in a new process with empty compile caches.

That process runs this module. It is timed after its imports and after the model is built.
"""

import logging
import os
import signal
import subprocess
import sys
import time
import warnings
from typing import Any

import pymc as pm

import pymc_normality as pmn
from benchmarks import sets, truth
from benchmarks._chains import Mixing, continuous_names
from benchmarks._shared import in_new_process, setting
from benchmarks.race.contenders import CONTENDERS, Contender
from benchmarks.race.results import Run


def run_apart(model: str, contender: str, seed: int, limit: int) -> Run:
    """Make one run, and stop it if its timed work takes ``limit`` seconds by the clock."""
    try:
        lines = in_new_process(__name__, [model, contender, str(seed), str(limit)])
    except subprocess.CalledProcessError as error:
        if error.returncode == -signal.SIGALRM:
            return Run(model, contender, seed, setting(), "stopped", seconds=limit)
        return Run(model, contender, seed, setting(), "failed")
    return Run.from_json(lines[-1])


def _processor_time() -> float:
    """Return the seconds that this process and its finished children, such as compilers, used."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _timed(contender: Contender, model: pm.Model, seed: int, limit: int) -> tuple[Any, dict]:
    """Return what the contender makes of a model, and its times as fields of a ``Run``."""
    start = _processor_time()
    subject = contender.prepare(model, seed) if contender.prepare else model
    signal.alarm(limit)
    prepared = _processor_time()
    clock = time.perf_counter()
    result = contender.work(subject, seed)
    times = {
        "seconds": time.perf_counter() - clock,
        "processor_seconds": _processor_time() - prepared,
        "preparation_seconds": prepared - start,
    }
    signal.alarm(0)
    return result, times


def _scored(name: str, model: pm.Model, idata: Any) -> dict[str, Any]:
    """Return the route, the mixing and the errors of draws, as fields of a ``Run``."""
    posterior = idata["posterior"]
    fields = {
        "route": "nutpie" if posterior.attrs.get("compiled") else posterior.attrs.get("method", "")
    }
    if posterior.sizes["chain"] > 1:
        fields["mixing"] = Mixing.of(idata, continuous_names(model))
    if quantiles := truth.quantiles(name):
        fields["cdf_error"] = truth.cdf_error(posterior, quantiles)
    if means := truth.means(name):
        fields["mean_error"] = truth.mean_error(posterior, means)
    return fields


def _run_here(name: str, contender_name: str, seed: int, limit: int) -> Run:
    """Make one run in this process, which an alarm ends at the limit."""
    identity = (name, contender_name, seed, setting())
    contender = CONTENDERS[contender_name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmn.NormalityWarning)
        try:
            if contender.is_repeat:
                contender.work(sets.build(name), seed)
            model = sets.build(name)
            result, fields = _timed(contender, model, seed, limit)
        except pmn.NormalityError:
            return Run(*identity, "refused")
        if not isinstance(result, pmn.Report):
            fields |= _scored(name, model, result)
    warned = any(issubclass(x.category, pmn.NormalityWarning) for x in caught)
    return Run(*identity, "finished", warned=warned, **fields)


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(_run_here(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])).to_json())
