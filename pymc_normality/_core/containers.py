"""ArviZ's container on either generation: InferenceData before 1.0, and DataTree since."""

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
_SAMPLED = ("posterior", "sample_stats", "observed_data", "constant_data", "fit")


def _inference_data() -> Any:
    from arviz import InferenceData  # ArviZ loads matplotlib, so only when it is needed

    return InferenceData


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's container, holding these groups."""
    return xr.DataTree.from_dict(dict(groups)) if USES_DATATREE else _inference_data()(**groups)


def _is_inference_data(idata: Any) -> bool:
    return not USES_DATATREE and isinstance(idata, _inference_data())


def _engine() -> str | None:
    """The first netCDF engine all of whose packages import."""
    for engine, packages in (("h5netcdf", ("h5netcdf", "h5py")), ("netcdf4", ("netCDF4",))):
        with suppress(ImportError):
            for package in packages:
                import_module(package)
            return engine
    return None


def _open(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if (engine := _engine()) is None:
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
    """The container itself, or that of a netCDF file, which is read lazily and then closed."""
    if isinstance(idata, str | os.PathLike):
        with _open(Path(idata).expanduser()) as tree:
            yield tree
    elif isinstance(idata, xr.DataTree) or _is_inference_data(idata):
        yield idata
    else:
        raise TypeError(
            "idata must be an InferenceData, a DataTree or the path of a netCDF file, not "
            f"{type(idata).__name__}.{advice}"
        )


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The top-level groups of either container."""
    if _is_inference_data(idata):
        return dict(idata.items())
    return {name: node.to_dataset() for name, node in idata.children.items()}


def sampled_groups(idata: Any) -> dict[str, xr.Dataset]:
    """The groups that describe draws, from a container, a netCDF file or a bare posterior."""
    if isinstance(idata, xr.DataTree) and idata.name == "posterior" and not idata.children:
        idata = idata.to_dataset()
    if isinstance(idata, xr.Dataset):
        return {"posterior": idata}
    with opened(idata, advice=" The draws come first, then the model.") as source:
        found = groups_of(source)
        if "posterior" not in found:
            raise InputError(f"idata has no posterior group, only {list(found)}. Run pm.sample().")
        wanted = {name: found[name] for name in _SAMPLED if name in found}
        return wanted if source is idata else {name: x.load() for name, x in wanted.items()}


def with_groups(idata: Any, groups: Mapping[str, xr.Dataset]) -> Any:
    """A copy of a container or of a file's contents, with these groups set."""
    with opened(idata) as source:
        copy = source.copy() if _is_inference_data(source) else source.copy(deep=True)
        if source is not idata:
            copy.load()
            # InferenceData has no place for nested groups or for variables at the root.
            if not USES_DATATREE and copy.depth <= 1 and not copy.has_data:
                copy = _inference_data()(attrs=copy.attrs, **groups_of(copy))
    for name, group in groups.items():
        if _is_inference_data(copy) and name in copy:
            del copy[name]
        copy[name] = group
    return copy


@dataclass(frozen=True, eq=False)
class StoredLabels(Sequence[str]):
    """Coords read back from storage: the text of each, and the array that ArviZ gets."""

    texts: tuple[str, ...]
    array: Array

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, index: Any) -> Any:
        return self.texts[index]


def _unused(name: str, taken: Container[str], number: int = 2) -> str:
    """The name, numbered from ``number`` on if it is taken."""
    free = name
    while free in taken:
        free, number = f"{name} ({number})", number + 1
    return free


def storable(text: object) -> str:
    """Text without NUL, which HDF5 cannot hold."""
    return str(text).replace("\0", r"\x00")


def _has_usual_years(times: pd.Index) -> bool:
    """xarray would write other years, but then refuse to open the file."""
    return bool(((times.year > 1677) & (times.year < 2262)).all())


def coordinate(labels: Sequence[Any]) -> Array:
    """Coords that ArviZ can index and netCDF can hold.

    Distinct numbers, booleans, times and durations keep their type. Anything else becomes its
    text, and repeats are numbered, since ``az.summary`` fails on them.
    """
    if isinstance(labels, StoredLabels):
        return labels.array
    index = index_of(labels)
    array = index.to_numpy()
    typed = array.dtype.kind in "biufMm" and index.is_unique and not index.hasnans
    if typed and (array.dtype.kind != "M" or _has_usual_years(index)):
        return array
    texts = [storable(label) for label in labels]
    taken, counts, unique = set(texts), dict.fromkeys(texts, 0), []
    for text in texts:
        counts[text] += 1
        unique.append(text if counts[text] == 1 else _unused(text, taken, counts[text]))
        taken.add(unique[-1])
    return np.array(unique, dtype=object if unique else str)


def _as_they_are(dim: str, labels: Sequence[Any]) -> xr.Variable:
    """The array that PyMC makes of coords. With any other it would predict from the prior.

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
    objects = array.dtype == object and pd.Index(array).to_numpy().dtype == object
    width = max((len(str(x)) for x in array), default=0) if objects else 0
    return xr.Variable(dim, array, encoding={"dtype": f"U{width}"} if width else {})


def _can_be_written(coords: xr.DataArray) -> bool:
    if coords.dtype.kind not in "OU":
        return coords.dtype.kind != "M" or _has_usual_years(coords.to_index())
    texts = "dtype" in coords.encoding or all(isinstance(x, str) for x in coords.values)
    return texts and not any("\0" in str(x) for x in coords.values)


def with_storable_coords(group: xr.Dataset) -> xr.Dataset:
    """The group with a ``coordinate`` in place of any coords that netCDF could not hold."""
    odd = [dim for dim in group.indexes if not _can_be_written(group[dim])]
    return group.assign_coords({dim: coordinate(group.indexes[dim].to_list()) for dim in odd})


def dataset(
    layout: Layout, arrays: Mapping[str, Array], leading: Sequence[str] = (), stored: bool = False
) -> xr.Dataset:
    """The arrays with the layout's dims and coords, after any ``leading`` dims of their own.

    A name that would clash in one Dataset, such as a dim used twice by a matrix, is numbered.
    Coords are the model's own, unless they are to be ``stored``.
    """
    taken = set(leading)

    def claimed(name: str) -> str:
        taken.add(free := _unused(storable(name).replace("/", SLASH), taken))
        return free

    names = [claimed(variable.name) for variable in layout.variables]
    known: dict[tuple[str, int, int], str] = {}
    coords: dict[str, Any] = {}
    data = {}
    for name, variable in zip(names, layout.variables, strict=True):
        array, dims = arrays[variable.name], list(leading)
        coords |= default_coords(leading, array.shape)
        for axis, (dim, labels) in enumerate(zip(variable.dims, variable.coords, strict=True)):
            key = dim, len(labels), variable.dims[:axis].count(dim)
            if key not in known:
                known[key] = own = claimed(dim)
                coords[own] = coordinate(labels) if stored else _as_they_are(own, labels)
            dims.append(known[key])
        data[name] = dims, array
    return xr.Dataset(data, coords)
