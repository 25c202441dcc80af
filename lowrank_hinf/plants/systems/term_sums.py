"""A sum of maps of one degree as a term, in the form of the terms that they came from."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...numerics.runtime.checks import Array, Matrix, dense, is_sparse
from ...numerics.tensors.factored import FactoredMap
from .terms import FactoredTerm, GivenTerm, SparseTerm


class Part(NamedTuple):
    """`input` is the one that the map multiplies, in a term of G."""

    map: FactoredMap
    origin: GivenTerm
    input: int | None


def summed_term(parts: list[Part], m: int) -> GivenTerm:
    """Factored if any origin is or must be, dense if all are, and otherwise sparse."""
    if any(isinstance(part.origin, FactoredTerm) or part.map.monomials is None for part in parts):
        return _factored(parts, m)
    rows, n = parts[0].map.L.shape[0], parts[0].map.factors[0].shape[1]
    row, indices, values = (np.concatenate(arrays) for arrays in zip(*map(_entries, parts), strict=True))
    if all(isinstance(part.origin, np.ndarray) for part in parts):
        tensor = np.zeros((rows, *[n] * parts[0].map.degree, *([m] if parts[0].input is not None else [])))
        np.add.at(tensor, (row, *indices.T), values)
        return tensor
    places, where = np.unique(np.column_stack([row, indices]), axis=0, return_inverse=True)
    return SparseTerm(places[:, 0], places[:, 1:], np.bincount(where.ravel(), values), (rows, n))


def _entries(part: Part) -> tuple[Array, Array, Array]:
    entries, monomials = sp.coo_array(part.map.L), part.map.monomials
    assert monomials is not None
    indices = np.sort(monomials[entries.col], axis=1)
    if part.input is not None:
        indices = np.column_stack([indices, np.full(len(indices), part.input)])
    return entries.row, indices, entries.data


def _factored(parts: list[Part], m: int) -> FactoredTerm:
    """Parts with the same factors share their points."""
    groups: dict[tuple[int | None, ...], tuple[Matrix, list[Matrix]]] = {}
    for part in parts:
        factors = part.map.repeated_factors
        key = (part.input, *map(id, factors))
        if part.input is not None:
            factors.append(sp.csr_array(np.ones((factors[0].shape[0], 1))) @ sp.eye_array(1, m, k=part.input))
        groups[key] = (groups[key][0] + part.map.L if key in groups else part.map.L), factors
    lefts, rights = zip(*groups.values(), strict=True)
    if len(lefts) == 1:
        return FactoredTerm(lefts[0], rights[0])
    return FactoredTerm(
        _stacked([L.T for L in lefts]).T, [_stacked(list(blocks)) for blocks in zip(*rights, strict=True)]
    )


def _stacked(blocks: list[Matrix]) -> Matrix:
    if any(map(is_sparse, blocks)):
        return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
    return np.vstack([dense(block) for block in blocks])
