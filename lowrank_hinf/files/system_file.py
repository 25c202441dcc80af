"""Loading and saving systems."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..errors import InputError, TooLargeError
from ..runtime.checks import real_matrix
from ..systems.system import PolynomialSystem
from .atomic import as_path, replacing
from .layout import flatten
from .naming import assign_roles
from .sources import REDUCED_MODEL, format_of, open_variables
from .variables import Variable, entries_of, how_to_map

_FREE_SIZE = 10**6  # a declared dimension above this must be backed by stored entries


def load_system(
    path: Any, names: Mapping[str, str | None] | None = None, *, B: Any = None, C: Any = None
) -> PolynomialSystem:
    """Read a system from a MATLAB file (v5, v7, v7.3), an .npz file, or Matrix Market files.

    It understands the cell arrays f, g, h and the matrices A, B, C, E or M, F2, ..., G1, ..., H2, ..., in either
    letter case and also inside a struct. Unrelated variables are ignored.

    Parameters
    ----------
    path : a file; for Matrix Market also a folder, the common start of the names, or a list of files
    names : dict, optional
        From role to variable, such as ``{"F2": "H", "C": "Cv"}``. ``{"H": None}`` ignores the variable H.
    B, C : matrix or "identity", optional
        Supplies a matrix that the file lacks, or replaces the file's.
    """
    given = {role: value for role, value in (("B", B), ("C", C)) if value is not None}
    if not isinstance(path, list | tuple) and as_path(path).is_file() and format_of(as_path(path)) == REDUCED_MODEL:
        from .sealed import opened, stored_variables

        with opened(path, REDUCED_MODEL) as root:
            return system_from(stored_variables(root), {} if names is None else names, given)
    with open_variables(path) as variables:
        return system_from(variables, {} if names is None else names, given)


def system_from(
    variables: dict[str, Variable], names: Mapping[str, str | None], given: dict[str, Any]
) -> PolynomialSystem:
    roles = assign_roles(variables, names, {role: _supplier(role, value) for role, value in given.items()})
    if "D" in roles and entries_of(roles.pop("D")).count_nonzero():
        raise InputError(
            f"the feedthrough D is not zero, which is not supported; drop it knowingly with {how_to_map('D', None)}"
        )
    values = {role: variable.load() for role, variable in roles.items()}
    _require_backed(values)
    n = roles["A"].shape[0] if roles["A"].shape else 1
    if n > 1:  # a vector may have been saved either way up
        values["B"] = values["B"].T if values["B"].shape == (1, n) else values["B"]
        values["C"] = values["C"].T if values["C"].shape == (n, 1) else values["C"]
    terms = {letter: {int(role[1:]): v for role, v in values.items() if role[0] == letter} for letter in "FGH"}
    return PolynomialSystem(values["A"], values["B"], values["C"], E=values.get("E"), **terms)


def save_system(system: PolynomialSystem, path: Any) -> None:
    """Write a system, with every term in the form that it has, to a .npz or .mat file, atomically."""
    suffix = as_path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"path must end in .npz or .mat, not {suffix!r}")
    # MATLAB stores a pointer for each column, which a wide Kronecker matrix cannot afford.
    arrays = flatten(system, lambda matrix: suffix == ".mat" and matrix.shape[1] <= _FREE_SIZE + 4 * matrix.nnz)
    if suffix == ".mat":
        write_mat(path, arrays)
    else:
        with replacing(path) as file:
            np.savez(file, **arrays)


def write_mat(path: Any, arrays: dict[str, Any]) -> None:
    try:
        with replacing(path) as file:
            scipy.io.savemat(file, arrays, oned_as="column")
    except (scipy.io.matlab.MatWriteError, OverflowError):
        raise TooLargeError("a variable exceeds the size that a MATLAB v7 file can hold; use our own formats") from None


def _supplier(role: str, value: Any) -> Any:
    """A function from n to the variable, as the identity's size is known only once A is found."""
    if isinstance(value, str) and value == "identity":
        return lambda n: Variable("matrix", (n, n), lambda: sp.dia_array((np.broadcast_to(1.0, (1, n)), [0]), (n, n)))
    matrix = real_matrix(role, value, "column" if role == "B" else "row")
    return lambda n: Variable.holding(matrix)


def _require_backed(values: dict[str, Any]) -> None:
    """Sparse storage costs memory for each row, however few entries a file holds."""
    stored = getattr(values["A"], "nnz", None)
    stored = np.size(values["A"]) if stored is None else stored
    for role, value in values.items():
        if sp.issparse(value):
            size = value.shape[0] if role[0] in "FGH" else max(value.shape)
            if size > _FREE_SIZE + 10 * stored:
                raise TooLargeError(
                    f"{role} declares the size {value.shape[0]} × {value.shape[1]}, but A holds only {stored} entries; "
                    "the file is damaged, or far larger than memory should be asked to hold"
                )
