"""Readers for .npy and .npz files that look at each header first, and never unpickle."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..numerics.runtime.checks import Array, Matrix
from .variables import Variable, from_pointers, require_entries


def npy_variable(name: str, opener: Callable[[], IO[bytes]], size: int) -> Variable:
    """The array in a stream of `size` bytes."""
    with opener() as stream:
        version = np.lib.format.read_magic(stream)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.kind not in "biufc":
        return Variable("pickled object, which is never loaded" if dtype.hasobject else "non-numeric array", shape)

    def load() -> Array:
        require_entries(math.prod(shape), name)
        if math.prod(shape) * dtype.itemsize > size:
            raise ValueError(f"{name} declares the shape {shape}, but holds fewer entries")
        with opener() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Variable("matrix", shape, load)


def read_npz(archive: zipfile.ZipFile) -> dict[str, Variable]:
    entries = {entry.filename[:-4]: entry for entry in archive.infolist() if entry.filename.endswith(".npy")}
    variables = {name: npy_variable(name, partial(archive.open, e), e.file_size) for name, e in entries.items()}
    if not ({"format", "shape", "data"} <= variables.keys() and variables["format"].kind != "matrix"):
        return variables
    form = archive.read(entries["format"])[-12:].replace(b"\0", b"")[-3:].decode("latin-1")
    return {"matrix": Variable.holding(_saved_sparse(form, variables))}


def _saved_sparse(form: str, parts: dict[str, Variable]) -> Matrix:
    """What `scipy.sparse.save_npz` wrote. Its own reader checks no index."""
    *leading, columns = map(int, parts["shape"].load())
    shape, data = (math.prod(leading), columns), parts["data"].load()
    if form in ("csr", "csc"):
        return from_pointers(data, parts["indices"].load(), parts["indptr"].load(), shape, form == "csc")
    if form == "coo" and len(leading) == 1:
        places = parts["coords"].load() if "coords" in parts else (parts["row"].load(), parts["col"].load())
        return sp.coo_array((data * 1.0, tuple(places)), shape=shape)
    raise InputError(f"the file holds a SciPy sparse matrix in the {form} format, which is not read; save its tocsr()")
