"""What the user asked to be stored beside the draws: ``pm.sample``'s ``idata_kwargs``."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_normality._core.text import name_list


def _checked_coords(coords: object) -> dict[str, tuple[Any, ...]]:
    """Return the labels of each dim as a tuple, as a PyMC model holds them."""
    if not isinstance(coords, Mapping) or not all(
        isinstance(labels, Iterable) and not isinstance(labels, str) for labels in coords.values()
    ):
        raise TypeError("idata_kwargs['coords'] must be a dict of a list of labels for each dim.")
    # The items of an xarray.DataArray are arrays themselves.
    return {dim: tuple(x.values if hasattr(x, "dims") else x) for dim, x in coords.items()}


def _checked_dims(dims: object) -> dict[str, tuple[str | None, ...]]:
    """Return the dims of each variable as a tuple, as a PyMC model holds them."""
    if not isinstance(dims, Mapping) or not all(isinstance(x, Sequence) for x in dims.values()):
        raise TypeError("idata_kwargs['dims'] must be a dict of a list of dims for each variable.")
    return {name: (x,) if isinstance(x, str) else tuple(x) for name, x in dims.items()}


@dataclass(frozen=True)
class OutputOptions:
    """The arguments of ``pm.to_inference_data`` that apply to the draws of every route.

    Attributes
    ----------
    log_likelihood, log_prior : bool, sequence of str or None
        Whether to add this group, or the variables that it is to hold. None leaves it to the
        argument ``log_likelihood`` of ``pmn.sample``.
    coords, dims : mapping
        The labels of dims, and the dims of variables. They take precedence over the model's.
    include_transformed : bool
        Whether the posterior also holds the unconstrained values, such as ``sigma_log__``.
    """

    log_likelihood: bool | Sequence[str] | None = None
    log_prior: bool | Sequence[str] | None = None
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    include_transformed: bool = False

    def __post_init__(self) -> None:
        for group in ("log_likelihood", "log_prior"):
            wanted = getattr(self, group)
            if not isinstance(wanted, bool | np.bool_ | None):
                object.__setattr__(self, group, name_list(wanted, f"idata_kwargs[{group!r}]"))
        object.__setattr__(self, "coords", _checked_coords(self.coords))
        object.__setattr__(self, "dims", _checked_dims(self.dims))

    def log_density_variables(self, model: Any, by_default: bool) -> dict[str, list[Any]]:
        """Return the random variables of the groups ``log_likelihood`` and ``log_prior``.

        A group that is not wanted has none. ``by_default`` says whether one is wanted of which
        these options say nothing.
        """
        groups = {}
        for group, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
            wanted = getattr(self, group)
            if wanted is None:
                wanted = by_default
            if not isinstance(wanted, list):
                groups[group] = list(rvs) if wanted else []
                continue
            known = [rv.name for rv in rvs]
            if unknown := [name for name in wanted if name not in known]:
                raise ValueError(
                    f"idata_kwargs[{group!r}] has {unknown[0]!r}, which has no place in that "
                    f"group. Choose from {known}."
                )
            groups[group] = [rv for rv in rvs if rv.name in wanted]
        return groups

    def check_labels(self, model: Any) -> None:
        """Raise an error if ``dims`` and ``coords`` do not fit the shapes that the model knows."""
        for name, dims in self.dims.items():
            if name in model.named_vars and len(dims) != model[name].ndim:
                raise ValueError(
                    f"idata_kwargs['dims'] gives {name!r} the dims {list(dims)}, but it has "
                    f"{model[name].ndim} axes. Name one dim for each."
                )
        for name, variable in model.named_vars.items():
            dims = self.dims.get(name, model.named_vars_to_dims.get(name, ()))
            for dim, length in zip(dims, getattr(variable.type, "shape", ()), strict=False):
                if dim is None or dim not in self.coords:
                    continue
                if length is None and name not in self.dims and model.coords.get(dim):
                    length = len(model.coords[dim])
                if length not in (None, len(self.coords[dim])):
                    raise ValueError(
                        f"idata_kwargs['coords'] has {len(self.coords[dim])} labels for {dim!r}, "
                        f"along which {name!r} has {length} elements. Give one label for each."
                    )
