"""The energy file: HDF5, with a checksum of the whole file in its user block. docs/files.md gives the format."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import h5py
import numpy as np

from ..errors import InputError
from ..hjb.equation import Equation
from ..hjb.report import Report, sizes_of
from ..hjb.targets import checked_targets
from ..runtime.checks import MOST_DEGREE, Array, real_array
from ..tensors.indexing import packed_size
from ..tensors.packed import PackedCore
from ..tensors.symmetric import Core, SymmetricTensor, parts, zero_tensor
from ..tensors.train_core import TrainCore
from ..version import __version__
from .atomic import as_path, reading, replacing
from .hdf5 import members, read_dataset
from .layout import flatten
from .sources import ENERGY_MAGIC
from .system_file import system_from
from .variables import Variable

FORMAT_VERSION = 2  # the newest that is read; a file gets the oldest that can hold it
Reach: TypeAlias = tuple[Array, Report]  # the matrix and the report of a reach energy, which rests on the file's dual
_USER_BLOCK = 512
_STAMP = re.compile(ENERGY_MAGIC + rb"\nformat (\d+)\nbytes (\d+)\nsha256 ([0-9a-f]{64})\n\0*")


def write_energy(
    path: Any,
    equation: Equation,
    coefficients: Mapping[int, SymmetricTensor],
    report: Report,
    reach: Reach | None = None,
) -> None:
    with replacing(path) as file:
        sink = _Sink(file)
        with h5py.File(sink, "w", userblock_size=_USER_BLOCK) as root:
            _write(root, equation, coefficients, report)
            if reach is not None:
                root["reach/of"] = reach[0]
                root["reach"].attrs["report"] = _report_text(reach[1])
        if sink.failure is not None:
            raise sink.failure
        digest, size = _checksum(file)
        file.seek(0)
        stamp = b"%s\nformat %d\nbytes %d\nsha256 %s\n" % (ENERGY_MAGIC, _format_of(equation), size, digest)
        file.write(stamp.ljust(_USER_BLOCK, b"\0"))


def read_energy(path: Any) -> tuple[Equation, dict[int, SymmetricTensor], Report, Reach | None]:
    path = as_path(path)
    with reading(path, "a saved energy"), open(path, "rb") as file:
        _verify(file, path)
        with h5py.File(file, "r") as root:
            return _read(root)


def _format_of(equation: Equation) -> int:
    return 2 if equation.is_dual else 1


class _Sink:
    """Keeps a failed write from HDF5, which cannot close a file after one. The failure is raised afterwards."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.failure: BaseException | None = None

    def __getattr__(self, name: str) -> Any:
        method = getattr(self.file, name)

        def guarded(*arguments: Any) -> Any:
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


def _verify(file: BinaryIO, path: Path) -> None:
    """HDF5 never sees a file that fails here, as it can crash on damaged ones."""
    head = file.read(_USER_BLOCK)
    version = re.match(ENERGY_MAGIC + rb"\nformat (\d+)\n", head)
    if version is None:
        raise InputError(f"{path} is not a saved energy, or its start is damaged; load_system reads models")
    if int(version[1]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {int(version[1])}, newer than the {FORMAT_VERSION} that lowrank_hinf "
            f"{__version__} reads; upgrade the package"
        )
    stamp, size = _STAMP.fullmatch(head), path.stat().st_size
    if size < (int(stamp[2]) if stamp else _USER_BLOCK):
        raise InputError(f"{path} is truncated, at {size} bytes; copy it again, or repeat the solve")
    if stamp is None or int(stamp[1]) < 1 or _checksum(file) != (stamp[3], int(stamp[2])):
        raise InputError(
            f"{path} fails its checksum: it was damaged or altered after saving; restore the saved version"
        )


def _report_text(report: Report) -> str:
    return json.dumps({key: value for key, value in asdict(report).items() if key not in sizes_of({})})


def _report(text: str, coefficients: Mapping[int, SymmetricTensor]) -> Report:
    facts = json.loads(text)
    for key in ("errors", "feedback_errors"):
        facts[key] = {int(k): float(error) for k, error in facts[key].items()}
    if len(facts["errors"]) != len(coefficients):
        raise ValueError("its report does not match its degree")
    return Report(**facts, **sizes_of(coefficients))


def _write(root: Any, equation: Equation, coefficients: Mapping[int, SymmetricTensor], report: Report) -> None:
    root.attrs.update(format_version=_format_of(equation), written_by=f"lowrank_hinf {__version__}")
    root.attrs.update(kind=equation.kind, eta=equation.eta, degree=max(coefficients), report=_report_text(report))
    for name, array in flatten(equation.system).items():
        root[f"system/{name}"] = array
    root.create_group("coefficients")
    root.create_group("factors")
    numbers: dict[int, int] = {}
    for k in (k for k, rank in report.ranks.items() if rank):
        core, factor = parts(coefficients[k])
        if id(factor) not in numbers:
            numbers[id(factor)] = len(numbers)
            root[f"factors/{numbers[id(factor)]}"] = factor
        group = root.create_group(f"coefficients/{k}")
        group.attrs["factor"] = numbers[id(factor)]
        if isinstance(core, TrainCore):
            group.attrs["rounding"] = core.tol
            for j, block in enumerate(core.train):
                group[f"train{j}"] = block
        else:
            group["packed"] = core.data


def _read(root: Any) -> tuple[Equation, dict[int, SymmetricTensor], Report, Reach | None]:
    groups, degree = members(root), int(root.attrs["degree"])
    variables = {name: Variable.holding(read_dataset(item)) for name, item in members(groups["system"]).items()}
    equation = Equation.checked(system_from(variables, {}, {}), root.attrs["kind"], root.attrs["eta"], None)
    if not 2 <= degree <= MOST_DEGREE:
        raise ValueError(f"its degree is {degree}")
    factors = {name: _array(item) for name, item in members(groups["factors"]).items()}
    stored, n = members(groups["coefficients"]), equation.system.n
    coefficients = {k: zero_tensor(n, k) for k in range(2, degree + 1)}
    for k in (k for k in coefficients if str(k) in stored):
        factor = factors[str(stored[str(k)].attrs["factor"])]
        if factor.ndim != 2 or len(factor) != n:
            raise ValueError(f"the factor of degree {k} does not match the system")
        coefficients[k] = SymmetricTensor(_core(stored[str(k)], k, factor.shape[1]), factor)
    reach = None
    if "reach" in groups:
        L = checked_targets(_array(members(groups["reach"])["of"]), equation.model)
        reach = L, _report(groups["reach"].attrs["report"], coefficients)
    return equation, coefficients, _report(root.attrs["report"], coefficients), reach


def _array(dataset: Any) -> Array:
    return real_array(dataset.name, read_dataset(dataset), copy=False)


def _core(group: Any, k: int, rank: int) -> Core:
    """The compiled kernels check no bounds, so the shapes are checked here."""
    arrays = {name: _array(item) for name, item in members(group).items()}
    if "packed" in arrays:
        if arrays["packed"].shape == (packed_size(rank, k),):
            return PackedCore(arrays["packed"], rank, k)
    else:
        train = [arrays[f"train{j}"] for j in range(k)]
        bonds = [1, *(np.shape(block)[-1] for block in train[:-1]), 1]
        if all(block.shape == (bonds[j], rank, bonds[j + 1]) for j, block in enumerate(train)):
            return TrainCore(train, float(group.attrs["rounding"]))
    raise ValueError(f"the core of degree {k} does not match its factor")
