"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Graphs are many small objects, which by default the collector walks over and over.
gc.set_threshold(50_000, 20, 20)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--quick-in",
        nargs="+",
        default=[],
        metavar="PATH",
        help="leave out the slow tests whose ids begin so, unless they are marked both_generations",
    )


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    paths = tuple(config.getoption("quick_in"))
    slow = [x for x in items if x.get_closest_marker("slow")]
    optional = [x for x in slow if not x.get_closest_marker("both_generations")]
    left_out = {x for x in optional if x.nodeid.startswith(paths)}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [x for x in items if x not in left_out]
