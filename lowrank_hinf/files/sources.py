"""From a path to its variables. The format is told by the content, not by the name."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from .atomic import as_path, reading
from .matlab5 import read_matlab5
from .matrix_market import files_of, is_matrix_market, read_matrix_market
from .numpy_files import npy_variable, read_npz
from .variables import Variable

MAGIC = b"lowrank_hinf "
RESULTS = ENERGY, BALANCING, REDUCED_MODEL = "energy", "balancing", "reduced model"
_HDF5 = b"\x89HDF\r\n\x1a\n"


def format_of(path: Path) -> str:
    """One of `RESULTS`, "mat5", "mat73", "npz", "npy", "mtx" and "other"."""
    with reading(path, "a file"), open(path, "rb") as file:
        head = file.read(520)
    for kind in RESULTS:
        if head.startswith(MAGIC + kind.encode()):
            return kind
    if head.startswith(b"MATLAB 7.3") or head[512:] == _HDF5:
        return "mat73"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat5"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    return "mtx" if is_matrix_market(path) else "other"


@contextmanager
def open_variables(source: Any) -> Iterator[dict[str, Variable]]:
    """The variables stay loadable within the block, and a failure to load one names the file."""
    if isinstance(source, list | tuple):
        yield read_matrix_market([as_path(path) for path in source])
        return
    path = as_path(source)
    kind = format_of(path) if path.is_file() else "mtx"
    with reading(path, "a model file"), ExitStack() as stack:
        if kind == "mtx":
            yield read_matrix_market(files_of(path))
        elif kind == "mat5":
            yield read_matlab5(path)
        elif kind == "mat73":
            from .hdf5 import h5py, read_matlab73

            yield read_matlab73(stack.enter_context(h5py.File(path, "r", locking=False)))
        elif kind == "npz":
            yield read_npz(stack.enter_context(zipfile.ZipFile(path)))
        elif kind == "npy":
            yield {path.stem: npy_variable(path.name, lambda: open(path, "rb"), path.stat().st_size)}  # noqa: SIM115
        elif kind == ENERGY:
            raise InputError(f"{path} is a saved energy; load_energy reads it, and its .system is the model")
        elif kind == BALANCING:
            raise InputError(f"{path} is a saved balancing, and holds no model; load_result reads it")
        else:
            raise InputError(
                f"{path} is not a MATLAB (v5, v7, v7.3), .npz or Matrix Market file, or its start is damaged; from "
                "MATLAB or Octave, save with -v7"
            )
