"""The container of every saved result: HDF5, with a checksum of the whole file in its user block."""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from ..errors import InputError
from ..numerics.runtime.checks import Array, real_array, vector
from ..plants.systems.records import record_of
from ..plants.systems.system import Ports, System, ports_at_rest, resting_at
from ..version import __version__
from .atomic import PathLike, as_path, reading, replacing
from .hdf5 import members, read_dataset
from .layout import as_arrays
from .sources import BALANCING, CONTROLLER, ENERGY, HINF_CONTROLLER, MAGIC, OUTPUT_FEEDBACK, REDUCED_MODEL
from .variables import Variable

# The formats that are read. A file gets the oldest that holds it.
NEWEST = {ENERGY: 5, BALANCING: 1, REDUCED_MODEL: 1, CONTROLLER: 3, OUTPUT_FEEDBACK: 2, HINF_CONTROLLER: 2}
_SPARSE_CORES_FROM = {ENERGY: 5, CONTROLLER: 3, OUTPUT_FEEDBACK: 2}
_HAS_SPARSE_CORES = "sparse_cores"
_USER_BLOCK = 512
_START = re.compile(MAGIC + rb"([a-z ]+)\nformat (\d+)\n")
_STAMP = re.compile(_START.pattern + rb"bytes (\d+)\nsha256 ([0-9a-f]{64})\n\0*")


@contextmanager
def sealed_file(path: PathLike, kind: str, version: int) -> Iterator[h5py.Group]:
    with replacing(path) as file:
        sink = _Sink(file)
        with h5py.File(sink, "w", userblock_size=_USER_BLOCK) as root:
            yield root
            if _HAS_SPARSE_CORES in root.attrs:
                version = max(version, _SPARSE_CORES_FROM[kind])
            root.attrs.update(format_version=version, written_by=f"lowrank_hinf {__version__}")
        if sink.failure is not None:
            raise sink.failure
        digest, size = _checksum(file)
        file.seek(0)
        stamp = b"%s%s\nformat %d\nbytes %d\nsha256 %s\n" % (MAGIC, kind.encode(), version, size, digest)
        file.write(stamp.ljust(_USER_BLOCK, b"\0"))


@contextmanager
def opened(path: PathLike, kind: str) -> Iterator[h5py.Group]:
    path = as_path(path)
    with reading(path, f"a saved {kind}"), open(path, "rb") as file:
        version = _verified_version(file, path, kind)
        with h5py.File(file, "r") as root:
            if root.attrs["format_version"] != version:
                raise ValueError(f"its start says format {version}, and its content does not")
            yield root


def note_sparse_core(group: h5py.Group) -> None:
    """The file of this group then gets a format that earlier readers refuse."""
    group.file.attrs[_HAS_SPARSE_CORES] = True


def write_system(root: h5py.Group, system: System) -> None:
    root.create_group("system").update(as_arrays(record_of(system)))
    if (ports := ports_at_rest(system)) and any(map(np.any, ports)):
        root.create_group("rest").update(ports._asdict())


def with_stored_ports(root: h5py.Group, system: System) -> System:
    """For the system that has just been read from this file."""
    if "rest" not in members(root):
        return system
    stored, sizes = members(members(root)["rest"]), {"u": system.inputs, "y": system.outputs}
    ports = Ports(*(vector(name, read_array(stored[name]), size) for name, size in sizes.items()))
    return resting_at(system, system.x_rest, ports)


def stored_variables(root: h5py.Group, name: str = "system") -> dict[str, Variable]:
    return {key: Variable.holding(read_dataset(item)) for key, item in members(members(root)[name]).items()}


def read_array(dataset: h5py.Dataset) -> Array:
    return real_array(dataset.name, read_dataset(dataset), copy=False)


class _Sink:
    """Keeps a failed write from HDF5, which cannot close a file after one. The failure is raised afterwards."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.failure: BaseException | None = None

    def __getattr__(self, name: str) -> Callable[..., object]:
        method = getattr(self.file, name)

        def guarded(*arguments: object) -> object:
            try:
                return method(*arguments) if self.failure is None else 0
            except (OSError, KeyboardInterrupt) as error:
                self.failure = error
                return 0

        return guarded


def _checksum(file: BinaryIO) -> tuple[bytes, int]:
    digest = hashlib.sha256()
    file.seek(_USER_BLOCK)
    while piece := file.read(2**22):
        digest.update(piece)
    return digest.hexdigest().encode(), file.tell()


def _verified_version(file: BinaryIO, path: Path, kind: str) -> int:
    """HDF5 never sees a file that fails here, as it can crash on damaged ones."""
    head = file.read(_USER_BLOCK)
    start = _START.match(head)
    if start is None or start[1].decode() not in NEWEST:
        raise InputError(f"{path} is not a saved {kind}, or its start is damaged; load_system reads models")
    if start[1].decode() != kind:
        raise InputError(f"{path} is not a saved {kind}, but a {start[1].decode()}; load_result reads it")
    if int(start[2]) > NEWEST[kind]:
        raise InputError(
            f"{path} has format version {int(start[2])}, newer than the {NEWEST[kind]} that lowrank_hinf "
            f"{__version__} reads; upgrade the package"
        )
    stamp, size = _STAMP.fullmatch(head), path.stat().st_size
    if size < (int(stamp[3]) if stamp else _USER_BLOCK):
        raise InputError(f"{path} is truncated, at {size} bytes; copy it again, or repeat the solve")
    if stamp is None or _checksum(file) != (stamp[4], int(stamp[3])):
        raise InputError(
            f"{path} fails its checksum: it was damaged or altered after saving; restore the saved version"
        )
    return int(stamp[2])
