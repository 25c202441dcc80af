"""A system's own solver and multigrid, against direct solves; and what a bad solver gets."""

import pickle
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from rescaling import Units
from scipy.sparse.linalg import spilu, splu
from support import convection, error

import lowrank_hinf as lh
from lowrank_hinf.numerics.linalg import factorization, mass, multigrid
from lowrank_hinf.numerics.linalg.pencil import Pencil
from lowrank_hinf.plants.systems.system import dynamics_of

needs_pyamg = pytest.mark.skipif(not multigrid.is_installed(), reason="pyamg is not installed")


def matrix(system, shift):
    return sp.csc_array(system.A - shift * (sp.eye_array(system.n) if system.E is None else system.E))


def by_lu(system, of=matrix, spoil=lambda X: X, factorise=splu):
    """It notes its shifts and its columns."""

    def solver(shift):
        solver.shifts.append(shift)
        own = of(system, shift)
        extra = 0 if system.J is None else system.J.shape[0]
        lu = factorise(sp.block_array([[own, system.J.T], [system.J, None]], format="csc") if extra else own)

        def solve(R, transpose):
            solver.columns += R.shape[1]
            X = lu.solve(np.pad(R, ((0, extra), (0, 0))), "T" if transpose else "N")[: system.n]
            R[:] = np.nan  # a solver may use its right side as working space
            return spoil(X)

        return solve

    solver.shifts = []
    solver.columns = 0
    return solver


def real_only(solver):
    def declining(shift):
        if np.iscomplexobj(shift):
            raise NotImplementedError
        return solver(shift)

    return declining


def noisy(X):
    return X * (1 + 1e-2 * np.random.default_rng(0).standard_normal(X.shape))


@pytest.fixture
def no_factors(monkeypatch):
    """Of a matrix with 1,000 rows or more, but for the fit of a small model's units."""
    monkeypatch.setattr("lowrank_hinf.plants.systems.equilibration.factorize", lambda M, solver: splu(sp.csc_array(M)))
    factorised = factorization.Family._factorised

    def small_only(family, *arguments):
        assert family.A.shape[0] < 1000
        return factorised(family, *arguments)

    return lambda: monkeypatch.setattr(factorization.Family, "_factorised", small_only)


@pytest.fixture(scope="module")
def flow():
    model = convection(32)
    return model, lh.exact_terms(model.system, model.x0, 3, 1.0)


SOLVERS = {
    "exact": by_lu,
    "noisy": lambda system: by_lu(system, spoil=noisy),
    "single precision": lambda system: by_lu(system, spoil=lambda X: X.astype("c8" if X.dtype.kind == "c" else "f4")),
    "incomplete": lambda system: by_lu(system, factorise=lambda M: spilu(M, drop_tol=3e-2)),
    "real shifts only": lambda system: real_only(by_lu(system)),
    "multigrid": lambda system: "multigrid",
}
KINDS = [pytest.param(kind, marks=[needs_pyamg] * (kind == "multigrid")) for kind in SOLVERS]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shift", [0.0, 3.0, 2 + 9j])
def test_a_solve_is_exact_whatever_the_solver(kind, shift, flow, no_factors):
    system = flow[0].system
    no_factors()
    pencil = dynamics_of(system.with_solver(SOLVERS[kind](system))).pencil()
    R = np.random.default_rng(0).standard_normal((system.n, 11)) * (np.arange(11) > 0)
    lu = splu(matrix(system, shift + 0j))
    assert error(pencil.solver(shift)(R), lu.solve(R + 0j)) < 1e-11
    assert error(pencil.T.solver(shift)(R[:, 1] * (1 + 2j)), lu.solve(R[:, 1] * (1 + 2j), "T")) < 1e-11


@pytest.mark.parametrize("kind", KINDS)
def test_an_energy_is_right_and_factorises_nothing(kind, flow, no_factors):
    model, true = flow
    no_factors()
    system = model.system.with_solver(SOLVERS[kind](model.system))
    energy = lh.future_energy(system, 3, 1.0, backend=lh.Tucker(1e-4, model.x0))
    assert energy.terms(model.x0) == pytest.approx(true, rel=1e-4)


def test_the_solver_sees_the_units_of_the_user():
    model = lh.models.burgers(1024)
    rng = np.random.default_rng(0)
    units = Units(10.0 ** rng.integers(-6, 6, 1023), 10.0 ** rng.integers(-6, 6, 1023), 60.0, 1.0, 1.0)
    system = units.system(model.system)
    assert not dynamics_of(system).scaling.is_trivial
    solver = by_lu(system)
    x = model.x0 / units.states
    for solve, at in ((lh.future_energy, x), (lh.dual_past_energy, model.x0 * units.states)):
        found, true = (solve(s, 3, 0.5, backend=lh.Tucker(1e-4, at)) for s in (system.with_solver(solver), system))
        assert found.terms(at) == pytest.approx(true.terms(at), rel=2e-4)
    assert solver.columns


def test_a_solver_under_a_constraint(flow, no_factors):
    model = flow[0]
    J = sp.csr_array(np.abs(model.nodes - 0.5).max(axis=1)[None] < 0.06, dtype=float)
    system = lh.PolynomialSystem(model.system.A, model.system.B, model.system.C, model.system.F, J=J)
    true = lh.exact_terms(system, model.x0, 3, 1.0)
    no_factors()
    energy = lh.future_energy(system.with_solver(by_lu(system, spoil=noisy)), 3, 1.0, backend=lh.Tucker(1e-4, model.x0))
    assert energy.terms(model.x0) == pytest.approx(true, rel=1e-4)


def test_a_symmetric_model_takes_few_shifts_and_solves():
    model = lh.models.reaction_diffusion_3d(11)
    solver = by_lu(model.system)
    lh.future_energy(model.system.with_solver(solver), 4, 1.0, backend=lh.Tucker(1e-4, model.x0))
    assert len(solver.shifts) <= 3
    assert solver.columns < 300


CALLS = {
    "degree 2": lambda s, x: lh.future_energy(s, 2, 1.0, backend=lh.Tucker(states=x))(x),
    "exact_terms": lambda s, x: lh.exact_terms(s, x, 3, 1.0, tol=1e-5)[3],
    "simulate": lambda s, x: lh.simulate(s, x, (0, 0.3), rtol=1e-5).cost,
    "equilibrium": lambda s, x: lh.equilibrium(s, u=[0.3]).sum(),
    "poles": lambda s, x: lh.poles(s, 1)[0][0],
    "hinf_controller": lambda s, x: lh.hinf_controller(s).gamma,
}


@pytest.mark.parametrize("call", CALLS)
def test_every_call_uses_it(call, no_factors):
    model = convection(32, peclet=5)
    true = CALLS[call](model.system, model.x0)
    no_factors()
    solver = by_lu(model.system)
    assert CALLS[call](model.system.with_solver(solver), model.x0) == pytest.approx(true, rel=1e-4)
    assert solver.columns


def fails(shift):
    raise KeyError("no such level")


BAD = {
    "sign": (lambda s: by_lu(s, lambda s, shift: -matrix(s, shift)), "another matrix, about -1 A"),
    "shift": (lambda s: by_lu(s, lambda s, shift: matrix(s, 3 * shift + 1)), "another matrix"),
    "other model": (lambda s: by_lu(s, lambda s, shift: matrix(s, shift)[::-1]), "another matrix"),
    "identity": (lambda s: lambda shift: lambda R, transpose: R, "another matrix"),
    "transpose": (lambda s: lambda shift: lambda R, transpose: splu(matrix(s, shift)).solve(R), "ignores transpose"),
    "NaN": (lambda s: by_lu(s, spoil=lambda X: X * np.nan), "NaN"),
    "shape": (lambda s: by_lu(s, spoil=np.transpose), "shape"),
    "nothing": (lambda s: by_lu(s, spoil=lambda X: None), "shape"),
    "no function": (lambda s: lambda shift: splu(matrix(s, shift)), "returned a SuperLU"),
    "failure": (lambda s: fails, "KeyError"),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_bad_solver_is_named(kind, flow):
    model = flow[0]
    build, words = BAD[kind]
    with pytest.raises(lh.InputError, match=f"solver.*{words}"):
        lh.future_energy(model.system.with_solver(build(model.system)), 3, 1.0)


def test_one_that_leaves_out_the_mass_matrix_is_named():
    system = lh.models.allen_cahn_2d(32).system
    solver = by_lu(system, lambda s, shift: sp.csc_array(s.A - shift * sp.eye_array(s.n)))
    with pytest.raises(lh.InputError, match=r"another matrix, about 1 A \+ -[\d.]+ I"):
        lh.future_energy(system.with_solver(solver), 4, 1.0)


def test_an_unknown_name_lists_the_others():
    with pytest.raises(lh.InputError, match='"auto", "direct", "multigrid"'):
        lh.models.heat().system.with_solver("amg")


def helmholtz(m=48):
    """Far too indefinite for multigrid."""
    A = lh.models.allen_cahn_2d(m).system.A
    return sp.csr_array(A + 0.3 * sp.eye_array(A.shape[0]))


@needs_pyamg
@pytest.mark.parametrize("A", [helmholtz(), lh.models.duffing_chain(300).system.A], ids=["indefinite", "waves"])
def test_where_multigrid_fails_the_matrix_is_factorised_if_that_fits(A, monkeypatch):
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    assert error(A @ Pencil.of(A, solver="multigrid").solver(0.0)(b), b) < 1e-9
    monkeypatch.setattr(factorization, "_COUNTED_FROM", 0)
    monkeypatch.setattr(factorization, "available", lambda: 1000)
    with pytest.raises(lh.TooLargeError, match="multigrid does not .* do not fit"):
        Pencil.of(A, solver="multigrid").solver(0.0)(b)


@needs_pyamg
def test_multigrid_leaves_the_global_generator_alone_and_repeats_itself():
    system = lh.models.reaction_diffusion_3d(12).system
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]
    first, second = (Pencil.of(system.A, solver="multigrid").solver(3.0, 1e-3)(system.B) for _ in range(2))
    assert (first == second).all()
    assert (np.random.get_state()[1] == before[0]).all() and np.random.get_state()[2] == before[1]


@pytest.fixture
def short_of_memory(monkeypatch):
    """For the factors of a cube with 28 cells a side."""
    monkeypatch.setattr(factorization, "available", lambda: 2e7)
    return lh.models.reaction_diffusion_3d(28).system


@needs_pyamg
def test_the_plan_tells_the_choice(short_of_memory):
    assert "by factorisation" in lh.plan(lh.models.reaction_diffusion_3d(12).system, 4).note
    assert "by multigrid" in lh.plan(short_of_memory, 4).note
    assert "by factorisation" in lh.plan(short_of_memory.with_solver("direct"), 4).note
    assert "own solver" in lh.plan(short_of_memory.with_solver(fails), 4).note
    with pytest.raises(lh.TooLargeError, match='do not fit.*with_solver."multigrid"'):
        lh.poles(short_of_memory.with_solver("direct"))


def test_without_pyamg_it_says_what_to_install(short_of_memory, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    assert "pip install pyamg" in lh.plan(short_of_memory, 4).note
    with pytest.raises(lh.TooLargeError, match="pip install pyamg"):
        lh.future_energy(short_of_memory, 4, 1.0)
    with pytest.raises(ImportError, match="multigrid"):
        short_of_memory.with_solver("multigrid")


def test_a_name_is_kept_and_a_function_is_dropped(tmp_path):
    plain = lh.models.heat(8).system
    for solver, kept in (("direct", "direct"), (fails, "auto")):
        system = plain.with_solver(solver)
        lh.future_energy(system, 3, 0.5).save(tmp_path / "energy.h5")
        copies = [system.about(np.zeros(7)), lh.load_energy(tmp_path / "energy.h5").system]
        for name in ("system.mat", "system.npz"):
            lh.save_system(system, tmp_path / name)
            copies.append(lh.load_system(tmp_path / name))
        assert [dynamics_of(copy).mass.solver for copy in copies] == [kept] * 4
        assert pickle.loads(pickle.dumps(system))._solver == solver
    assert dynamics_of(plain).mass.solver == "auto"


def test_a_large_mass_matrix_is_not_factorised(no_factors, monkeypatch):
    monkeypatch.setattr(mass, "_LARGE", 500)
    no_factors()
    model = lh.models.allen_cahn_2d(40)
    system = model.system.with_solver(by_lu(model.system))
    energy = lh.future_energy(system, 4, 1.0, backend=lh.Tucker(1e-4, model.x0))
    assert energy.report.converged
    b = np.random.default_rng(0).standard_normal((system.n, 9))
    assert error(dynamics_of(system).mass.solve(system.E @ b), b) < 1e-13


def test_a_large_singular_mass_matrix_is_refused_by_the_first_solve(monkeypatch):
    monkeypatch.setattr(mass, "_LARGE", 500)
    plain = lh.models.allen_cahn_2d(40).system
    system = lh.PolynomialSystem(plain.A - 2 * plain.E, plain.B, plain.C, plain.F, E=plain.E - plain.A)
    with pytest.raises(lh.InputError, match="E is singular"):
        lh.future_energy(system, 4, 1.0)
