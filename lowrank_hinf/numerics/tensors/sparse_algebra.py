"""The algebra of polynomials on a set of monomials. Whatever falls outside the set is dropped."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..runtime.checks import Array
from ..runtime.jit import inlined, lean_kernel
from ..runtime.memory import require
from ..runtime.simd import WIDTH, Vector, load, plus_product, total, zeros
from ..runtime.threads import THREADED_WORK, Team
from .algebra import Product
from .factored import FactoredMap
from .indexing import multiplicities, positions
from .monomials import Monomials
from .projected import ProjectedMap
from .sparse_core import SparseCore
from .symmetric import Core, as_listed
from .train_core import TrainCore

_SHARES = 4  # of a large product, each with a sum of its own: a fixed number, so that every machine rounds alike


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A coefficient for each monomial of the set that has this degree."""

    degree: int
    coefficients: Array


@dataclass(frozen=True, eq=False)
class Field:
    """The coefficients of monomial i are entries[starts[i]:starts[i + 1]]. Any further components of it are zero."""

    degree: int
    starts: Array
    entries: Array

    @classmethod
    def of_rows(cls, degree: int, rows: Array) -> "Field":
        """From all components, with a row for each monomial."""
        return cls(degree, np.arange(len(rows) + 1) * rows.shape[1], np.ascontiguousarray(rows).ravel())


class SparseAlgebra:
    """Exact arithmetic on the coefficients of these `monomials`."""

    def __init__(self, monomials: Monomials) -> None:
        self.monomials = monomials

    def adopted(self, core: Core, matrix: Array) -> Polynomial:
        """The polynomial z -> core(matrix z), from a core of any format."""
        if isinstance(core, TrainCore):
            return self._of_train(core.transformed(matrix))
        return Polynomial(core.degree, as_listed(core).substituted(matrix, self.monomials))

    def core(self, polynomial: Polynomial) -> SparseCore:
        """The form in which it is stored."""
        return SparseCore.of(self.monomials, polynomial.degree, polynomial.coefficients)

    def linear(self, matrix: Array | None) -> Field:
        return Field.of_rows(1, np.eye(self.monomials.size) if matrix is None else matrix.T)

    def stored(self, entries: Array, degree: int) -> Field:
        indices = self.monomials.indices(degree).astype(np.int64)
        kept = entries[positions(indices, self.monomials.size)]
        return Field.of_rows(degree, kept * multiplicities(indices)[:, None])

    def projected(self, term: FactoredMap, basis: Array, left: Array) -> Field:
        projected = ProjectedMap(term, basis, left)
        if term.complete:
            return self.stored(projected.matrix(), term.degree)
        indices = self.monomials.indices(term.degree).astype(np.int64)
        entries = projected.at(indices)
        entries *= multiplicities(indices)[:, None]
        return Field.of_rows(term.degree, entries)

    def gradient(self, core: Polynomial) -> Field:
        starts, raised, powers = self.monomials.fibres(core.degree)
        return Field(core.degree - 1, starts, core.coefficients[raised] * powers)

    def mixed(self, field: Field, matrix: Array) -> Field:
        count = len(field.starts) - 1
        if len(field.entries) == count * len(matrix):
            return Field.of_rows(field.degree, field.entries.reshape(count, -1) @ matrix)
        self._require_field(count, matrix.shape[1])
        components = np.arange(len(field.entries)) - np.repeat(field.starts[:-1], np.diff(field.starts))
        rows = sp.csr_array((field.entries, components, field.starts), shape=(count, len(matrix)))
        return Field.of_rows(field.degree, rows @ matrix)

    def stacked(self, cores: dict[int, Polynomial], rows: int) -> Field:
        degree = next(iter(cores.values())).degree
        self._require_field(self.monomials.count(degree), rows)
        entries = np.zeros((self.monomials.count(degree), rows))
        for row, core in cores.items():
            entries[:, row] = core.coefficients
        return Field.of_rows(degree, entries)

    def combined(self, weight: float, cores: Sequence[Polynomial]) -> Polynomial:
        return Polynomial(cores[0].degree, weight * np.sum([core.coefficients for core in cores], axis=0))

    def sum_of_products(self, products: Sequence[Product[Field]]) -> Polynomial:
        monomials = self.monomials
        degree = products[0][1].degree + products[0][2].degree
        count = monomials.count(degree)
        shares = _SHARES if count * degree * monomials.size > THREADED_WORK else 1
        sums = np.zeros((shares, count))

        def add(share: int) -> None:
            for weight, *fields in products:
                low, high = sorted(fields, key=lambda field: field.degree)
                stack = np.empty((3, low.degree + 1), np.int64)
                _add_product(
                    monomials.offsets, monomials.starts, monomials.raised,
                    high.degree, high.starts, high.entries,
                    low.degree, low.starts, low.entries,
                    float(weight), share, shares, stack, sums[share],
                )  # fmt: skip

        Team().run(add, range(shares))
        return Polynomial(degree, sums.sum(axis=0))

    def _of_train(self, core: TrainCore) -> Polynomial:
        """From left to right, with a polynomial for each index of the bond."""
        carried = np.ones((1, 1))
        for degree, block in enumerate(core.train, 1):
            starts, raised, _ = self.monomials.fibres(degree)
            lengths = np.diff(starts)
            self._require_field(self.monomials.count(degree), block.shape[2])
            longer = np.zeros((self.monomials.count(degree), block.shape[2]))
            for variable in range(core.size):
                rows = np.flatnonzero(lengths > variable)
                longer[raised[starts[rows] + variable]] += carried[rows] @ block[:, variable]
            carried = longer
        return Polynomial(core.degree, carried[:, 0])

    @staticmethod
    def _require_field(count: int, rows: int) -> None:
        require(8 * count * rows, f"{rows} polynomials of {count:,} monomials", "lower the degree, or loosen tol")


@inlined
def plus_dot(sums: Vector, first: Array, first_start: int, second: Array, second_start: int, length: int) -> Vector:
    """Adds the products of two runs of entries to the lanes of `sums`."""
    for i in range(0, length, WIDTH):
        left = length - i
        sums = plus_product(sums, load(first, first_start + i, left), load(second, second_start + i, left))
    return sums


@lean_kernel
def _add_product(
    offsets: Array, starts: Array, raised: Array,
    high_degree: int, high_starts: Array, high_entries: Array,
    low_degree: int, low_starts: Array, low_entries: Array,
    weight: float, share: int, shares: int, stack: Array, out: Array,
) -> None:  # fmt: skip
    """Adds weight * high · low, for every so many monomials of `high`.

    The monomials of `low` are built from their largest variable down, and the product along with them. The fibres of
    the product end at the level, so no pair beyond it is ever looked at. At each depth the stack holds that part of
    the monomial of `low`, its product, and the next variable to try.
    """
    owns, products, variables = stack[0], stack[1], stack[2]
    first_low = offsets[low_degree]
    first_out = offsets[high_degree + low_degree]
    for row in range(share, len(high_starts) - 1, shares):
        start = high_starts[row]
        length = high_starts[row + 1] - start
        owns[0] = 0
        products[0] = offsets[high_degree] + row
        variables[0] = 0
        depth = 0
        while depth >= 0:
            fibre = starts[products[depth]]
            stop = starts[products[depth] + 1] - fibre
            if depth:
                stop = min(stop, variables[depth - 1])
            if depth == low_degree - 1:
                first = raised[starts[owns[depth]]] - first_low
                for variable in range(stop):
                    other = low_starts[first + variable]
                    shared = min(length, low_starts[first + variable + 1] - other)
                    found = total(plus_dot(zeros(), high_entries, start, low_entries, other, shared))
                    out[raised[fibre + variable] - first_out] += weight * found
                depth -= 1
            elif variables[depth] < stop:
                owns[depth + 1] = raised[starts[owns[depth]] + variables[depth]]
                products[depth + 1] = raised[fibre + variables[depth]]
                variables[depth] += 1
                depth += 1
                variables[depth] = 0
            else:
                depth -= 1
