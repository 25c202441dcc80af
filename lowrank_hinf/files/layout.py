"""A system as flat, named arrays, the layout that .npz, .mat and energy files share.

A sparse matrix X is X_data, X_indices, X_indptr and X_shape (compressed rows). A SparseTerm is X_rows, X_indices,
X_values and X_shape. A FactoredTerm is the matrices X_L, X_P1, X_P2, ... Indices count from 0.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, takewhile

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Matrix
from ..systems.system import PolynomialSystem, checked_system
from ..systems.terms import FactoredTerm, SparseTerm
from .variables import Variable, from_pointers

_CSR, _ENTRIES = ("data", "indices", "indptr", "shape"), ("rows", "indices", "values", "shape")


def flatten(
    system: PolynomialSystem, keep_sparse: Callable[[Matrix], bool] = lambda matrix: False
) -> dict[str, Matrix]:
    """`keep_sparse` says which sparse matrices the file format can hold as they are."""
    checked_system(system)
    named = {letter: getattr(system, letter) for letter in "ABCEDJ"}
    named |= {f"{letter}{degree}": term for letter in "FGH" for degree, term in getattr(system, letter).items()}
    named["x_rest"] = system.x_rest if system.x_rest.any() else None
    return flattened(named, keep_sparse)


def flattened(
    named: dict[str, Matrix], keep_sparse: Callable[[Matrix], bool] = lambda matrix: False
) -> dict[str, Matrix]:
    def arrays(name: str, value: Matrix) -> Iterator[tuple[str, Matrix]]:
        if isinstance(value, FactoredTerm):
            yield from arrays(f"{name}_L", value.L)
            for j, factor in enumerate(value.factors, 1):
                yield from arrays(f"{name}_P{j}", factor)
        elif isinstance(value, SparseTerm) or (sp.issparse(value) and not keep_sparse(value)):
            yield from (
                (f"{name}_{part}", np.asarray(getattr(value, part)))
                for part in (_CSR if sp.issparse(value) else _ENTRIES)
            )
        elif value is not None:
            yield name, value

    return {key: array for name, value in named.items() for key, array in arrays(name, value)}


def regrouped(variables: dict[str, Variable]) -> dict[str, Variable]:
    """The variables with each group of parts replaced by the one matrix or term that it stands for."""
    out = dict(variables)
    for marker, suffixes, build in (("_indptr", _CSR, _csr), ("_rows", _ENTRIES, _sparse_term)):
        for name in [key.removesuffix(marker) for key in out if key.endswith(marker)]:
            if all(f"{name}_{suffix}" in out for suffix in suffixes):
                *parts, size = (out.pop(f"{name}_{suffix}") for suffix in suffixes)
                rows, columns = map(int, np.ravel(size.load()))
                out[name] = Variable("matrix", (rows, columns), partial(build, parts, (rows, columns)))
    for name in [key.removesuffix("_L") for key in out if key.endswith("_L") and f"{key[:-2]}_P1" in out]:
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
