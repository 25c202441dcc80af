"""Energies for MATLAB. docs/files.md shows how to evaluate each form there."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import InputError
from ...files.atomic import PathLike
from ...files.matlab_writer import require_variable_fits, write_mat
from ...numerics.runtime.checks import Array
from ...numerics.tensors.packed import PackedCore
from ...numerics.tensors.symmetric import SymmetricTensor, as_listed, parts, stored_arrays
from ...numerics.tensors.train_core import TrainCore
from ..hjb.report import Report

_AUTO_ENTRIES = 2**24
_COPIES = 4  # of a variable, while it is built and written
_NOTHING = np.zeros((0, 0))


def export_mat(
    path: PathLike, kind: str, eta: float, by_degree: Mapping[int, SymmetricTensor], report: Report, form: str
) -> None:
    if form not in ("auto", "kron", "factored"):
        raise InputError(f"form must be 'auto', 'kron' or 'factored', not {form!r}")
    n, degree, coefficients = by_degree[2].shape[0], max(by_degree), list(by_degree.values())
    content: dict[str, object] = {"kind": kind, "eta": eta, "degree": float(degree)}
    content |= {"errors": np.array([0.0, *report.errors.values()]), "converged": report.converged}
    if form == "kron" or (form == "auto" and n**degree <= _AUTO_ENTRIES):
        require_variable_fits(
            8 * sum(n**w.degree for w in coefficients), "the cell array w", 'use form="factored"', _COPIES
        )
        content["w"] = _cell([_NOTHING, *(w.to_kron()[:, None] for w in coefficients)])
    else:
        content["factors"] = _cell([_NOTHING, *(parts(w)[1] for w in coefficients)])
        content["cores"] = _cell([_NOTHING, *map(_core, coefficients)])
    write_mat(path, content, "truncate the energy, or use save, whose HDF5 file MATLAB reads with h5read")


def _core(w: SymmetricTensor) -> object:
    core, k = parts(w)[0], w.degree
    if not w.rank:
        return _NOTHING
    if isinstance(core, TrainCore):
        return _cell(core.train)
    if isinstance(core, PackedCore) and w.rank**k <= _AUTO_ENTRIES:
        return core.to_dense().reshape(-1, 1)
    nbytes = len(stored_arrays(core)[0]) * (8 + 2 * k)
    require_variable_fits(nbytes, f"the core of degree {k}", "compress the energy first, or use save", _COPIES)
    listed = as_listed(core)
    return {"indices": listed.indices.astype(np.uint16) + 1, "values": listed.coefficients}


def _cell(entries: Sequence[object]) -> Array:
    cell = np.empty((1, len(entries)), object)
    for position, entry in enumerate(entries):
        cell[0, position] = entry
    return cell
