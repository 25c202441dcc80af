"""Readers for .npy and .npz files that look at each header first, and never unpickle."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from ..runtime.checks import Array
from .variables import Variable, require_entries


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
    return {name: npy_variable(name, partial(archive.open, entry), entry.file_size) for name, entry in entries.items()}
