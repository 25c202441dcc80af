"""Sets of monomials, sparse cores, their algebra and their Kronecker sums, against plain lists and full tensors."""

from collections import Counter, defaultdict
from itertools import combinations_with_replacement

import numpy as np
import pytest
from support import error

from lowrank_hinf import TooLargeError
from lowrank_hinf.numerics.kronecker.sparse import solve_sparse
from lowrank_hinf.numerics.tensors.factored import FactoredMap
from lowrank_hinf.numerics.tensors.monomials import Monomials, weight_counts
from lowrank_hinf.numerics.tensors.polynomial_map import PolynomialMap
from lowrank_hinf.numerics.tensors.sparse_algebra import Polynomial, SparseAlgebra
from lowrank_hinf.numerics.tensors.sparse_core import SparseCore
from lowrank_hinf.numerics.tensors.substitution import gradient_along

WEIGHTS = np.array([0, 0, 1, 2, 2, 3, 5, 5, 6, 7, 9])
LEVEL = 9
SET = Monomials(WEIGHTS, LEVEL, 5)
ALGEBRA = SparseAlgebra(SET)


def listed(degree):
    return [tuple(row) for row in SET.indices(degree).tolist()]


def random_polynomial(degree, seed=0):
    return Polynomial(degree, np.random.default_rng(seed).standard_normal(SET.count(degree)))


def derivatives(polynomial):
    """By variable, a dict from monomial to coefficient."""
    found = [defaultdict(float) for _ in WEIGHTS]
    for monomial, coefficient in zip(listed(polynomial.degree), polynomial.coefficients, strict=True):
        for place, variable in enumerate(monomial):
            found[variable][monomial[:place] + monomial[place + 1 :]] += coefficient
    return found


def dot(firsts, seconds, degree):
    total = Counter()
    for first, second in zip(firsts, seconds, strict=True):
        for a, x in first.items():
            for b, y in second.items():
                total[tuple(sorted(a + b))] += x * y
    return np.array([total[monomial] for monomial in listed(degree)])


@pytest.mark.parametrize("degree", range(1, 6))
def test_the_set_is_all_monomials_up_to_the_level_in_packed_order(degree):
    every = combinations_with_replacement(range(len(WEIGHTS)), degree)
    wanted = sorted((m for m in every if WEIGHTS[list(m)].sum() <= LEVEL), key=lambda m: m[::-1])
    assert listed(degree) == wanted
    assert weight_counts(WEIGHTS, LEVEL, 5)[degree].sum() == len(wanted)


@pytest.mark.parametrize("degrees", [(3, 3), (2, 5), (4, 3), (2, 2)])
def test_products_of_gradients(degrees):
    first, second = (random_polynomial(k, seed) for seed, k in enumerate(degrees))
    found = ALGEBRA.sum_of_products([(-2.0, ALGEBRA.gradient(first), ALGEBRA.gradient(second))])
    assert error(found.coefficients, -2 * dot(derivatives(first), derivatives(second), sum(degrees) - 2)) < 1e-14


def test_a_projected_term_has_the_kept_entries_of_the_whole():
    rng = np.random.default_rng(0)
    P, Q, L = (rng.standard_normal(shape) for shape in ((7, 12), (7, 12), (12, 7)))
    basis, left = rng.standard_normal((12, len(WEIGHTS))), rng.standard_normal((12, 2))
    whole = np.einsum("te,ei,ej,ek->ijkt", left.T @ L, P @ basis, P @ basis, Q @ basis)
    sums = defaultdict(float)
    for index in np.ndindex(whole.shape[:3]):
        sums[tuple(sorted(index))] += whole[index]
    field = ALGEBRA.projected(FactoredMap.from_factors(L, [P, P, Q]), basis, left)
    assert error(field.entries.reshape(-1, 2), [sums[monomial] for monomial in listed(3)]) < 1e-13


@pytest.mark.parametrize("swing", [0.0, 5.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_kronecker_sum_holds_on_the_set(swing, sign):
    rng = np.random.default_rng(1)
    root, skew = rng.standard_normal((2, len(WEIGHTS), len(WEIGHTS)))
    A = sign * (-root @ root.T / 5 - np.eye(len(WEIGHTS)) + swing * (skew - skew.T))
    rhs = random_polynomial(4)
    w, is_solved = solve_sparse(A.T, rhs, SET, np.exp(-WEIGHTS / 4), 1e-11)
    flow = [{(j,): entry for j, entry in enumerate(row)} for row in A]
    assert is_solved and error(dot(derivatives(w), flow, 4), rhs.coefficients) < 1e-8


@pytest.mark.parametrize("count", [0, 1, 9, 70])
@pytest.mark.parametrize("shuffled", [False, True])
def test_values_and_derivatives(count, shuffled):
    rng = np.random.default_rng(2)
    core = ALGEBRA.core(random_polynomial(4))
    if shuffled:  # and with repeats
        rows = rng.integers(len(core.indices), size=200)
        core = SparseCore(core.indices[rows], core.coefficients[rows], core.size)
    Z, full = rng.standard_normal((count, core.size)), core.packed().to_dense()
    assert error(core.values(Z), Z[:, core.indices].prod(axis=2) @ core.coefficients) < 1e-13
    assert error(core.gradients(Z), 4 * np.einsum("ijkl,sj,sk,sl->si", full, Z, Z, Z, optimize=True)) < 1e-13
    z = rng.standard_normal(core.size)
    assert error(core.hessian(z), 12 * full @ z @ z) < 1e-13
    lower, table = core.derivative()
    assert error(table @ z[lower].prod(axis=1), 4 * full @ z @ z @ z) < 1e-13


def test_changes_of_variables():
    rng = np.random.default_rng(3)
    core, matrix, Z = ALGEBRA.core(random_polynomial(4)), rng.standard_normal((11, 3)), rng.standard_normal((5, 3))
    assert error(core.transformed(matrix).values(Z), core.values(Z @ matrix.T)) < 1e-13
    curve = PolynomialMap(3, {1: matrix.T, 2: rng.standard_normal((6, 11))})
    found = gradient_along(core, curve, range(3, 7))(Z)
    assert error(found, core.gradients(curve(Z))) < 1e-13


def test_variables_that_cannot_be_numbered_are_refused():
    with pytest.raises(TooLargeError, match="65536 variables are more than we can number"):
        Monomials(np.zeros(2**16, int), 0, 1)
