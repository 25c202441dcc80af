"""A constrained system equals the ordinary one on the null space of J."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from numpy.polynomial.legendre import leggauss
from support import ROOT, SHARED, error, general_system, needs_shared, padded, second_difference, widened

import lowrank_hinf as lh
from lowrank_hinf.numerics.runtime.checks import dense

J = np.array([[1.0, -1, 0, 2, 0], [0, 1, 1, 0, -3]])
NULL = scipy.linalg.null_space(J)
Z = np.random.default_rng(0).standard_normal((4, 3))


def constrained(D=None):
    s = general_system(1, 5, 3)
    return lh.PolynomialSystem(s.A, s.B, s.C, s.F, s.E, s.G, s.H, D, J)


def on_null_space(system, N):
    """For terms that are dense or factored."""

    def restricted(term, left, factors):
        if isinstance(term, lh.FactoredTerm):
            return lh.FactoredTerm(left @ term.L, [P @ N for P in term.factors])
        tensor = np.tensordot(left, term.reshape(len(term), *[len(N)] * factors, -1), 1)
        for axis in range(1, factors + 1):
            tensor = np.moveaxis(np.tensordot(tensor, N, (axis, 0)), -1, axis)
        return tensor.reshape(len(left), -1)

    F, G = ({p: restricted(term, N.T, p) for p, term in terms.items()} for terms in (system.F, system.G))
    H = {p: restricted(term, np.eye(system.outputs), p) for p, term in system.H.items()}
    E = None if system.E is None else N.T @ system.E @ N
    return lh.PolynomialSystem(N.T @ system.A @ N, N.T @ system.B, system.C @ N, F, E, G, H, system.D)


def box_flow(m, growth=0.0):
    """Two velocities on the faces of an m × m grid of cells, without divergence: the pressure has a free constant."""
    cells, across = sp.eye_array(m), sp.eye_array(m, m - 1) - sp.eye_array(m, m - 1, k=-1)
    J = sp.hstack([sp.kron(across, cells), sp.kron(cells, across)])
    diffusion = [sp.kronsum(second_difference(a), second_difference(b)) / 50 for a, b in ((m, m - 1), (m - 1, m))]
    n = J.shape[1]
    drift, s = sp.eye_array(n, k=1) - sp.eye_array(n, k=-1), np.linspace(0, 1, n)
    A = sp.block_diag(diffusion) + drift + growth * sp.eye_array(n)
    E = sp.diags_array(1 + s) + 0.1 * sp.eye_array(n, k=1)
    B = np.exp(-200 * (s[:, None] - [0.2, 0.7]) ** 2) * np.cos(s * n * 2 * np.pi / m)[:, None]
    C = np.sin(np.outer([3, 7], s)) * (np.arange(n) % m) / n
    return lh.PolynomialSystem(A, B, C, {2: lh.FactoredTerm(drift, [sp.eye_array(n)] * 2)}, E, J=J)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dense", lh.Tucker(1e-8), lh.TensorTrain(1e-8)], ids=str)
@pytest.mark.parametrize("solve", [lh.future_energy, lh.past_energy, lh.dual_past_energy])
def test_energies(solve, backend):
    system = constrained(np.ones((2, 3)) / 4)
    found, true = solve(system, 4, 0.5, backend=backend), solve(on_null_space(system, NULL), 4, 0.5)
    X = Z @ NULL.T
    assert error(found(X), true(Z)) < 1e-8 and error(found.feedback(X), true.feedback(Z)) < 1e-7
    assert error(found.hjb_residual(X), true.hjb_residual(Z)) < 1e-7
    assert error(lh.exact_terms(system, X, 4, 0.5, found.kind)[4], true.terms(Z)[4]) < 1e-7


def test_a_state_off_the_constraint_stands_for_the_one_that_the_multiplier_takes_it_to():
    system = constrained()
    value = lh.regulator(system, 4, 1.0, N=np.ones((5, 3)) / 9, r={1: np.ones((9, 5)) / 99})
    x = 0.05 * NULL @ Z[0]
    off, law = x + np.linalg.solve(system.E, J.T @ [0.3, -0.2]), value.controller()
    for function in (value, value.gradient, value.feedback, value.hjb_residual, law, law.jacobian):
        assert error(function(off), function(x)) < 1e-6
    assert max(value.check(off).values()) < 1e-7
    run = lh.simulate(system, off, (0, 20), law, rtol=1e-6)
    assert error(run.states[0], x) < 1e-12 and np.abs(run.states @ J.T).max() < 1e-12
    assert run.cost == pytest.approx(value(x), rel=1e-3)


def test_balancing_reduction_reach_and_gamma():
    system, plain = constrained(), on_null_space(constrained(), NULL)
    found, true = (lh.balance(s, 4, 0.5) for s in (system, plain))
    assert found.modes == 3 and error(np.abs(found.sigma_squared), np.abs(true.sigma_squared)) < 1e-8
    assert np.abs(J @ found.state([0.1, 0.1, 0.1])).max() < 1e-12
    assert error(*(lh.reach_energy(s, 4, 0.5)([0.3, 0.1]) for s in (system, plain))) < 1e-8
    assert lh.smallest_gamma(system) == pytest.approx(lh.smallest_gamma(plain))
    assert max(lh.reduce(system, 3, lambda t: [0.1, t / 9, 0], (0, 0.5)).report.errors.values()) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "growth", "solve"), [(12, 1.5, lh.future_energy), (12, 0.0, lh.dual_past_energy), (16, 0.0, lh.future_energy)]
)
def test_a_sparse_flow_without_the_null_space(m, growth, solve, monkeypatch):
    system = box_flow(m, growth)
    N = scipy.linalg.null_space(system.J.toarray())
    states = np.sin(np.outer([2, 5], np.linspace(0, np.pi, system.n))) * (np.arange(system.n) % m) @ N
    true = lh.exact_terms(
        on_null_space(system, N), states, 3, 1.0, "dual" if solve is lh.dual_past_energy else "future", tol=1e-6
    )
    monkeypatch.setattr("lowrank_hinf.numerics.linalg.constraint.Constraint.basis", None)
    monkeypatch.setattr("lowrank_hinf.numerics.linalg.pencil.Pencil.in_schur_forms", lambda *arguments: 0)
    energy = pickle.loads(pickle.dumps(solve(system, 3, 1.0, backend=lh.Tucker(1e-4, states @ N.T))))
    assert all(error(energy.terms(states @ N.T)[k], true[k]) < 1e-4 for k in true)


def test_a_cost_on_the_whole_state_of_a_flow():
    system = box_flow(12, 1.5)
    x, exact = np.sin(np.arange(system.n) / 30), lh.regulator(system, 2, 1.0, backend="dense")
    large, y = padded(system, 1500), widened(x, 1500)
    assert lh.regulator(large, 2, 1.0, backend=lh.Tucker(1e-6, y))(y) == pytest.approx(exact(x), rel=1e-6)


@pytest.mark.slow
@needs_shared
def test_the_public_cavity():
    data = scipy.io.loadmat(SHARED / "models/drivencavity__mats_NV722_Re1.mat")
    system = lh.PolynomialSystem(-data["A"] / 100, data["B"], data["Cv"], {2: -data["H"]}, data["M"], J=data["J"])
    N, x = scipy.linalg.null_space(data["J"].toarray()), data["v_ss_nse"][:, 0]
    plain = on_null_space(lh.PolynomialSystem(system.A, system.B, system.C, None, system.E), N)
    lqr, H = lh.future_energy(plain, 2, 1.0, backend="dense"), sp.coo_array(-data["H"])
    # The cubic term is the integral of the costate times the quadratic force, along the linear closed loop.
    poles, modes = np.linalg.eig(np.linalg.solve(plain.E, plain.A + plain.B @ lqr.controller().jacobian(x @ N)))
    edges, (nodes, weights) = np.append(0, np.geomspace(1e-6, 30, 20)) / -poles.real.max(), leggauss(8)
    times = (edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel()
    Z = (modes * np.linalg.solve(modes, x @ N) @ np.exp(np.outer(poles, times))).real
    X, costates = N @ Z, N @ np.linalg.solve(plain.E.T, lqr.gradient(Z.T).T)
    work = H.data @ (costates[H.row] * X[H.col // 722] * X[H.col % 722])
    true = {2: lqr(x @ N), 3: work @ np.outer(np.diff(edges), weights / 2).ravel()}
    found = lh.future_energy(system, 3, 1.0, backend=lh.Tucker(1e-4, x))
    assert found.terms(x) == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize(
    ("matrix", "match"),
    [
        (np.vstack([J, J[0] + 2 * J[1]]), "linearly dependent.*rows 0, 1, 2"),
        (np.vstack([J, np.zeros(5)]), "row 2 is zero"),
        (J.T, "transpose it"),
        (np.eye(5), "only x = 0"),
    ],
)
def test_refusals(matrix, match):
    with pytest.raises(lh.InputError, match=match):
        lh.PolynomialSystem(-np.eye(5), np.ones(5), J=matrix)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_are_of_format_2(tmp_path, suffix):
    system = constrained()
    lh.save_system(system, tmp_path / f"s.{suffix}")
    stored = np.load(tmp_path / "s.npz") if suffix == "npz" else scipy.io.loadmat(tmp_path / "s.mat")
    assert "A" not in stored and stored["lowrank_hinf_format"] == 2
    for again in (
        lh.load_system(tmp_path / f"s.{suffix}"),
        lh.load_system(ROOT / f"tests/data/format2_system.{suffix}"),
    ):
        assert np.array_equal(dense(again.J), J) and error(again.A, system.A) < 1e-13
    energy = lh.future_energy(system, 3, 1.0)
    energy.save(tmp_path / "e.h5")
    assert b"format 2" in (tmp_path / "e.h5").read_bytes()[:40]
    for again in (lh.load_energy(tmp_path / "e.h5"), lh.load_energy(ROOT / "tests/data/format2_constraint.h5")):
        assert error(again.feedback(np.ones(5)), energy.feedback(np.ones(5))) < 1e-10


def test_a_guess_far_off_the_constraint():
    system = lh.PolynomialSystem(-np.eye(2), [1, 0], J=[1, -1])
    with pytest.warns(lh.ModelWarning, match="far off the constraint"):
        assert lh.equilibrium(system, [3, 1], u=2) == pytest.approx([1, 1])
