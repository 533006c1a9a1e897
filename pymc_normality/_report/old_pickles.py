"""Let the pickles of earlier releases load.

A pickle names the module of each class in it. This registers the names that those modules had. A
``Report`` is now pickled as its stored record, which names none, but its parts and the other
results still do. So if a class of a public result moves, add its old module here.
"""

import sys
from importlib import import_module
from types import ModuleType

PACKAGE = "pymc_normality"

# Each module that holds such classes today, with its earlier names.
EARLIER_NAMES = {
    "_core.compat": ["_compat"],
    "_core.containers": ["_report.containers"],
    "_core.errors": ["_errors"],
    "_core.layout": ["_numerics.layout"],
    "_core.normal": ["_numerics.normal"],
    "_importance.marginals.normal": [
        "_numerics.yardstick",
        "_judging.judged_marginals",
        "_weighing.judged_marginals",
    ],
    "_laplace.nested.sparse_normal": ["_hierarchy.sparse_normal"],
    "_laplace.third_order": ["_numerics.third_order", "_modes.third_order"],
    "_methods.curvature.arrays": ["_numerics.curvature", "_curvature.arrays"],
    "_methods.curvature.results": ["_report.curvature", "_curvature.results"],
    "_methods.hodges.draws.results": ["_report.draws_check", "_hodges.draws.results"],
    "_methods.hodges.results": ["_report.hodges", "_hodges.results"],
    "_methods.means.fully_exponential": ["_fully_exponential", "_means.fully_exponential"],
    "_methods.reparameterize.entry": ["_reparameterize", "_reparameterize.entry"],
    "_methods.reparameterize.transformations": [
        "_report.transformations",
        "_reparameterize.transformations",
    ],
    "_methods.reparameterize.warping": ["_adapter.warping", "_reparameterize.warping"],
    "_methods.reparameterize.warps": ["_numerics.warps", "_reparameterize.warps"],
    "_methods.surface.surface": ["_numerics.surface", "_surface.surface"],
    "_model.likelihoods.risk_sets": ["_adapter.risk_sets"],
    "_report.report": ["_diagnosis"],
    "_verdict.results": ["_report.results", "_judging.results"],
    "_verdict.rule": ["_report.verdict", "_judging.verdict"],
    "priors._flattening": ["_adapter.flattening"],
}


def register_earlier_names() -> None:
    """Make each earlier name importable, with an empty stand-in for any folder that is gone."""
    for module, names in EARLIER_NAMES.items():
        for name in names:
            sys.modules[f"{PACKAGE}.{name}"] = import_module(f"{PACKAGE}.{module}")
            while folder := name.rpartition(".")[0]:
                sys.modules.setdefault(f"{PACKAGE}.{folder}", ModuleType(f"{PACKAGE}.{folder}"))
                name = folder
