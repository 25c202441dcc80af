"""M q'' + D q' + K q = Σ F_p(x) + B u as a system of first order in x = (q, q')."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...numerics.runtime.checks import Matrix, MatrixLike, integer, is_sparse, real_matrix, square_matrix
from .terms import FactoredTerm, GivenTerm, SparseTerm, TermLike, checked_term, term_entries


def first_order(
    M: MatrixLike,
    D: MatrixLike | None,
    K: MatrixLike,
    B: MatrixLike,
    C: MatrixLike | None,
    F: Mapping[int, TermLike] | None,
) -> tuple[Matrix, Matrix, Matrix | None, dict[int, GivenTerm], Matrix]:
    """A, B, C, F and E."""
    mass, stiffness = square_matrix("M", M), square_matrix("K", K)
    size = mass.shape[0]
    damping = sp.csr_array(mass.shape) if D is None else square_matrix("D", D)
    forces, outputs = real_matrix("B", B, "column"), None if C is None else real_matrix("C", C, "row")
    for name, matrix in (("K", stiffness), ("D", damping)):
        if matrix.shape != mass.shape:
            raise InputError(f"{name} must have shape {mass.shape} like M, not {matrix.shape}")
    if forces.shape[0] != size:
        raise InputError(f"B must have {size} rows like M, not shape {forces.shape}")
    if not (F is None or isinstance(F, Mapping)):
        raise InputError("F must be a dict from degree to term, such as {3: F3}")
    identity = sp.eye_array(size)
    A = sp.block_array([[None, identity], [-sp.csr_array(stiffness), -sp.csr_array(damping)]], format="csr")
    E = sp.block_diag([identity, sp.csr_array(mass)], format="csr")
    if not (is_sparse(mass) or is_sparse(stiffness)):
        A, E = A.toarray(), E.toarray()
    terms = {p: _force(f"F[{p}]", term, size, integer("a degree in F", p, 2)) for p, term in (F or {}).items()}
    return A, _on_velocities(forces), None if outputs is None else _of_state("C", outputs, size), terms, E


def _on_velocities(rows: Matrix) -> Matrix:
    return sp.vstack([sp.csr_array(rows.shape), rows], format="csr") if is_sparse(rows) else np.vstack([0 * rows, rows])


def _of_state(name: str, matrix: Matrix, size: int) -> Matrix:
    if matrix.shape[1] not in (size, 2 * size):
        raise InputError(
            f"{name} must have {size} columns, for q, or {2 * size}, for (q, q'), not shape {matrix.shape}"
        )
    if matrix.shape[1] > size:
        return matrix
    return (
        sp.hstack([matrix, sp.csr_array(matrix.shape)], format="csr")
        if is_sparse(matrix)
        else np.hstack([matrix, 0 * matrix])
    )


def _force(name: str, term: TermLike, size: int, degree: int) -> GivenTerm:
    if isinstance(term, FactoredTerm):
        widened = {id(P): _of_state(f"a factor of {name}", P, size) for P in term.factors}
        checked = checked_term(
            name, FactoredTerm(term.L, [widened[id(P)] for P in term.factors]), size, (2 * size,) * degree
        )
        return FactoredTerm(_on_velocities(checked.L), checked.factors)
    try:
        widths, checked = (size,) * degree, checked_term(name, term, size, (size,) * degree)
    except InputError as on_positions:
        try:
            widths, checked = (2 * size,) * degree, checked_term(name, term, size, (2 * size,) * degree)
        except InputError as on_states:
            raise InputError(f"to act on q, {on_positions}; to act on (q, q'), {on_states}") from None
    rows, indices, values = term_entries(checked if isinstance(checked, SparseTerm) else sp.coo_array(checked), widths)
    return SparseTerm(rows + size, indices, values, (2 * size, 2 * size))
