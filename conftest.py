"""Settings for the tests and for the examples in docstrings."""

import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")
# Graphs are many small objects, which by default the collector walks over and over.
gc.set_threshold(50_000, 20, 20)
