"""Old pickles name the modules in which their classes then were. This says where they are now."""

import sys
from importlib import import_module
from types import ModuleType

MOVED = {
    "_diagnosis": "_report.report",
    "_numerics.layout": "_core.layout",
    "_numerics.normal": "_core.normal",
    "_numerics.third_order": "_modes.third_order",
    "_numerics.yardstick": "_weighing.judged_marginals",
    "_report.containers": "_core.containers",
    "_report.results": "_judging.results",
    "_report.verdict": "_judging.verdict",
    "_judging.judged_marginals": "_weighing.judged_marginals",
    "_fully_exponential": "_means.fully_exponential",
    "_report.curvature": "_curvature.results",
    "_numerics.curvature": "_curvature.arrays",
    "_numerics.surface": "_surface.surface",
    "_report.draws_check": "_hodges.draws.results",
    "_report.hodges": "_hodges.results",
    "_report.transformations": "_reparameterize.transformations",
    "_numerics.warps": "_reparameterize.warps",
    "_adapter.warping": "_reparameterize.warping",
}

for old, new in MOVED.items():
    sys.modules[f"{__package__}.{old}"] = import_module(f"{__package__}.{new}")
for folder in ("_adapter", "_numerics"):
    sys.modules[f"{__package__}.{folder}"] = ModuleType(f"{__package__}.{folder}")
