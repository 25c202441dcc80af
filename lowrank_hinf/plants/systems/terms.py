"""The forms in which users give a polynomial term, and their conversion to the one that we compute with."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import (
    Array,
    Matrix,
    MatrixLike,
    dense,
    integer,
    is_sparse,
    real_array,
    real_matrix,
    real_sparse,
)
from ...numerics.runtime.memory import require
from ...numerics.tensors.factored import FactoredMap
from ...numerics.tensors.indexing import packed_size, sorted_indices

MonomialOrder: TypeAlias = Literal["lexicographic", "colexicographic"]


class SparseTerm:
    """A polynomial term as a list of monomials: entry e adds ``values[e] * prod(x[indices[e]])`` to row ``rows[e]``.

    Parameters
    ----------
    rows : (nnz,) integers
    indices : (nnz, p) integers
        The states that each monomial multiplies. An input term G_q has q + 1 columns, the last naming the input.
    values : (nnz,) numbers
        Repeated entries add up.
    shape : (number of rows, number of states)
    """

    def __init__(self, rows: ArrayLike, indices: ArrayLike, values: ArrayLike, shape: tuple[int, int]) -> None:
        if np.ndim(shape) != 1 or len(shape) != 2:
            raise InputError(f"shape must be (number of rows, number of states), not {shape!r}")
        self.shape = (integer("shape[0]", shape[0], 1), integer("shape[1]", shape[1], 1))
        self.rows, self.indices = _index_array("rows", rows), _index_array("indices", indices)
        self.values = real_array("values", values)
        if self.indices.ndim != 2 or self.indices.shape[1] == 0:
            raise InputError(f"indices must have shape (nnz, p), not {self.indices.shape}")
        if not self.rows.shape == self.values.shape == self.indices.shape[:1]:
            raise InputError(
                f"rows and values must have one entry for each row of indices, but their shapes are "
                f"{self.rows.shape}, {self.values.shape} and {self.indices.shape}"
            )
        _require_below("rows", self.rows, self.shape[0])
        _require_below("indices", self.indices[:, :-1], self.shape[1])  # the last column may name an input

    @classmethod
    def from_monomials(cls, matrix: MatrixLike, n: int, degree: int, order: MonomialOrder) -> "SparseTerm":
        """The term of a matrix with one column for each distinct monomial.

        Parameters
        ----------
        matrix : (rows, C(n + degree - 1, degree)) matrix, dense or sparse
        n, degree : the number of states, and the degree of the monomials
        order : "lexicographic" or "colexicographic"
            The first runs x₁², x₁x₂, x₁x₃, …, x₂², as PySINDy and `itertools.combinations_with_replacement` do. The
            second runs x₁², x₁x₂, x₂², x₁x₃, …, as opinf does.

        Returns
        -------
        SparseTerm
        """
        entries = sp.coo_array(real_matrix("matrix", matrix, "row"))
        count = packed_size(integer("n", n, 1), integer("degree", degree, 1))
        if not isinstance(order, str) or order not in ("lexicographic", "colexicographic"):
            raise InputError(f'the order of the monomials must be "lexicographic" or "colexicographic", not {order!r}')
        if entries.shape[1] != count:
            raise InputError(f"matrix must have a column for each of the {count} monomials, not shape {entries.shape}")
        require(8 * degree * count, f"listing {count} monomials")
        indices = sorted_indices(n, degree)
        indices = indices if order == "colexicographic" else n - 1 - indices[::-1, ::-1]
        return cls(entries.row, indices[entries.col], entries.data, (entries.shape[0], n))

    def __repr__(self) -> str:
        return f"SparseTerm(shape={self.shape}, factors={self.indices.shape[1]}, nnz={len(self.values)})"


class FactoredTerm:
    """The polynomial term ``L @ ((P1 @ x) * ... * (Pp @ x))``, which is what quadrature gives.

    Parameters
    ----------
    L : (rows, points) matrix, dense or sparse
    factors : list of (points, n) matrices
        An input term G_q has q + 1 of them, the last of shape (points, m) and acting on the input.
    """

    def __init__(self, L: MatrixLike, factors: Sequence[MatrixLike]) -> None:
        factors = list(factors) if isinstance(factors, np.ndarray) and factors.ndim == 3 else factors
        if not isinstance(factors, list | tuple) or not factors:
            raise InputError("factors must be a list [P1, ..., Pp] of at least one matrix")
        self.L = real_matrix("L", L)
        converted: dict[int, Matrix] = {}  # a factor that is repeated is stored once
        for position, factor in enumerate(factors):
            if id(factor) not in converted:
                converted[id(factor)] = real_matrix(f"factors[{position}]", factor)
            if (points := converted[id(factor)].shape[0]) != self.L.shape[1]:
                raise InputError(f"factors[{position}] has {points} rows, but L has {self.L.shape[1]} columns")
        self.factors = [converted[id(factor)] for factor in factors]

    def __repr__(self) -> str:
        shape = (self.L.shape[0], self.factors[0].shape[1])
        return f"FactoredTerm(shape={shape}, factors={len(self.factors)}, points={self.L.shape[1]})"


GivenTerm: TypeAlias = Any  # a SparseTerm, a FactoredTerm, or a float64 matrix in `numpy.kron` order
TermLike: TypeAlias = SparseTerm | FactoredTerm | MatrixLike
GivenTerms: TypeAlias = Mapping[int, TermLike] | None


def checked_terms(
    letter: str, terms: Mapping[int, TermLike] | None, lowest: int, rows: int, n: int, last: tuple[int, ...]
) -> dict[int, GivenTerm]:
    """`last` holds the length of a further factor, such as the input."""
    if terms is None:
        return {}
    if not isinstance(terms, Mapping):
        raise InputError(f"{letter} must be a dict from degree to term, such as {{{lowest}: {letter}{lowest}}}")
    degrees = sorted(integer(f"a degree in {letter}", degree, lowest) for degree in terms)
    return {p: checked_term(f"{letter}[{p}]", terms[p], rows, (n,) * p + last) for p in degrees}


def checked_term(name: str, term: GivenTerm, rows: int, widths: tuple[int, ...]) -> GivenTerm:
    """A validated copy of a term whose factors act on vectors of the lengths `widths`."""
    if isinstance(term, SparseTerm):
        term = SparseTerm(term.rows, term.indices, term.values, term.shape)
        _require_shape(name, "shape", term.shape, (rows, widths[0]))
        _require_shape(name, "number of index columns", term.indices.shape[1], len(widths))
        _require_below(f"the last index of {name}", term.indices[:, -1], widths[-1])
        return term
    if isinstance(term, FactoredTerm):
        term = FactoredTerm(term.L, term.factors)
        _require_shape(name, "number of rows in L", term.L.shape[0], rows)
        _require_shape(name, "column counts of the factors", tuple(P.shape[1] for P in term.factors), widths)
        return term
    flat = (rows, int(np.prod(widths, dtype=object)))
    if is_sparse(term):
        if (term.ndim > 2 and term.shape == (rows, *widths)) or (rows == 1 and term.shape in (flat[::-1], flat[1:])):
            term = sp.coo_array(term).reshape(flat)
        _refuse_monomials(name, term.shape, flat, widths)
        _require_shape(name, "shape", term.shape, flat)
        return real_sparse(name, term)
    array = real_array(name, term)
    as_one_row = rows == 1 and array.shape in ((flat[1],), (flat[1], 1), widths, *([()] if flat[1] == 1 else []))
    if array.shape != (rows, *widths) and not as_one_row:
        _refuse_monomials(name, array.shape, flat, widths)
        _require_shape(name, "shape", array.shape, flat)
    return array.reshape(flat)


def state_map(term: GivenTerm, n: int, degree: int) -> FactoredMap:
    """A drift or output term."""
    if isinstance(term, FactoredTerm):
        return FactoredMap.from_factors(term.L, term.factors)
    if isinstance(term, np.ndarray):
        return FactoredMap.from_kron(term, n, degree)
    return FactoredMap.from_entries(*term_entries(term, (n,) * degree), (term.shape[0], n))


def input_maps(term: GivenTerm, n: int, degree: int, m: int) -> dict[int, FactoredMap]:
    """An input term, as one map of the state for each input that it involves."""
    if isinstance(term, FactoredTerm):
        weights = sp.csc_array(term.factors[-1])
        template = FactoredMap.from_factors(term.L, term.factors[:-1])
        maps = {
            j: FactoredMap(term.L @ sp.diags_array(dense(weights[:, [j]]).ravel()), template.factors, template.powers)
            for j in range(m)
        }
    elif isinstance(term, np.ndarray):
        maps = {j: FactoredMap.from_kron(term[:, j::m], n, degree) for j in range(m)}
    else:
        rows, indices, values = term_entries(term, (n,) * degree + (m,))
        masks = {int(j): indices[:, -1] == j for j in np.unique(indices[:, -1])}
        maps = {j: FactoredMap.from_entries(rows[k], indices[k, :-1], values[k], (n, n)) for j, k in masks.items()}
    return {j: part for j, part in maps.items() if not part.is_zero}


def term_entries(term: GivenTerm, widths: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Rows, indices and values of a SparseTerm or a sparse matrix."""
    if isinstance(term, SparseTerm):
        return term.rows, term.indices, term.values
    entries = term.tocoo()
    return entries.row, np.stack(np.unravel_index(entries.col.astype(np.int64), widths), axis=1), entries.data


def _index_array(name: str, value: ArrayLike) -> Array:
    array = real_array(name, value)
    if (array != np.round(array)).any() or (array < 0).any() or (array > 2**53).any():
        raise InputError(f"{name} must hold non-negative integers")
    return array.astype(np.int64)


def _require_below(name: str, indices: Array, limit: int) -> None:
    if indices.max(initial=0) >= limit:
        raise InputError(f"{name} must be below {limit} (they count from 0), but {indices.max()} occurs")


def _refuse_monomials(name: str, shape: tuple[int, ...], flat: tuple[int, int], widths: tuple[int, ...]) -> None:
    if shape != flat and len(set(widths)) == 1 and shape == (flat[0], packed_size(widths[0], len(widths))):
        raise InputError(
            f"{name} must have shape {flat}, and seems to have one column a monomial; state their order with "
            "SparseTerm.from_monomials, or with monomials= or --monomials for a file"
        )


def _require_shape(name: str, what: str, found: object, expected: object) -> None:
    if found != expected:
        raise InputError(f"{name} must have {what} {expected}, not {found}")
