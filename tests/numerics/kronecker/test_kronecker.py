"""`solve_kronecker_sum` against explicit Kronecker matrices and residuals."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import tensorly
import tensorly.random
from hypothesis import given
from hypothesis import strategies as st
from support import error, kronecker_sum, random_matrices, symmetrise

import lowrank_hinf as lh
from lowrank_hinf.numerics.kronecker import small
from lowrank_hinf.numerics.kronecker.packed import solve_packed
from lowrank_hinf.numerics.tensors.indexing import sorted_indices
from lowrank_hinf.numerics.tensors.packed import PackedCore

Tucker, Train = tensorly.tucker_tensor.TuckerTensor, tensorly.tt_tensor.TTTensor


def applied(A, x):
    return sum(np.moveaxis(np.tensordot(A, x, (1, j)), 0, j) for j in range(x.ndim))


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 4), st.booleans(), st.booleans(), st.booleans())
def test_full_right_sides(seed, n, k, is_complex, flat, with_mass):
    rng = np.random.default_rng(seed)
    A, E = rng.standard_normal((n, n)), np.eye(n) + 0.1 * rng.standard_normal((n, n)) if with_mass else None
    b = rng.standard_normal((n,) * k) + (1j * rng.standard_normal((n,) * k) if is_complex else 0)
    b = b.ravel() if flat else b
    kept, x = b.copy(), lh.solve_kronecker_sum(A, b, degree=k, E=E)
    assert x.shape == b.shape and x.dtype == b.dtype and np.array_equal(b, kept)
    assert error(kronecker_sum(A, k, E) @ x.ravel(), b.ravel()) < 1e-9


@pytest.mark.parametrize(("n", "k"), [(130, 2), (40, 3), (12, 4)])
def test_blocked_and_symmetric(n, k):
    A, b = random_matrices(0, n, degrees=())[0], np.random.default_rng(0).standard_normal((n,) * k)
    solver = lh.KroneckerSumSolver(A)
    assert error(applied(A, solver.solve(b)), b) < 1e-11
    x = solver.solve(lh.SymmetricTensor.from_dense(b))
    assert isinstance(x, lh.SymmetricTensor) and error(applied(A, x.to_dense()), symmetrise(b)) < 1e-11


def test_a_complex_right_side_with_a_real_schur_form():
    x = lh.solve_kronecker_sum([[-1, 2], [-2, -1]], np.diag([1, 2]).astype(complex), degree=2)
    assert x == pytest.approx(np.array([[-0.7, -0.1], [-0.1, -0.8]]))


@pytest.mark.parametrize("k", [2, 4])
def test_singular(k):
    for b in (np.ones(2**k), lh.SymmetricTensor.from_dense(np.ones((2,) * k))):
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            lh.solve_kronecker_sum(np.diag([1, -1]), b, degree=k)
    with pytest.warns(lh.AccuracyWarning, match="nearly singular"):
        lh.solve_kronecker_sum(np.diag([1, -1 + 1e-12]), np.ones(2**k), degree=k)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n", [6, 90])
@pytest.mark.parametrize(
    ("form", "rank", "kind"), [("cp", 2, Tucker), ("tucker", [2, 1, 2], Tucker), ("tt", [1, 2, 2, 1], Train)]
)
def test_tensorly_right_sides(sign, n, form, rank, kind):
    A, E = sign * sp.diags([1.0, -3.0, 1.8], [-1, 0, 1], (n, n)), sp.diags([0.1, 1, 0.1], [-1, 0, 1], (n, n))
    b = getattr(tensorly.random, f"random_{form}")((n,) * 3, rank, random_state=0)
    x = lh.solve_kronecker_sum(A, b, E=E)
    assert isinstance(x, kind)
    assert error(x.to_tensor(), lh.solve_kronecker_sum(A, b.to_tensor(), E=E)) < 1e-8


def test_large_sparse_at_high_degree():
    n, k = 5000, 7
    rates, f = np.linspace(1, 20, n), np.random.default_rng(0).uniform(1, 2, n)
    x = lh.solve_kronecker_sum(sp.diags(-rates), tensorly.cp_tensor.CPTensor((np.ones(1), [f[:, None]] * k)), tol=1e-6)
    assert isinstance(x, Train)
    for index in np.random.default_rng(1).integers(n, size=(5, k)):
        entry = np.linalg.multi_dot([core[:, i] for core, i in zip(x.factors, index, strict=True)]).item()
        assert entry == pytest.approx(-f[index].prod() / rates[index].sum(), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("backend", [lh.Tucker, lh.TensorTrain])
def test_compressed_coefficients_as_right_sides(backend):
    system = lh.models.burgers(100).system
    b = lh.future_energy(system, 3, 0.5, backend=backend(rank=4)).coefficient(3)
    x = lh.solve_kronecker_sum(system.A, b, E=system.E)
    assert error(x.to_dense(), lh.solve_kronecker_sum(system.A, b.to_dense(), E=system.E)) < 1e-7


def test_linear_operator():
    A, b = random_matrices(0, 4)[0], np.arange(64.0)
    operator, matrix = lh.KroneckerSumSolver(A).as_linear_operator(3), kronecker_sum(A, 3)
    assert error(operator @ matrix, np.eye(64)) < 1e-12
    assert error(matrix.T @ (operator.T @ b), b) < 1e-12


@pytest.mark.parametrize(
    ("b", "degree", "match"),
    [
        (np.ones(8), None, "needs degree"),
        (np.ones(7), 3, "8 entries"),
        (np.ones((2, 2)), 3, "must have shape"),
        ([np.nan] * 4, 2, "NaN"),
    ],
)
def test_bad_right_sides(b, degree, match):
    with pytest.raises(lh.InputError, match=match):
        lh.solve_kronecker_sum(-np.eye(2), b, degree)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "degree"), [(280, 3), (70, 4)])
@pytest.mark.usefixtures("threads")
def test_panels_within_slabs_leave_no_residual(n, degree):
    rng = np.random.default_rng(0)
    T = scipy.linalg.schur(rng.standard_normal((n, n)) / np.sqrt(n) - 2 * np.eye(n))[0]
    b, X = PackedCore(rng.standard_normal(math.comb(n + degree - 1, degree)), n, degree), rng.standard_normal((4, n))
    true = b.values(X)
    assert error((solve_packed(T.T, b).gradients(X) * (X @ T.T)).sum(axis=1), true) < 1e-10


@pytest.mark.parametrize(("n", "degree"), [(1, 7), (2, 12), (3, 9), (4, 8), (6, 6), (9, 4), (30, 2)])
def test_the_two_packed_solvers_agree_entry_by_entry_on_a_graded_matrix(n, degree):
    rng, scales = np.random.default_rng(n), 2.0 ** (3 * np.arange(n) % 10)
    M = scipy.linalg.schur(rng.standard_normal((n, n)) / np.sqrt(n) - 2 * np.eye(n))[0].T * scales[:, None] / scales
    weights = scales[sorted_indices(n, degree)].prod(axis=1)
    b = weights * rng.standard_normal(len(weights))
    assert len(b) <= small.MOST_ENTRIES
    by_lapack = solve_packed(M, PackedCore(b.copy(), n, degree)).data
    assert error(by_lapack / weights, solve_packed(M, PackedCore(b, n, degree), 0).data / weights) < 1e-12
