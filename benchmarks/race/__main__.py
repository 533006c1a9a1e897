"""Race the package against nutpie or ``pm.sample``, and print the figures as Markdown.

    python -m benchmarks.race RACE ... [--only MODEL ...] [--contenders NAME ...]
                              [--results FILE] [--again] [--seed N] [--limit SECONDS]

Each run has a new process with empty compile caches. With --results, each is appended to that file
as it ends, and those that are already there are not made again, unless they failed. So a race can
be resumed, and its sides can be run at different times. The figures are of the models on which all
contenders have run. It exits with 1 if we lost on any of them.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from benchmarks import sets
from benchmarks.race.contenders import CONTENDERS, OURS, RIVALS
from benchmarks.race.races import RACES, Race
from benchmarks.race.results import Results
from benchmarks.race.runs import run_apart

SIDES = {"ours": OURS, "rivals": RIVALS}


def arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("races", nargs="+", choices=RACES)
    parser.add_argument("--only", nargs="+", choices=sets.MODELS, metavar="MODEL")
    parser.add_argument(
        "--contenders",
        nargs="*",
        choices=[*SIDES, *CONTENDERS],
        default=list(SIDES),
        help="run only these; with no names, only print the figures",
    )
    parser.add_argument("--results", type=Path, metavar="FILE")
    parser.add_argument("--again", action="store_true", help="replace the runs in the file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=int, metavar="SECONDS", help="at which a run is stopped")
    args = parser.parse_args()
    raced = {model for name in args.races for model in RACES[name].models}
    if strangers := set(args.only or []) - raced:
        parser.error(f"not in these races: {', '.join(sorted(strangers))}")
    return args


def make_runs(race: Race, models: list[str], results: Results, args: argparse.Namespace) -> None:
    """Make the runs that are asked for and are not yet in the results."""
    wanted = {contender for name in args.contenders for contender in SIDES.get(name, [name])}
    for model in models:
        for contender in filter(wanted.__contains__, race.contenders):
            earlier = results.get(model, contender)
            if earlier is None or earlier.outcome == "failed" or args.again:
                run = run_apart(model, contender, args.seed, args.limit or race.limit)
                results.add(run)
                print(f"{model}, {contender}: {run.outcome}, {run.seconds:.1f} s", file=sys.stderr)


def print_figures(race: Race, models: list[str], results: Results) -> list[str]:
    """Print where the runs were made and their figures, and return the models on which we lost."""
    runs = {model: {who: results.get(model, who) for who in race.contenders} for model in models}
    complete = {model: x for model, x in runs.items() if all(x.values())}
    print(f"All contenders have run on {len(complete)} of its {len(race.models)} models.")
    if not complete:
        return []
    for who in race.contenders:
        for setting, count in Counter(x[who].setting for x in complete.values()).items():
            print(f"- {who}, on {count}: {setting}")
    losses = race.table(complete)
    print(f"Lost on: {', '.join(losses) or 'none'}.", flush=True)
    return losses


def main() -> int:
    args = arguments()
    results = Results(args.results, args.seed)
    losses = []
    for name in args.races:
        race = RACES[name]
        models = sets.chosen(race.models, args.only)
        make_runs(race, models, results, args)
        print(f"\n## {name}\n")
        losses += print_figures(race, models, results)
    return int(bool(losses))


if __name__ == "__main__":
    sys.exit(main())
