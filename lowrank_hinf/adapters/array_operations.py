"""The array operations on the arrays of another library, in what the Array API standard offers."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from importlib import import_module
from types import ModuleType
from typing import TypeVar, cast

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..numerics.linalg.mass import MassMatrix
from ..numerics.runtime.checks import Array, Matrix, Sparse, is_sparse
from ..numerics.runtime.memory import require
from ..numerics.tensors.halves import Halves
from ..numerics.tensors.symmetric import Core, as_listed
from ..numerics.tensors.train_core import TrainCore
from ..plants.recording.elementary import DERIVATIVES
from ..plants.recording.operations import Operations
from .foreign_array import Foreign, Operand, Place

S = TypeVar("S")
T = TypeVar("T")

_DENSE_ENTRIES = 2**12  # a sparse matrix with no more than this is faster as a dense one
_DENSE_SHARE = 0.1  # the same for one with this share of entries
_LEAST_SQUARE = 1e-20  # under a distance's root, so that its derivative is finite at a kernel's centre
_INVERSE_COPIES = 3  # of a dense inverse, while it is computed and handed over


@dataclass
class Tables:
    """What was prepared in NumPy for an earlier call. No foreign array is kept, since it may be a tracer."""

    _by_source: dict[int, tuple[object, object]] = field(default_factory=dict)

    def of(self, source: S, prepare: Callable[[S], T]) -> T:
        if id(source) not in self._by_source:
            self._by_source[id(source)] = source, prepare(source)
        return cast(T, self._by_source[id(source)][1])


class InNamespace(Operations):
    """A `Foreign` array stands wherever the formulas have one of NumPy."""

    def __init__(self, place: Place, tables: Tables) -> None:
        self.place = place
        self.tables = tables
        self.functions = ModuleType("standard")
        for name in (*DERIVATIVES, "floor"):
            setattr(self.functions, name, partial(place.call, name.replace("arc", "a")))

    def step(self, X: Array) -> Array:
        return self._chosen(operator.gt, X, 0.0, 1.0, 0.0)

    def when(self, condition: Array, X: Array) -> Array:
        return self._chosen(operator.eq, condition, 0.0, 0.0, X)

    def erf(self, X: Array) -> Array:
        xp = self.place.xp
        special = import_module("jax.scipy.special") if xp.__name__.startswith("jax") else xp
        if not hasattr(special, "erf"):
            raise InputError(f"the plant uses erf, which {xp.__name__} does not have; use JAX or PyTorch")
        return _array(self.place.call(special.erf, X))

    def constant(self, value: Array) -> Array:
        return _array(self._foreign(value))

    def stacked(self, blocks: Sequence[Array], like: Array) -> Array:
        zeros = self.place.call("zeros_like", like)
        return _array(self.place.joined([zeros + block for block in blocks]))

    def product(self, matrix: Matrix, X: Array) -> Array:
        table = self.tables.of(matrix, _by_rows) if is_sparse(matrix) else matrix
        if not isinstance(table, _PaddedRows):
            return _array(self._foreign(table) @ X)
        blocks = []
        for columns, entries in table.blocks:
            gathered = self.place.rows(self._foreign(X), columns.ravel()).reshaped(*columns.shape, X.shape[1])
            blocks.append((gathered * entries[:, :, None]).summed(axis=1))
        return _array(blocks[0] if len(blocks) == 1 else self.place.rows(self.place.joined(blocks), table.order))

    def column_sums(self, X: Array) -> Array:
        return _array(self._foreign(X).summed(axis=0))

    def clip(self, X: Array, lower: Array | float, upper: Array | float) -> Array:
        return self._chosen(operator.lt, X, lower, lower, self._chosen(operator.gt, X, upper, upper, X))

    def distances(self, centres: Array, X: Array) -> Array:
        squares = self.product(-2 * centres, X) + (centres**2).sum(axis=1, keepdims=True) + self.column_sums(X * X)
        return _array(self.place.call("sqrt", abs(squares) + _LEAST_SQUARE))

    def solve(self, mass: MassMatrix, X: Array) -> Array:
        if mass.E is None and mass.J is None:
            return X
        return self.product(self.tables.of(mass, partial(_inverse, n=len(X))), X)

    def values(self, core: Core, Z: Array) -> Array:
        columns = self._foreign(Z)
        if isinstance(core, TrainCore):
            return _array(self._lefts(core.train, columns)[-1][0])
        halves = self.tables.of(core, _halves)
        if not halves.steps:
            return 0.0 * Z[0]
        lower = self._monomials(halves.lower, columns)
        parts = [
            (self._monomials(step.upper, columns) * (step.matrix @ lower[: step.matrix.shape[1]])).summed(axis=0)
            for step in halves.steps
        ]
        return _array(reduce(operator.add, parts))

    def gradients(self, core: Core, Z: Array) -> Array:
        columns = self._foreign(Z)
        if isinstance(core, TrainCore):
            return _array(self._train_gradients(core, columns))
        halves = self.tables.of(core, _halves)
        if not halves.steps:
            return 0.0 * Z
        lower = self._monomials(halves.lower, columns)
        total = 0.0 * columns
        of_lower = 0.0 * lower
        for step in halves.steps:
            width = step.matrix.shape[1]
            total = total + self._pulled_back(step.upper, columns, step.matrix @ lower[:width])
            pulled = step.matrix.T @ self._monomials(step.upper, columns)
            of_lower = self.place.joined([of_lower[:width] + pulled, of_lower[width:]])
        return _array(total + self._pulled_back(halves.lower, columns, of_lower))

    def _foreign(self, value: Operand) -> Foreign:
        return Foreign(self.place.native(value), self.place)

    def _chosen(self, test: Callable, X: Operand, bound: Operand, first: Operand, second: Operand) -> Array:
        """The first where the test of X against the bound holds, and else the second."""
        return _array(self.place.call("where", self.place.call(test, X, bound), first, second))

    def _monomials(self, indices: Array, Z: Foreign) -> Foreign:
        return reduce(operator.mul, (self.place.rows(Z, column) for column in indices.T))

    def _pulled_back(self, indices: Array, Z: Foreign, weights: Foreign) -> Foreign:
        """The gradient of the sum of these monomials with these weights."""
        total = 0.0 * Z
        for place, column in enumerate(indices.T):
            others = weights * self._monomials(np.delete(indices, place, 1), Z) if indices.shape[1] > 1 else weights
            total = total + self._foreign(np.eye(len(Z))[:, column]) @ others
        return total

    def _lefts(self, train: list[Array], Z: Foreign) -> list[Foreign]:
        """The products of the first 0, 1, … blocks of a train, each contracted with the columns of Z."""
        size, count = Z.shape
        lefts = [self.place.call("ones_like", Z[:1])]
        for block in train:
            opened = self._foreign(block.reshape(len(block), -1).T) @ lefts[-1]
            lefts.append((opened.reshaped(size, block.shape[2], count) * Z.reshaped(size, 1, count)).summed(axis=0))
        return lefts

    def _train_gradients(self, core: TrainCore, Z: Foreign) -> Foreign:
        size, count = Z.shape
        lefts = self._lefts(core.train[:-1], Z)
        right = lefts[0]
        total = 0.0 * Z
        for block, left in zip(core.train[::-1], lefts[::-1], strict=True):
            opened = (self._foreign(block.reshape(-1, block.shape[2])) @ right).reshaped(len(block), size, count)
            total = total + (opened * left.reshaped(len(block), 1, count)).summed(axis=0)
            right = (opened * Z).summed(axis=1)
        return total


@dataclass(frozen=True, eq=False)
class _PaddedRows:
    """A sparse matrix as `blocks` of columns and entries, for rows of about one length. `order` sorts those back."""

    blocks: list[tuple[Array, Array]]
    order: Array


def _by_rows(matrix: Sparse) -> _PaddedRows | Array:
    """The standard has no sparse matrices, and no way to add into rows, but it can gather them."""
    size = matrix.shape[0] * matrix.shape[1]
    if size <= _DENSE_ENTRIES or matrix.nnz >= _DENSE_SHARE * size:
        return matrix.toarray()
    rows = sp.csr_array(matrix)
    lengths = np.diff(rows.indptr)
    levels = np.ceil(np.log2(np.maximum(lengths, 1)))
    columns = np.append(rows.indices[: rows.nnz], 0)  # the last one pads the rows
    entries = np.append(rows.data[: rows.nnz], 0.0)
    blocks = []
    for level in np.unique(levels):
        members = np.flatnonzero(levels == level)
        steps = np.arange(max(1, lengths[members].max()))
        is_entry = steps < lengths[members, None]
        places = np.where(is_entry, rows.indptr[members, None] + steps, rows.nnz)
        blocks.append((columns[places], entries[places]))
    return _PaddedRows(blocks, np.argsort(np.argsort(levels, kind="stable")))


def _inverse(mass: MassMatrix, n: int) -> Matrix:
    """Sparse for a diagonal E, and otherwise dense, since the standard has no sparse solve."""
    E = sp.csr_array(sp.eye_array(n) if mass.E is None else mass.E)
    if mass.J is None and E.nnz == np.count_nonzero(E.diagonal()):
        return sp.csr_array(sp.diags_array(1 / E.diagonal()))
    advice = "lump it, or take the function of a reduced model"
    require(8 * _INVERSE_COPIES * n * n, f"the dense inverse of a mass matrix of {n:,} states", advice)
    return mass.solve(np.eye(n))


def _halves(core: Core) -> Halves:
    return Halves.of(as_listed(core))


def _array(value: Foreign) -> Array:
    return cast(Array, value)
