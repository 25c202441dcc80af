"""The low-rank Riccati solver against the dense one, and the feasibility limit."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from support import ENERGY, SHARED, error, needs_shared, random_matrices, string

import lowrank_hinf as lh
from lowrank_hinf.numerics.linalg.factorization import Family
from lowrank_hinf.numerics.linalg.mass import MassMatrix
from lowrank_hinf.numerics.linalg.pencil import Pencil
from lowrank_hinf.numerics.linalg.riccati import solve_riccati
from lowrank_hinf.numerics.linalg.riccati_sparse import solve_sparse_riccati
from lowrank_hinf.numerics.runtime.checks import dense
from lowrank_hinf.solver.hjb.equation import Equation
from lowrank_hinf.solver.hjb.solve_quadratic import solve_quadratic


def low_rank(system, a, tol=1e-13):
    return solve_sparse_riccati(Pencil.of(sp.csr_array(system.A), system.E), dense(system.B), dense(system.C), a, tol)


def against_dense(system, a):
    Z, true = low_rank(system, a), solve_riccati(system.A, MassMatrix(system.E), system.B, system.C, a, None).Z
    return error(Z @ Z.T, true @ true.T)


def with_block(block, reached=1.0, seen=0.0):
    """The heat model beside a few more modes."""
    heat, size = lh.models.heat(128).system, len(block)
    A, E = sp.block_diag([heat.A, block]), sp.block_diag([heat.E, np.eye(size)])
    B = np.vstack([heat.B, reached * np.random.default_rng(0).standard_normal((size, 4))])
    return lh.PolynomialSystem(A, B, np.hstack([heat.C, np.full((4, size), seen)]), E=E)


@pytest.mark.parametrize("width", [1, 3, 40])
@pytest.mark.parametrize("shift", [0.3, 0.3 + 1j])
def test_shifted_solves(width, shift):
    rng = np.random.default_rng(width)
    order = rng.permutation(90)
    A = sp.csr_array(np.triu(np.tril(rng.standard_normal((90, 90)), width), -width)[order][:, order])
    lu, rhs = Family(A, sp.eye_array(90, format="csr")).factor(shift), rng.standard_normal((90, 3)) + 1j
    matrix = A.toarray() - shift * np.eye(90)
    assert error(matrix @ lu.solve(rhs), rhs) < 1e-9
    assert error(matrix.T @ lu.solve(rhs.real, transpose=True), rhs.real) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "a"),
    [
        ("heat", -0.5),
        ("heat", 0.0),
        ("heat", 1e-3),
        ("allen_cahn_2d", -1.0),
        ("duffing_chain", -1.0),
        ("duffing_chain", 1.0),
        ("kuramoto_sivashinsky", -1.0),
    ],
)
def test_models(model, a):
    assert against_dense(getattr(lh.models, model)(15 if model == "allen_cahn_2d" else 100).system, a) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seen", [0.0, 1.0])
@pytest.mark.parametrize("block", [[[1.0]], [[0.2, 3], [-3, 0.2]], np.diag([1e-3, 2, 2, 900]), [[1.0, 1], [0, 1]]])
def test_unstable_modes_seen_or_not(block, seen):
    assert against_dense(with_block(np.array(block), seen=seen), -1.0) < 1e-7


@pytest.mark.parametrize(
    ("system", "a", "match"),
    [
        (with_block([[1.0]], reached=0.0), -1.0, "not stabilisable"),
        (with_block([[1.0]], reached=0.0, seen=1.0), -1.0, "not stabilisable"),
        (with_block([[0.0]]), -1.0, "imaginary axis"),
        (with_block([[1.0]]), 0.0, "not stable"),
        (with_block([[-1.0]]), 10.0, "too large"),
    ],
)
def test_failures_name_their_cause(system, a, match):
    with pytest.raises(lh.InfeasibleError, match=match):
        low_rank(system, a)


@pytest.mark.slow
def test_a_stall_is_an_error_or_falls_back_to_dense():
    equation = Equation(string(100, (1e-3, 0)).system, "future", 0.5)
    found, true = solve_quadratic(equation, 1e-8), solve_quadratic(equation)
    assert found.open_loop is None and np.allclose(found.gain, true.gain, 1e-7, 1e-9)
    chain = sp.diags_array([-1.0, -1e-4, 1.0], offsets=[-1, 0, 1], shape=(6000, 6000))  # waves of every length
    with pytest.raises(lh.SolveError, match="600 steps.*dense solver takes over only"):
        lh.future_energy(lh.PolynomialSystem(chain, np.eye(6000, 1), np.eye(1, 6000)), 2, 0.5, backend="tucker")


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", ["building", "heat-cont", "Rail371"])
def test_public_models(name):
    path = SHARED / f"models/{name}.mat"
    system = lh.load_system(path)
    assert against_dense(system, -1.0) < 1e-7
    if name != "Rail371":
        dual = lh.PolynomialSystem(system.A.T, system.C.T, system.B.T)
        stored = scipy.io.loadmat(path)["hsv"].ravel()
        found = scipy.linalg.svdvals(low_rank(system, 0.0).T @ low_rank(dual, 0.0))
        assert found[:8] == pytest.approx(stored[:8], rel=1e-5)


@pytest.mark.parametrize("kind", ["future", "past"])
def test_smallest_gamma_is_the_limit(kind):
    assert lh.smallest_gamma(lh.PolynomialSystem(-1, 1, 1), kind) == pytest.approx(np.sqrt(0.5), rel=1e-12)
    assert lh.smallest_gamma(lh.PolynomialSystem(1, 1, 1), kind) == 1
    resonant = lh.PolynomialSystem([[0, 1], [-4, -0.4]], [0, 1], [1, 0])
    for system in (resonant, lh.PolynomialSystem(*random_matrices(0, 4))):
        gamma = lh.smallest_gamma(system, kind=kind)
        assert ENERGY[kind](system, 2, gamma=gamma * (1 + 1e-5)).report.converged
        with pytest.raises(lh.InfeasibleError):
            ENERGY[kind](system, 2, gamma=gamma * (1 - 1e-5))


@pytest.mark.slow
def test_smallest_gamma_of_a_sparse_model():
    system = lh.models.duffing_chain(100).system
    true = lh.smallest_gamma(lh.PolynomialSystem(system.A.toarray(), system.B, system.C))
    assert lh.smallest_gamma(system) == pytest.approx(true, rel=1e-8)
    with pytest.raises(lh.InfeasibleError, match="no gamma"):
        lh.smallest_gamma(with_block([[1.0]], reached=0.0))
