"""Matrices as plain arrays, the layout that .npz, .mat and energy files share, and the terms that they make up.

A sparse matrix X is X_data, X_indices, X_indptr and X_shape (compressed rows). Indices count from 0.
"""

from collections.abc import Callable
from functools import partial
from itertools import count, takewhile

import numpy as np

from ..numerics.runtime.checks import Matrix, Sparse, is_sparse
from ..plants.systems.records import OTHER_TERM, SPARSE_TERM
from ..plants.systems.terms import FactoredTerm, SparseTerm
from .variables import Variable, from_pointers

_CSR = ("data", "indices", "indptr", "shape")


def as_arrays(record: dict[str, Matrix], keep_sparse: Callable[[Sparse], bool] = lambda _: False) -> dict[str, Matrix]:
    """`keep_sparse` says which sparse matrices the file format can hold as they are."""
    arrays: dict[str, Matrix] = {}
    for name, matrix in record.items():
        if is_sparse(matrix) and not keep_sparse(matrix):
            rows = matrix.tocsr()
            arrays |= {f"{name}_{part}": np.asarray(getattr(rows, part)) for part in _CSR}
        else:
            arrays[name] = matrix
    return arrays


def regrouped(variables: dict[str, Variable]) -> dict[str, Variable]:
    """The variables with each group of parts replaced by the one matrix or term that it stands for."""
    out = dict(variables)
    for marker, suffixes, build in (("_indptr", _CSR, _csr), ("_rows", SPARSE_TERM, _sparse_term)):
        for name in [key.removesuffix(marker) for key in out if key.endswith(marker)]:
            if all(f"{name}_{suffix}" in out for suffix in suffixes):
                *parts, size = (out.pop(f"{name}_{suffix}") for suffix in suffixes)
                rows, columns = map(int, np.ravel(size.load()))
                out[name] = Variable("matrix", (rows, columns), partial(build, parts, (rows, columns)))
    for name in [
        key[:-2] for key in out if key.endswith("_L") and f"{key[:-2]}_P1" in out and not OTHER_TERM.match(key)
    ]:
        keys = list(takewhile(out.__contains__, (f"{name}_P{j}" for j in count(1))))
        parts = [out.pop(key) for key in (f"{name}_L", *keys)]
        out[name] = Variable("matrix", (parts[0].shape[0], parts[1].shape[-1]), partial(_factored_term, parts))
    return out


def _csr(parts: list[Variable], shape: tuple[int, int]) -> Matrix:
    data, indices, pointers = (part.load() for part in parts)
    return from_pointers(data, indices, pointers, shape, by_column=False)


def _sparse_term(parts: list[Variable], shape: tuple[int, int]) -> SparseTerm:
    rows, indices, values = (part.load() for part in parts)
    return SparseTerm(rows.ravel(), indices, values.ravel(), shape)


def _factored_term(parts: list[Variable]) -> FactoredTerm:
    L, *factors = (part.load() for part in parts)
    return FactoredTerm(L, factors)
