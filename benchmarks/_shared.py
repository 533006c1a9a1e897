"""What the scripts have in common: timing, new processes and printing."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import pymc_normality as pmn


def commit() -> str:
    """Return the commit of the package that is measured, with a plus if its files have changed."""

    def git(*arguments: str) -> str:
        folder = Path(pmn.__file__).parent
        return subprocess.check_output(["git", *arguments], cwd=folder, text=True).strip()

    try:
        return git("rev-parse", "--short", "HEAD") + "+" * bool(git("status", "--porcelain", "."))
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def setting() -> str:
    """Return the cores that this process may use and the versions, to print above any figures."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "nutpie"))
    machine = f"{cores} {'core' if cores == 1 else 'cores'}, {platform.machine()}"
    return f"{machine}; Python {platform.python_version()}, {packages}; commit {commit()}"


def use_one_thread() -> None:
    """Hold BLAS, and with it the package's own threads, to one for the rest of this process."""
    threadpool_limits(1)


def seconds(work: Callable[[], Any]) -> float:
    """Return the time that a call takes by the clock."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_new_process(module: str, arguments: list[str]) -> list[str]:
    """Return the lines that a module prints when it is run with empty compile caches."""
    command = [sys.executable, "-m", module, *arguments]
    # A compiler may outlive a process that was stopped, and still be writing there.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        fresh = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        return subprocess.check_output(command, env=os.environ | fresh, text=True).splitlines()


def print_table(rows: Iterable[Mapping[str, Any]], labels: int = 1) -> None:
    """Print a Markdown table, each row as soon as it is made.

    The keys of the first row are the headings. The first ``labels`` columns are aligned to the
    left, and the others to the right.
    """
    print()
    for index, row in enumerate(rows):
        if index == 0:
            print("| " + " | ".join(row) + " |")
            print("|---" * labels + "|---:" * (len(row) - labels) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
    print(flush=True)


def print_results(results: Mapping[str, Any]) -> None:
    """Print a Markdown table with a row for each description and its figure."""
    print_table({"": description, "result": figure} for description, figure in results.items())
