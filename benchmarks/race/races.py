"""Who meets whom on which models."""

from collections.abc import Collection
from dataclasses import dataclass

from benchmarks.race.tables import Table, by_the_clock, effective_draws, prepared
from benchmarks.sets import SETS


@dataclass(frozen=True)
class Race:
    """The names of models and of contenders, ours first, and what prints their figures.

    A run is stopped after ``limit`` seconds by the clock.
    """

    models: Collection[str]
    contenders: tuple[str, ...]
    table: Table
    limit: int = 600


RACES = {
    "corpus": Race(
        list(SETS["corpus"])[::5],
        ("diagnose", "diagnose_repeat", "nutpie", "nutpie_repeat"),
        by_the_clock,
        limit=120,
    ),
    "hierarchies": Race(
        SETS["hierarchies"], ("diagnose", "nested", "sample", "nutpie"), by_the_clock, limit=120
    ),
    "hard": Race(SETS["hard"], ("diagnose", "sample", "nutpie"), by_the_clock, limit=120),
    "long": Race(SETS["long"], ("diagnose", "advised_draws", "nutpie"), by_the_clock, limit=90),
    "expensive": Race(SETS["expensive"], ("diagnose", "nutpie"), by_the_clock, limit=120),
    "gallery": Race(SETS["gallery"], ("sample", "nutpie"), effective_draws),
    "irregular": Race(SETS["irregular"], ("sample", "nutpie"), effective_draws),
    "everyday": Race(SETS["everyday"], ("sample", "nutpie"), effective_draws),
    "discrete": Race(SETS["discrete"], ("sample", "pymc"), effective_draws),
    "compiled": Race(
        ("funnel", "pastes_nested", "bacteria", "coal_walk"),
        ("sample_report", "nutpie_compiled", "nutpie_low_rank"),
        prepared,
    ),
}
