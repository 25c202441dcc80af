"""From a path to its variables. The format is told by the content, not by the name."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..errors import InputError
from .atomic import PathLike, as_path, reading
from .matlab4 import is_matlab4, read_matlab4
from .matlab5 import read_matlab5
from .matrix_market import is_matrix_market
from .matrix_sets import read_listed, read_set
from .numpy_files import npy_variable, read_npz
from .variables import Variable

MAGIC = b"lowrank_hinf "
RESULTS = "energy", "balancing", "reduced model", "controller", "output feedback", "hinf controller"
ENERGY, BALANCING, REDUCED_MODEL, CONTROLLER, OUTPUT_FEEDBACK, HINF_CONTROLLER = RESULTS
_HDF5 = b"\x89HDF\r\n\x1a\n"
_UNREAD = {
    _HDF5: "a plain HDF5 file",
    b"\xd0\xcf\x11\xe0": "an Excel .xls workbook, or another Office file",
    b"PAR1": "a Parquet file",
    b"ARROW1": "a Feather or Arrow file",
    b"SQLite format": "an SQLite database",
    b"Octave-1-": "in Octave's binary format",
    b"\x1f\x8b": "compressed with gzip",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"%PDF": "a PDF document",
    b"{\\rtf": "an RTF document",
    b"<?xml": "an XML document",
    b"\x89PNG": "a PNG image",
    **{b"BZh%d1AY" % level: "compressed with bzip2" for level in range(1, 10)},
    **{b"CDF" + bytes([version]): "a NetCDF file" for version in (1, 2, 5)},
    **{bytes([0x80, protocol]): "a Python pickle" for protocol in range(2, 6)},
}
_ARCHIVES = {"xl/": "an Excel .xlsx workbook", "word/": "a Word document", "content.xml": "an OpenDocument .ods file"}


def format_of(path: Path) -> str:
    """One of `RESULTS`, "mat4", "mat5", "mat73", "npz", "npy", "mtx" and "other"."""
    head = _head(path)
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
    return "mat4" if is_matlab4(head) else "mtx" if is_matrix_market(path) else "other"


def refuse_unread_format(path: Path) -> None:
    head = _head(path)
    for what in (what for mark, what in _UNREAD.items() if head.startswith(mark)):
        raise _unread(path, what)


@contextmanager
def open_variables(source: PathLike | Sequence[PathLike]) -> Iterator[dict[str, Variable]]:
    """The variables stay loadable within the block, and a failure to load one names the file."""
    if isinstance(source, list | tuple):
        yield read_listed([as_path(path) for path in source])
        return
    path = as_path(source)
    kind = format_of(path) if path.is_file() else "mtx"
    with reading(path, "a model file"), ExitStack() as stack:
        if kind == "mtx":
            yield read_set(path)
        elif kind in ("mat4", "mat5"):
            yield read_matlab4(path) if kind == "mat4" else read_matlab5(path)
        elif kind == "mat73":
            from .hdf5 import h5py, read_matlab73

            yield read_matlab73(stack.enter_context(h5py.File(path, "r", locking=False)))
        elif kind == "npz":
            yield read_npz(_numpy_archive(path, stack.enter_context(zipfile.ZipFile(path))))
        elif kind == "npy":
            yield {path.stem: npy_variable(path.name, lambda: open(path, "rb"), path.stat().st_size)}  # noqa: SIM115
        elif kind == ENERGY:
            raise InputError(f"{path} is a saved energy; load_energy reads it, and its .system is the model")
        elif kind in RESULTS:
            raise InputError(f"{path} is a saved {kind}; load_result reads it")
        else:
            refuse_unread_format(path)
            what = (
                "is in Octave's text format"
                if b"# name: " in _head(path)
                else "is not a MATLAB (v4 to v7.3), .npz or Matrix Market file, or its start is damaged"
            )
            raise InputError(f"{path} {what}; from MATLAB or Octave, save with -v7")


def _head(path: Path) -> bytes:
    with reading(path, "a file"), open(path, "rb") as file:
        return file.read(520)


def _numpy_archive(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipFile:
    names = archive.namelist()
    if names and not any(name.endswith(".npy") for name in names):
        known = (what for start, what in _ARCHIVES.items() if any(name.startswith(start) for name in names))
        raise _unread(path, next(known, "a ZIP archive without NumPy arrays"))
    return archive


def _unread(path: Path, what: str) -> InputError:
    return InputError(f"{path} is {what}, which is not read; save the numbers as .npy, .npz, .mat (-v7) or plain CSV")
