"""What the timing scripts have in common."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import pymc as pm


def setting() -> str:
    """The machine and the versions, to print above any timings."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "nutpie"))
    python = f"Python {platform.python_version()}"
    return f"{os.cpu_count()} cores, {platform.machine()}; {python}, {packages}"


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_new_process(module: str, arguments: list[str]) -> list[str]:
    """The lines that a module prints when it is run with empty compile caches."""
    command = [sys.executable, "-m", module, *arguments]
    with tempfile.TemporaryDirectory() as cache:
        fresh = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        return subprocess.check_output(command, env=os.environ | fresh, text=True).splitlines()


def nuts(model: pm.Model, seed: int = 0) -> Any:
    """The MCMC run that screening may save: nutpie's defaults, 4 chains on 2 cores."""
    return pm.sample(
        model=model, nuts_sampler="nutpie", chains=4, cores=2, random_seed=seed, progressbar=False
    )
