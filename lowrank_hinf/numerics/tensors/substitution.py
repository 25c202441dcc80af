"""A core of any format, with a power series in the place of its argument."""

from functools import partial

import numpy as np

from ..runtime.checks import Array
from .indexing import count_table, multiplicities, packed_size, sorted_indices, unfold
from .packed import PackedCore, spans
from .polynomial_map import WORKING_ENTRIES, PolynomialMap, product
from .products import StoredField, sum_of_products
from .sparse_core import SparseCore
from .symmetric import Core
from .train_core import TrainCore


def gradient_along(core: Core, x: PolynomialMap, degrees: range) -> PolynomialMap:
    """The parts of these degrees of z -> ∇core(x(z)), for an x without a constant term."""
    if not degrees or degrees[-1] < core.degree - 1:
        return PolynomialMap(x.size, {})
    if isinstance(core, SparseCore):
        return _of_sparse(core, x, degrees)
    return _of_train(core, x, degrees) if isinstance(core, TrainCore) else _of_packed(core, x, degrees)


def potential(x: PolynomialMap, gradient: PolynomialMap, degree: int) -> PackedCore:
    """The part of this degree of φ(x(z)), from ∇φ(x(z)), by Euler's identity for homogeneous functions."""

    def field(of: PolynomialMap, j: int) -> StoredField:
        return StoredField(of.parts[j] / multiplicities(sorted_indices(x.size, j))[:, None], j)

    products = [(j / degree, field(x, j), field(gradient, degree - j)) for j in x.parts if degree - j in gradient.parts]
    if not products:
        return PackedCore(np.zeros(packed_size(x.size, degree)), x.size, degree)
    return sum_of_products(products, x.size)


def _of_packed(core: PackedCore, x: PolynomialMap, wanted: range) -> PolynomialMap:
    """Horner's rule: each step contracts one more index with x, and leaves a series of packed tensors."""
    carry = PolynomialMap(x.size, {0: core.data[None]})
    for left in range(core.degree - 1, 0, -1):  # the indices that remain after this step
        degrees = range(core.degree - left, wanted[-1] - left + 2) if left > 1 else wanted
        rows, counts = sum(map(len, carry.parts.values())), count_table(core.size, left + 1)
        pieces = []
        for span in spans(packed_size(core.size, left), WORKING_ENTRIES // (rows * core.size)):
            fibres = partial(unfold, counts=counts, indices=sorted_indices(core.size, left, *span), n=core.size)
            pieces.append(product("ci,i->c", carry.mapped(fibres), x, degrees))
        carry = PolynomialMap(x.size, {k: np.hstack([piece.parts[k] for piece in pieces]) for k in pieces[0].parts})
    return carry.mapped(lambda part: core.degree * part)


def _of_sparse(core: SparseCore, x: PolynomialMap, wanted: range) -> PolynomialMap:
    """Each monomial of the gradient is multiplied out, for a few of them at a time."""
    indices, table = core.derivative()
    spare = wanted[-1] - indices.shape[1]  # the degrees that the factors have in all, beyond one each
    total = PolynomialMap(x.size, {})
    for start, stop in spans(len(indices), WORKING_ENTRIES // packed_size(x.size, wanted[-1])):
        monomials = PolynomialMap(x.size, {0: np.ones((1, stop - start))})
        for count, variables in enumerate(indices[start:stop].T, 1):
            factors = x.only(range(spare + 2)).mapped(partial(np.take, indices=variables, axis=1))
            monomials = product("c,c->c", monomials, factors, range(count, count + spare + 1))
        total += monomials.only(wanted) @ table[:, start:stop].T
    return total


def _of_train(core: TrainCore, x: PolynomialMap, wanted: range) -> PolynomialMap:
    """`plain` is the product of the cores so far with x in each, and `opened` the sum with one index left free."""
    degree = wanted[-1]
    plain, opened = PolynomialMap(x.size, {0: np.ones((1, 1))}), PolynomialMap(x.size, {})
    for position, block in enumerate(core.train):
        top = degree - (core.degree - 1 - position)
        freed = plain.mapped(partial(_first_bond, block=block))
        matrices = x.only(range(degree - core.degree + 3)).mapped(partial(_mode, block=block))
        opened = product("ia,ab->ib", opened, matrices, range(top + 1)) + freed.only(range(top + 1))
        plain = product("ib,i->b", freed, x, range(top + 2) if position < core.degree - 1 else [])
    return opened.only(wanted).mapped(lambda part: part[:, :, 0])


def _first_bond(rows: Array, block: Array) -> Array:
    return np.tensordot(rows, block, 1)


def _mode(rows: Array, block: Array) -> Array:
    return np.tensordot(rows, block, (1, 1))
