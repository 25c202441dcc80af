"""Energies for MATLAB. docs/files.md shows how to evaluate each form there."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, TooLargeError
from ..hjb.report import Report
from ..runtime.checks import Array
from ..runtime.memory import require
from ..tensors.indexing import multiplicities, sorted_indices
from ..tensors.symmetric import SymmetricTensor, parts
from ..tensors.train_core import TrainCore
from .system_file import write_mat

_AUTO_ENTRIES = 2**24
_VARIABLE_BYTES = 2**31  # the most that MATLAB reads of one variable in a v7 file
_NOTHING = np.zeros((0, 0))


def export_mat(
    path: Any, kind: str, eta: float, by_degree: Mapping[int, SymmetricTensor], report: Report, form: str
) -> None:
    if form not in ("auto", "kron", "factored"):
        raise InputError(f"form must be 'auto', 'kron' or 'factored', not {form!r}")
    n, degree, coefficients = by_degree[2].shape[0], max(by_degree), list(by_degree.values())
    content: dict[str, Any] = {"kind": kind, "eta": eta, "degree": float(degree)}
    content |= {"errors": np.array([0.0, *report.errors.values()]), "converged": report.converged}
    if form == "kron" or (form == "auto" and n**degree <= _AUTO_ENTRIES):
        _require_fits(8 * sum(n**w.degree for w in coefficients), "the cell array w", 'use form="factored"')
        content["w"] = _cell([_NOTHING, *(w.to_kron()[:, None] for w in coefficients)])
    else:
        content["factors"] = _cell([_NOTHING, *(parts(w)[1] for w in coefficients)])
        content["cores"] = _cell([_NOTHING, *map(_core, coefficients)])
    write_mat(path, content)


def _core(w: SymmetricTensor) -> Any:
    core, k = parts(w)[0], w.degree
    if not w.rank:
        return _NOTHING
    if isinstance(core, TrainCore):
        return _cell(core.train)
    if w.rank**k <= _AUTO_ENTRIES:
        return core.to_dense().reshape(-1, 1)
    _require_fits(core.data.size * (8 + 2 * k), f"the core of degree {k}", "compress the energy first, or use save")
    indices = sorted_indices(w.rank, k)
    return {"indices": (indices + 1).astype(np.uint16), "values": core.data * multiplicities(indices)}


def _require_fits(nbytes: int, what: str, advice: str) -> None:
    if nbytes >= _VARIABLE_BYTES:
        raise TooLargeError(f"{what} would exceed the 2 GB that a MATLAB v7 file holds in one variable; {advice}")
    require(4 * nbytes, what, advice)


def _cell(entries: list[Any]) -> Array:
    cell = np.empty((1, len(entries)), object)
    for position, entry in enumerate(entries):
        cell[0, position] = entry
    return cell
