"""The sets of models that are raced or scored. A name means the same model in every set."""

import os
import sys
from collections.abc import Iterable

import pymc as pm

from benchmarks.hierarchies import models as hierarchies
from benchmarks.hierarchies import undecided
from benchmarks.race.models import everyday, expensive, gallery, hard, irregular, long_tables
from reference_models import corpus, discrete

SETS = {
    "corpus": corpus.CASES,
    "hierarchies": hierarchies.CASES,
    "undecided": undecided.CASES,
    "hard": hard.CASES,
    "long": long_tables.CASES,
    "expensive": expensive.CASES,
    "gallery": gallery.CASES,
    "irregular": irregular.CASES,
    "everyday": everyday.CASES,
    "discrete": discrete.CASES,
}
MODELS = {name: builder for cases in SETS.values() for name, builder in cases.items()}
assert all(MODELS[name] is cases[name] for cases in SETS.values() for name in cases)

_LACK_DATA = set(corpus.CASES) - set(corpus.available(os.environ.get("POSTERIORDB_DATA") or None))


def build(name: str) -> pm.Model:
    """Build a model of any set anew."""
    return MODELS[name]()


def chosen(names: Iterable[str], only: list[str] | None = None) -> list[str]:
    """Return those of the names that are in ``only``, if it is given, and that can be built.

    Those that need posteriordb's data are left out, with a note, unless the environment variable
    ``POSTERIORDB_DATA`` names its folder ``posterior_database/data/data``.
    """
    wanted = [name for name in names if not only or name in only]
    if lacking := _LACK_DATA.intersection(wanted):
        print(f"POSTERIORDB_DATA is not set. Models left out: {len(lacking)}.", file=sys.stderr)
    return [name for name in wanted if name not in lacking]
