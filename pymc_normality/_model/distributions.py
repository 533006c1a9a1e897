"""What is known of a model's priors without evaluating them."""

from typing import Any

from pymc_normality._model.effects import family


def core_op(rv: Any) -> Any:
    op = rv.owner.op
    while hasattr(op, "core_op"):
        op = op.core_op
    return op


def is_proper(rv: Any) -> bool:
    """Whether a variable's prior is anything but flat."""
    return "flat" not in str(getattr(core_op(rv), "name", "")).lower()


def may_be_improper(model: Any) -> bool:
    """With proper priors and no Potential, the posterior is taken to be proper."""
    return bool(model.potentials) or not all(map(is_proper, model.free_RVs))


def has_evidence(model: Any) -> bool:
    """Whether every prior integrates to one, without which the evidence means nothing."""
    return all(is_proper(rv) and family(rv) not in ("icar", "coefficient") for rv in model.free_RVs)
