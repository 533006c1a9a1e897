"""Find the parameters that set the spread of other parameters, which is what makes a funnel."""

from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_normality._model.rewriting import operation

_SPREADING = ("Exp", "Softplus")  # these make a scale of a real variable


def group_scales(model: Any) -> dict[str, str]:
    """The name of each such scale, and that of the effects that it scales."""
    free = set(model.free_RVs)

    def parents(graphs: Any) -> set[Any]:
        return free.intersection(ancestors(graphs, blockers=free))

    def scales(graphs: Any) -> set[Any]:
        names = {rv: getattr(model.rvs_to_transforms[rv], "name", "") for rv in parents(graphs)}
        spread = [x for x in ancestors(graphs, blockers=free) if operation(x) in _SPREADING]
        bounded = {rv for rv, x in names.items() if x.removesuffix("warp") in ("log", "interval")}
        return bounded | parents(spread)

    found: dict[str, str] = {}
    for effects in model.free_RVs:  # centred: effects ~ Normal(mean, scale)
        if effects.ndim:
            found |= {scale.name: effects.name for scale in scales(effects.owner.inputs)}
    for product in ancestors(model.observed_RVs + model.potentials):  # non-centred: scale * effects
        if operation(product) == "Mul" and len(factors := product.owner.inputs) == 2:
            for one, other in (factors, factors[::-1]):
                scale, effects = scales([one]), parents([other])
                if len(parents([one])) == len(scale) == len(effects) == 1 and scale != effects:
                    [scale], [effects] = scale, effects
                    if effects.ndim > scale.ndim:
                        found[scale.name] = effects.name
    return found
