"""Read and build ArviZ's container, which is InferenceData before 1.0 and DataTree since.

The second half of the module makes Datasets whose names and coords both ArviZ and netCDF accept.
"""

import os
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.alignment import index_of
from pymc_normality._core.conventions import USES_DATATREE, default_coords
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.layout import Layout

SLASH = "\N{DIVISION SLASH}"  # stands in for "/", which separates groups in netCDF and DataTree
_SAMPLED_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data", "fit")
# The netCDF engines in order of preference, each with the packages that it needs.
_ENGINES = {"h5netcdf": ("h5netcdf", "h5py"), "netcdf4": ("netCDF4",)}


def _inference_data_class() -> Any:
    from arviz import InferenceData  # ArviZ loads matplotlib, so only when it is needed

    return InferenceData


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the installed ArviZ's container, holding these groups."""
    if USES_DATATREE:
        return xr.DataTree.from_dict(dict(groups))
    return _inference_data_class()(**groups)


def _is_inference_data(idata: Any) -> bool:
    return not USES_DATATREE and isinstance(idata, _inference_data_class())


def is_container(result: Any) -> bool:
    """Return whether this is an InferenceData or a DataTree, and not one of PyMC's bare traces."""
    return isinstance(result, xr.DataTree) or _is_inference_data(result)


def _engine() -> str | None:
    """Return the first netCDF engine all of whose packages import, or None."""
    for engine, packages in _ENGINES.items():
        with suppress(ImportError):
            for package in packages:
                import_module(package)
            return engine
    return None


def _open_netcdf(path: Path) -> xr.DataTree:
    """Open a netCDF file lazily, with errors that tell the user what to do."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    engine = _engine()
    if engine is None:
        raise ImportError(
            "Reading a netCDF file needs h5netcdf. Install it with `pip install h5netcdf h5py`, "
            "or install this package with its 'netcdf' extra."
        )
    try:
        return xr.open_datatree(path, engine=engine)
    except PermissionError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{str(path)!r} cannot be read as a netCDF file, such as idata.to_netcdf(path) "
            f"writes: {error}"
        ) from error


@contextmanager
def opened(idata: Any, advice: str = "") -> Iterator[Any]:
    """Yield a container as it is, or that of a netCDF file, which is read lazily and then closed.

    ``advice`` is appended to the error for an argument that is neither.
    """
    if isinstance(idata, str | os.PathLike):
        with _open_netcdf(Path(idata).expanduser()) as tree:
            yield tree
    elif is_container(idata):
        yield idata
    else:
        raise TypeError(
            "idata must be an InferenceData, a DataTree or the path of a netCDF file, not "
            f"{type(idata).__name__}.{advice}"
        )


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the top-level groups of either kind of container, by name."""
    if _is_inference_data(idata):
        return dict(idata.items())
    return {name: node.to_dataset() for name, node in idata.children.items()}


def sampled_groups(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups that describe draws, from a container, a file or a bare posterior."""
    if isinstance(idata, xr.DataTree) and idata.name == "posterior" and not idata.children:
        idata = idata.to_dataset()
    if isinstance(idata, xr.Dataset):
        return {"posterior": idata}
    with opened(idata, advice=" The draws come first, then the model.") as source:
        groups = groups_of(source)
        if "posterior" not in groups:
            raise InputError(f"idata has no posterior group, only {list(groups)}. Run pm.sample().")
        wanted = {name: groups[name] for name in _SAMPLED_GROUPS if name in groups}
        if source is idata:
            return wanted
        return {name: group.load() for name, group in wanted.items()}  # before the file closes


def with_groups(idata: Any, groups: Mapping[str, xr.Dataset]) -> Any:
    """Return a copy of a container or of a file's contents, with these groups added or replaced."""
    with opened(idata) as source:
        copy = source.copy() if _is_inference_data(source) else source.copy(deep=True)
        if source is not idata:
            copy.load()
            # InferenceData has no place for nested groups or for variables at the root.
            if not USES_DATATREE and copy.depth <= 1 and not copy.has_data:
                copy = _inference_data_class()(attrs=copy.attrs, **groups_of(copy))
    for name, group in groups.items():
        if _is_inference_data(copy) and name in copy:
            del copy[name]
        copy[name] = group
    return copy


@dataclass(frozen=True, eq=False)
class StoredLabels(Sequence[str]):
    """The coords of one dim, as they were read back from storage.

    Attributes
    ----------
    texts : tuple of str
        How each label prints. These are the items of the sequence.
    array : array of shape (labels,)
        The coords that ArviZ is given.
    """

    texts: tuple[str, ...]
    array: Array

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, index: Any) -> Any:
        return self.texts[index]


def _unused_name(name: str, taken: Container[str], number: int = 2) -> str:
    """Return the name if it is not taken, or else the first free "name (k)" from ``number`` on."""
    free = name
    while free in taken:
        free = f"{name} ({number})"
        number += 1
    return free


def storable(text: object) -> str:
    """Return an object's text with NUL characters escaped, since HDF5 cannot hold them."""
    return str(text).replace("\0", r"\x00")


def _has_usual_years(times: pd.Index) -> bool:
    """Return whether xarray can read these years back. It writes others, but refuses the file."""
    return bool(((times.year > 1677) & (times.year < 2262)).all())


def coordinate(labels: Sequence[Any]) -> Array:
    """Return labels as coords that ArviZ can index and netCDF can hold, of shape ``(labels,)``.

    Distinct numbers, booleans, times and durations keep their type. Anything else becomes its
    text, and repeats are numbered, since ``az.summary`` fails on them.
    """
    if isinstance(labels, StoredLabels):
        return labels.array
    index = index_of(labels)
    array = index.to_numpy()
    keeps_type = array.dtype.kind in "biufMm" and index.is_unique and not index.hasnans
    if keeps_type and (array.dtype.kind != "M" or _has_usual_years(index)):
        return array
    texts = [storable(label) for label in labels]
    taken = set(texts)
    counts = dict.fromkeys(texts, 0)
    unique = []
    for text in texts:
        counts[text] += 1
        unique.append(text if counts[text] == 1 else _unused_name(text, taken, counts[text]))
        taken.add(unique[-1])
    return np.array(unique, dtype=object if unique else str)


def _pymc_coords(dim: str, labels: Sequence[Any]) -> xr.Variable:
    """Return labels as the very array that PyMC makes of them.

    With any other, PyMC would take the coords to have changed, and would predict from the prior.
    Objects such as dates are marked to become text when a file is written.
    """
    if isinstance(labels, StoredLabels):
        return xr.Variable(dim, labels.array)
    if isinstance(labels, range):
        return xr.Variable(dim, np.arange(labels.start, labels.stop, labels.step))
    array = None
    with suppress(ValueError):
        array = np.array(labels)
    if array is None or array.ndim != 1:
        return xr.Variable(dim, index_of(labels).to_numpy())
    has_objects = array.dtype == object and pd.Index(array).to_numpy().dtype == object
    width = max((len(str(x)) for x in array), default=0) if has_objects else 0
    return xr.Variable(dim, array, encoding={"dtype": f"U{width}"} if width else {})


def _can_be_written(coords: xr.DataArray) -> bool:
    """Return whether a netCDF file can hold these coords as they are."""
    if coords.dtype.kind == "M":
        return _has_usual_years(coords.to_index())
    if coords.dtype.kind not in "OU":
        return True
    is_text = "dtype" in coords.encoding or all(isinstance(x, str) for x in coords.values)
    return is_text and not any("\0" in str(x) for x in coords.values)


def with_storable_coords(group: xr.Dataset) -> xr.Dataset:
    """Return the group with a ``coordinate`` in place of any coords that netCDF could not hold."""
    faulty = [dim for dim in group.indexes if not _can_be_written(group[dim])]
    return group.assign_coords({dim: coordinate(group.indexes[dim].to_list()) for dim in faulty})


def dataset(
    layout: Layout, arrays: Mapping[str, Array], leading: Sequence[str] = (), stored: bool = False
) -> xr.Dataset:
    """Return a Dataset of a layout's variables, with their dims and coords.

    A name that would clash in one Dataset, such as a dim used twice by a matrix, is numbered.

    Parameters
    ----------
    arrays : mapping
        For each variable's name, an array of shape ``(*leading, *variable.shape)``.
    leading : sequence of str
        The dims that come before each variable's, such as chain and draw.
    stored : bool
        Whether to pass the coords through ``coordinate`` for storage. If not, they are as in PyMC.
    """
    taken = set(leading)

    def reserve(name: str) -> str:
        free = _unused_name(storable(name).replace("/", SLASH), taken)
        taken.add(free)
        return free

    names = [reserve(variable.name) for variable in layout.variables]
    # A dim is known by its name, its length, and how often the variable has used it before.
    dim_names: dict[tuple[str, int, int], str] = {}
    coords: dict[str, Any] = {}
    data = {}
    for name, variable in zip(names, layout.variables, strict=True):
        array = arrays[variable.name]
        dims = list(leading)
        coords |= default_coords(leading, array.shape)
        for axis, (dim, labels) in enumerate(zip(variable.dims, variable.coords, strict=True)):
            key = dim, len(labels), variable.dims[:axis].count(dim)
            if key not in dim_names:
                new_dim = reserve(dim)
                dim_names[key] = new_dim
                coords[new_dim] = coordinate(labels) if stored else _pymc_coords(new_dim, labels)
            dims.append(dim_names[key])
        data[name] = dims, array
    return xr.Dataset(data, coords)
