"""The Kronecker sum of A + U Vᵀ, against that of the matrix itself."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import error, second_difference
from tensorly.cp_tensor import CPTensor

import lowrank_hinf as lh


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_full_right_side_and_a_singular_open_loop(degree):
    rng = np.random.default_rng(0)
    A = sp.eye_array(4, k=1)
    E = np.eye(4) + 0.1 * rng.standard_normal((4, 4))
    U, V = rng.standard_normal((2, 4, 2))
    factors = [[A + U @ V.T if i == j else E for j in range(degree)] for i in range(degree)]
    whole = sum(np.kron(np.kron(*(row + [1, 1])[:2]), (row + [1, 1])[2]) for row in factors)
    b = rng.standard_normal(4**degree)
    assert error(whole @ lh.solve_kronecker_sum(A, b, degree, E=E, update=(U, V)), b) < 1e-10
    operator = lh.KroneckerSumSolver(A, E, update=(U, V)).as_linear_operator(degree)
    assert error(whole.T @ operator.rmatvec(b), b) < 1e-10


@pytest.mark.parametrize("sign", [1, -1])
def test_a_low_rank_right_side_on_a_stabilised_rod(sign):
    n = 300
    A = second_difference(n) + 15 * sp.eye_array(n)
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    B, K = np.ones(n), -40 * mode / n
    x = lh.KroneckerSumSolver(sign * A, update=(sign * B, K)).solve(CPTensor((np.ones(1), [mode[:, None]] * 2)))
    true = scipy.linalg.solve_continuous_lyapunov(sign * (A + np.outer(B, K)), np.outer(mode, mode))
    assert error(x.to_tensor(), true) < 1e-7


@pytest.mark.parametrize(("update", "words"), [(np.ones(3), "a pair"), ((np.ones((3, 2)), np.ones((2, 3))), "K.T")])
def test_a_wrong_update(update, words):
    with pytest.raises(lh.InputError, match=words):
        lh.KroneckerSumSolver(-np.eye(3), update=update)
