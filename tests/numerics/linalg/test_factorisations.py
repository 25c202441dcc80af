"""Shifted solves, their shared cache, and the Gramians that are built on them."""

import multiprocessing
import pickle
import subprocess
import sys
import types
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import convection, error, second_difference, string

import lowrank_hinf as lh
from lowrank_hinf.numerics.linalg import ldlt, tall
from lowrank_hinf.numerics.linalg.factorization import Family
from lowrank_hinf.numerics.linalg.gramians import Gramians
from lowrank_hinf.numerics.linalg.ldlt import Ldlt
from lowrank_hinf.numerics.linalg.pencil import Pencil
from lowrank_hinf.numerics.linalg.shifts import Shifts
from lowrank_hinf.numerics.linalg.sparse_lu import SparseLU
from lowrank_hinf.numerics.runtime.checks import dense

CUBE = lh.models.reaction_diffusion_3d(14).system


def family(A):
    return Family(sp.csr_array(A), sp.eye_array(A.shape[0], format="csr"))


@pytest.mark.parametrize("shift", [0.3, 0.3 + 1j])
@pytest.mark.parametrize(
    "A", [CUBE.A, convection(40).system.A, string(600).system.A, sp.random(400, 400, 0.005, "csr", float, 0)]
)
def test_sparse_solves_with_many_columns(A, shift):
    rhs = np.random.default_rng(0).standard_normal((A.shape[0], 40))
    lu, matrix = family(A).factor(shift), A - shift * sp.eye_array(A.shape[0])
    assert error(matrix @ lu.solve(rhs), rhs) < 1e-9
    assert error(matrix.T @ lu.solve(1j * rhs[:, ::3], transpose=True), 1j * rhs[:, ::3]) < 1e-9
    assert error(matrix @ lu.solve(rhs[:, 0]), rhs[:, 0]) < 1e-9


def test_nested_dissection_is_used_on_solid_meshes_and_is_optional(monkeypatch):
    assert family(lh.models.allen_cahn_2d(50).system.A).pattern.dissection is None
    A = CUBE.A + sp.triu(CUBE.A, 1) / 10
    dissected = family(A).factor(2.0)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    plain, rhs = family(A).factor(2.0), np.ones((CUBE.n, 1))
    assert dissected.nbytes < 0.9 * plain.nbytes and error(dissected.solve(rhs), plain.solve(rhs)) < 1e-12


@pytest.mark.slow
def test_a_matrix_that_is_sparse_in_name_only_is_treated_as_dense(monkeypatch):
    monkeypatch.setattr("lowrank_hinf.numerics.linalg.sparse_lu.splu", None)
    heat = lh.models.heat(256).system
    A = np.linalg.solve(heat.E.toarray(), heat.A.toarray())
    systems = [lh.PolynomialSystem(form(A), heat.B, heat.C, heat.F) for form in (np.array, sp.csr_array)]
    first, second = (lh.future_energy(system, 4, 0.5, backend=lh.Tucker(1e-3))(np.ones(255)) for system in systems)
    assert first == pytest.approx(second, rel=1e-6) and lh.plan(systems[1], 4).nbytes == lh.plan(systems[0], 4).nbytes


@pytest.mark.slow
def test_a_solve_factorises_few_real_shifts_and_none_twice(monkeypatch):
    system, counts, factor = lh.models.allen_cahn_2d(40).system, Counter(), Family.factor

    def counted(self, shift):
        counts[shift] += self.A.shape[0] == system.n
        return factor(self, shift)

    monkeypatch.setattr(Family, "factor", counted)
    lh.future_energy(system, 4, 1.0, backend="tucker")
    assert max(counts.values()) == 1 and counts.total() < 16


def test_the_cache_keeps_within_its_share_of_the_memory(monkeypatch):
    shifts, limit = Shifts(CUBE.A, None), 6e7
    monkeypatch.setattr("lowrank_hinf.numerics.linalg.shifts.available", lambda: limit - shifts.nbytes)
    for shift in range(2, 24):
        shifts.factor(float(shift))
        assert shifts.nbytes <= limit / 3
    assert 23.0 in shifts and 22.0 in shifts and 2.0 not in shifts


@pytest.mark.slow
def test_where_the_factors_do_not_all_fit_fewer_shifts_are_used_and_none_over_and_over(monkeypatch):
    model, counts, factor = lh.models.allen_cahn_2d(40), Counter(), Family.factor
    each = Family(model.system.A, model.system.E).factor(2.0).nbytes

    def counted(self, shift):
        counts[shift] += self.A.shape[0] == model.system.n
        return factor(self, shift)

    monkeypatch.setattr(Family, "factor", counted)
    for memory in ("_room", "_budget"):
        monkeypatch.setattr(Shifts, memory, lambda self: 5.5 * each)
    energy = lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(states=model.x0))
    assert max(counts.values()) <= 2 and counts.total() < 16, counts
    assert max(energy.check(model.x0).values()) < 1e-4


def test_symmetric_matrices_get_half_the_entries_and_one_analysis():
    pytest.importorskip("rslab")
    symmetric, other = family(CUBE.A), family(CUBE.A + sp.triu(CUBE.A, 1) * 1e-9)
    analysis, factors = symmetric.analysis, [symmetric.factor(shift) for shift in (2.0, 3 + 1j)]
    assert all(isinstance(lu, Ldlt) for lu in factors) and symmetric.analysis is analysis
    assert isinstance(lu := other.factor(2.0), SparseLU) and factors[0].nbytes < 0.7 * lu.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [0.0, 1e-13, 1e-7, 3.0])
def test_an_unstable_or_failed_ldlt_falls_back(diagonal):
    rng = np.random.default_rng(0)
    half = sp.random(1500, 1500, 0.002, "csr", float, 1) + sp.eye_array(1500, format="csr")[rng.permutation(1500)]
    A, b = sp.block_array([[None, half], [half.T, None]]) + diagonal * sp.eye_array(3000), rng.standard_normal(3000)
    x = family(A).factor(0.0).solve(b)
    assert np.abs(A @ x - b).max() < 1e-11 * np.abs(x).max()


def test_a_singular_symmetric_matrix_is_an_error():
    with pytest.raises(lh.SolveError, match="singular"):
        family(sp.block_diag([CUBE.A, [[0.0]]])).factor(0.0)


def solved_on_the_cube():
    return family(CUBE.A).factor(2.0).solve(np.ones(CUBE.n))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.usefixtures("threads")
def test_a_forked_child_factorises_after_its_parent_has():
    expected = solved_on_the_cube()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert error(pool.apply_async(solved_on_the_cube).get(60), expected) < 1e-12


def test_a_refused_allocation_empties_the_cache_and_then_names_a_way_out(monkeypatch):
    shifts, factor = Shifts(CUBE.A, None), Family.factor
    shifts.factor(2.0)

    def refusing(self, shift):
        if shifts.nbytes or shift == 4:
            raise MemoryError
        return factor(self, shift)

    monkeypatch.setattr(Family, "factor", refusing)
    assert shifts.factor(3.0) and 2.0 not in shifts
    with pytest.raises(lh.TooLargeError, match="factors .* coarser model"):
        shifts.factor(4.0)


def test_a_solver_pickles_after_a_sparse_solve():
    solver = lh.KroneckerSumSolver(convection(20).system.A)
    x = solver.solve(np.ones(400))
    assert np.array_equal(pickle.loads(pickle.dumps(solver)).solve(np.ones(400)), x)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    "system", [lh.models.heat(128).system, convection(15).system, string(100, (0.02, 1e-5)).system]
)
def test_gramians_by_adi_and_by_the_schur_form(system, adjoint):
    A, E = dense(system.A), np.eye(system.n) if system.E is None else dense(system.E)
    A, E, R = (A.T, E.T, system.C.T) if adjoint else (A, E, system.B)
    source = np.linalg.solve(E, R)
    true = scipy.linalg.solve_continuous_lyapunov(np.linalg.solve(E, A), -source @ source.T)
    Z = Gramians(Pencil.of(system.A, system.E)).factor(R, 1e-5, adjoint=adjoint)
    assert error(Z @ Z.T, true) < 1e-7


@pytest.mark.usefixtures("threads")
def test_tall_products_in_threads():
    rng = np.random.default_rng(0)
    X, Y, M = rng.standard_normal((30_001, 20)), rng.standard_normal((30_001, 7)), rng.standard_normal((27, 9))
    both, A = np.hstack([X, Y]), sp.diags_array([1.0, 2, 3, 4, 5], offsets=[-9, -1, 0, 1, 9], shape=(30_001,) * 2)
    assert error(tall.inner([X, Y]), both.T @ both) < 1e-13 and error(tall.times([X, Y], M), both @ M) < 1e-13
    assert error(tall.applied(A.tocsr(), X), A @ X) < 1e-13 and np.array_equal(tall.stacked([X, Y]), both)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and a kernel that tells of it")
@pytest.mark.usefixtures("threads")
def test_a_forked_child_of_a_parent_that_used_rslab_itself():
    pytest.importorskip("rslab")
    script = """
import os, signal, rslab, scipy.sparse as sp
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
A = sp.csc_array(sp.kronsum(line, line))
rslab.ldlt(A)
if not os.fork():
    signal.alarm(100)
    from lowrank_hinf.numerics.linalg.factorization import factorize
    os._exit(type(factorize(sp.csr_array(A))).__name__ != "SparseLU")
raise SystemExit(bool(os.wait()[1]))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("skew", [1.0, 2.0])
def test_one_dense_row_and_column_leave_the_factors_sparse(skew):
    n = 20_000
    edge = sp.csr_array(np.ones((1, n - 1)))
    A = sp.block_array(
        [[[[-1e5]], edge], [skew * edge.T, second_difference(n - 1) / n**2 - sp.eye_array(n - 1)]], format="csr"
    )
    arrow, b = family(A), np.ones(n)
    assert not arrow.pattern.solid and arrow.pattern.factor_entries < 10 * n
    assert (lu := arrow.factor(0.0)).nbytes < 400 * n and error(A @ lu.solve(b), b) < 1e-9


def test_a_tied_chain_of_masses_does_not_fill_in():
    """At a small shift the diagonal of its first-order form is too small for pivots."""
    n = 400
    T = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    A = sp.block_array([[None, sp.eye_array(n)], [-2 * T, -5 * T]], format="csr")
    E = sp.block_diag([sp.eye_array(n), 100 * sp.eye_array(n)], "csr")
    J = sp.csr_array(([1.0, -1.0], ([0, 0], [0, n - 1])), (1, 2 * n))
    for shift in (1e-4, 1e-3, 4e-3, 0.02, 0.07 + 0.14j, 1.0):
        lu = Family(A, sp.csr_array(E), J).factor(shift)
        x = lu.solve(np.arange(2.0 * n))
        assert ((A - shift * E) @ x)[1 : n - 1] == pytest.approx(np.arange(1, n - 1)) and lu.nbytes < 2000 * n


def test_another_version_of_rslab_is_left_alone(monkeypatch):
    monkeypatch.setitem(sys.modules, "rslab", types.SimpleNamespace(__version__="2.0.0"))
    monkeypatch.setattr("lowrank_hinf.numerics.linalg.ldlt._rslab", ldlt._rslab.__wrapped__)
    monkeypatch.setattr("lowrank_hinf.numerics.linalg.ldlt.is_forked", lambda: False)
    A = lh.models.allen_cahn_2d(24).system.A
    x = Family(A, sp.eye_array(A.shape[0], format="csr")).factor(50.0).solve(np.ones(A.shape[0]))
    assert A @ x - 50 * x == pytest.approx(1)
