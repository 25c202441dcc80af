"""Careful access to HDF5 files, and the reader for MATLAB's v7.3 files, which are HDF5."""

import math

import h5py
import numpy as np

from ..numerics.runtime.checks import Array, Matrix
from .variables import Variable, from_pointers, require_entries

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_DENSEST = 5000  # deflate packs about 1000 to 1 at best


def members(group: h5py.Group) -> dict[str, h5py.HLObject]:
    """The members that live in this file: links are not followed."""
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def read_dataset(dataset: h5py.Dataset) -> Array:
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{dataset.name} keeps its data in another file")
    count = math.prod(dataset.shape)
    require_entries(count, dataset.name)
    if count * dataset.dtype.itemsize > _DENSEST * dataset.file.id.get_filesize() + 2**24:
        raise ValueError(f"{dataset.name} declares {count} entries, far more than the file holds")
    if dataset.dtype.names == ("real", "imag"):
        data = dataset[()]
        return data["real"] + 1j * data["imag"]
    if dataset.dtype.kind not in "biuf":
        raise ValueError(f"{dataset.name} does not hold numbers")
    return np.asarray(dataset[()])


def read_matlab73(group: h5py.Group) -> dict[str, Variable]:
    """The variables of an open file, or the fields of a struct."""
    return {name: _variable(item) for name, item in members(group).items() if not name.startswith("#")}


def _variable(item: h5py.HLObject) -> Variable:
    label = item.attrs.get("MATLAB_class", b"double")
    label = label.decode("latin-1") if isinstance(label, bytes) else str(label)
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            shape = (int(np.ravel(item.attrs["MATLAB_sparse"])[0]), math.prod(members(item)["jc"].shape) - 1)
            return Variable("matrix", shape, lambda: _sparse(members(item), shape))
        return Variable(
            "struct" if label in ("struct", "double") else "MATLAB object", (1, 1), lambda: read_matlab73(item)
        )
    if not isinstance(item, h5py.Dataset) or item.shape is None or np.any(item.attrs.get("MATLAB_empty", 0)):
        return Variable.holding(np.zeros((0, 0)))
    if label == "cell":
        return Variable("cell", item.shape[::-1], lambda: _cell(item))
    if label not in _NUMERIC:
        return Variable("text" if label == "char" else "MATLAB object", ())
    return Variable("matrix", item.shape[::-1], lambda: read_dataset(item).T)  # MATLAB stores columns first


def _cell(dataset: h5py.Dataset) -> list[Variable]:
    if math.prod(dataset.shape) > 10_000:
        raise ValueError(f"the cell array {dataset.name} is too long to be a polynomial")
    return [_variable(dataset.file[reference]) for reference in dataset[()].ravel()]


def _sparse(parts: dict[str, h5py.HLObject], shape: tuple[int, int]) -> Matrix:
    data, rows = (read_dataset(parts[name]) if name in parts else np.zeros(0) for name in ("data", "ir"))
    return from_pointers(data, rows, read_dataset(parts["jc"]), shape, by_column=True)
