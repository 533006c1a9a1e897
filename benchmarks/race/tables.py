"""The figures of a race, as Markdown.

Each function takes, for each model, the runs by contender. It prints a table, and returns the
models on which we lost.
"""

import math
from collections.abc import Callable

import numpy as np

from benchmarks._shared import print_table
from benchmarks.race.results import Run

Runs = dict[str, dict[str, Run]]
Table = Callable[[Runs], list[str]]

# Each of our calls that is held against a rival by the clock: its description, and that rival.
CALLS = {
    "diagnose": ("`diagnose`, first", "nutpie"),
    "diagnose_repeat": ("`diagnose`, repeat", "nutpie_repeat"),
    "nested": ('`diagnose`, `marginalize="auto"`', "nutpie"),
    "sample": ("`pmn.sample`, first", "nutpie"),
}
# A time counts as longer than another beyond this factor, since runs vary so much.
SLOWER = 1.3


def _ratio(x: float) -> str:
    """Format a ratio, with one decimal if it is under ten."""
    if math.isnan(x):
        return ""
    return f"{x:,.0f}" if x >= 9.95 else f"{x:.1f}"


def _seconds(run: Run, seconds: float) -> str:
    """Format a time of a run, or say why it has none."""
    if run.outcome == "stopped":
        return f"over {run.seconds:.0f}"
    return f"{seconds:.1f}" if run.outcome == "finished" else run.outcome


def _print_errors(runs: Runs, contender: str) -> None:
    """Say how far a contender's draws were from the truth, if that is known."""
    scored = [x[contender] for x in runs.values() if not math.isnan(x[contender].cdf_error)]
    if scored:
        worst = max(scored, key=lambda run: run.cdf_error)
        wrong = [run.model + " (warned)" * run.warned for run in scored if run.is_wrong]
        print(
            f"The draws of {contender} on {len(scored)} models were within "
            f"{worst.cdf_error:.3f} of the truth in every probability ({worst.model}). "
            f"Wrong: {', '.join(wrong) or 'none'}."
        )


def _has_lost(run: Run) -> bool:
    """Whether a run of ours did not finish, or gave wrong draws with no warning."""
    return run.outcome != "finished" or (run.is_wrong and not run.warned)


def by_the_clock(runs: Runs) -> list[str]:
    """Print each run's seconds, and how many times faster than nutpie each of our calls was."""
    contenders = list(next(iter(runs.values())))
    speedups = {
        call: {name: x[rival].seconds / x[call].seconds for name, x in runs.items()}
        for call, (_, rival) in CALLS.items()
        if call in contenders
    }
    print_table(
        {"model": f"`{name}`"}
        | {f"{who}, seconds": _seconds(run, run.seconds) for who, run in x.items()}
        | {f"{call}, times faster": _ratio(ratios[name]) for call, ratios in speedups.items()}
        for name, x in runs.items()
    )
    summary = []
    for call, ratios in speedups.items():
        if known := {name: x for name, x in ratios.items() if not math.isnan(x)}:
            summary.append(
                {
                    "models": f"{len(known)} models",
                    "call": CALLS[call][0],
                    "times faster than NUTS: median": _ratio(np.median(list(known.values()))),
                    "least": _ratio(min(known.values())),
                    "least on": f"`{min(known, key=known.get)}`",
                }
            )
    print_table(summary, labels=2)
    for contender in contenders:
        _print_errors(runs, contender)
    return [name for name, x in runs.items() if any(_has_lost(x[call]) for call in speedups)]


def _effective_size(run: Run) -> str:
    """Format the least bulk effective size, with a star if the run has not converged."""
    return f"{run.mixing.bulk_ess:,.0f}{'' if run.has_converged else '*'}" if run.mixing else ""


def _gain(ours: Run, theirs: Run) -> float:
    """Return our effective draws a processor second over theirs; NaN if they have no draws."""
    if theirs.mixing is None:
        return math.nan
    if ours.mixing is None:
        return 0.0
    their_rate = theirs.mixing.bulk_ess / theirs.processor_seconds
    return ours.mixing.bulk_ess / ours.processor_seconds / their_rate


def effective_draws(runs: Runs) -> list[str]:
    """Print the effective draws for each processor second of ``pmn.sample`` and one rival.

    We also lose if we have not converged where the rival has, or are slower with no gain.
    """
    rows = []
    gains = []
    losses = []
    for name, x in runs.items():
        ours, theirs = x.values()
        gain = _gain(ours, theirs)
        if not math.isnan(gain):
            gains.append(gain)
        is_slower = ours.processor_seconds > SLOWER * theirs.processor_seconds and gain < 1
        if _has_lost(ours) or is_slower or (theirs.has_converged and not ours.has_converged):
            losses.append(name)
        rows.append(
            {
                "model": f"`{name}`",
                "route": ours.route,
                "seconds": _seconds(ours, ours.processor_seconds),
                "effective size": _effective_size(ours),
                f"{theirs.contender}: seconds": _seconds(theirs, theirs.processor_seconds),
                "its effective size": _effective_size(theirs),
                "gain": _ratio(gain),
            }
        )
    print_table(rows, labels=2)
    if gains:
        median, least = _ratio(np.median(gains)), _ratio(min(gains))
        print(f"On {len(gains)} models the median gain is {median}, and the least {least}.")
    for contender in next(iter(runs.values())):
        _print_errors(runs, contender)
    return losses


def _rates(run: Run) -> str:
    """Format the effective draws a processor second, with the preparation and without it."""
    if run.mixing is None:
        return run.outcome
    size = min(run.mixing.bulk_ess, run.mixing.tail_ess)
    in_all = size / (run.preparation_seconds + run.processor_seconds)
    return f"{in_all:,.0f} ({size / run.processor_seconds:,.0f})"


def prepared(runs: Runs) -> list[str]:
    """Print effective draws a second with and without screening or compiling, and divergences."""
    print_table(
        {"model": f"`{name}`", "route": x["sample_report"].route}
        | {who: _rates(run) for who, run in x.items()}
        | {"divergences": ", ".join(str(r.mixing and r.mixing.divergences) for r in x.values())}
        for name, x in runs.items()
    )
    return [name for name, x in runs.items() if _has_lost(x["sample_report"])]
