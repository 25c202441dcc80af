"""Descriptor models, against the full pencil and the original equations."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from pymor.models.iosys import LTIModel
from scipy.sparse.linalg import splu
from support import SHARED, error, needs_shared

import lowrank_hinf as lh
from lowrank_hinf.adapters.control import system_to_nlsys
from lowrank_hinf.adapters.pymor import from_lti_model
from lowrank_hinf.cli.main import main
from lowrank_hinf.numerics.runtime.checks import dense

descriptor = lh.PolynomialSystem.from_descriptor
STATES, ROWS = [0, 2, 5], [1, 2, 4]  # the differential ones


def model(seed=0):
    rng = np.random.default_rng(seed)
    E = np.zeros((6, 6))
    E[np.ix_(ROWS, STATES)] = np.eye(3) + rng.standard_normal((3, 3)) / 4
    return *(rng.standard_normal(shape) for shape in ((6, 6), (6, 2), (2, 6))), E


def gain(s, A, B, C, E=None, D=None):
    E = sp.eye_array(A.shape[0]) if E is None else E
    return C @ splu(sp.csc_array(s * sp.csr_array(E) - sp.csr_array(A), dtype=complex)).solve(dense(B) + 0j) + (
        0 if D is None else D
    )


def gain_of(s, system):
    return gain(s, system.A, system.B, system.C, system.E, system.D)


def rate(system, x, u):
    return system_to_nlsys(system).dynamics(0, x, u)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(("mixed", "decades"), [(False, 0), (False, 9), (True, 0), (True, 6)])
def test_the_response_is_that_of_the_pencil(form, mixed, decades):
    (A, B, C, E), rng = model(), np.random.default_rng(1)
    P, Q = (rng.standard_normal((6, 6)) if mixed else np.eye(6) for _ in range(2))
    rows, columns = 10.0 ** rng.uniform(-decades, decades, (2, 6))
    P, Q = rows[:, None] * P, Q * columns
    system = descriptor(form(P @ A @ Q), form(P @ B), form(C @ Q), E=form(P @ E @ Q), D=np.eye(2))
    assert system.n == 3 and all(
        error(gain_of(s, system), gain(s, A, B, C, E, np.eye(2))) < 1e-9 for s in (0, 2j, 1e9j)
    )
    x, u = system.states_of(rng.standard_normal((4, 6)) / columns), rng.standard_normal((4, 2))
    w = system.unknowns(x, u)
    assert np.abs(np.delete(w @ (A @ Q).T + u @ B.T, ROWS, 1)).max() < 1e-9
    assert np.allclose(system.states_of(w), x, 1e-8, 0) and (mixed or np.array_equal(w[:, STATES], x))


def test_a_circuit_in_si_units_with_a_floating_capacitor():
    """A current source at node 0, a resistor from each node to ground, and 1 pF between nodes 0 and 1."""
    E, G = 1e-12 * np.array([[1.0, -1], [-1, 1]]), np.diag([1e-3, 1e-6])
    system = descriptor(-G, [1, 0], [0, 1], E=E)
    assert system.n == 1 and system.D[0, 0] == pytest.approx(1 / (1e-3 + 1e-6))
    assert gain_of(1e6j, system) == pytest.approx(gain(1e6j, -G, np.eye(2, 1), np.eye(1, 2, 1), E))
    assert abs(system.states_of([3.0, 1.0])[0]) == pytest.approx(2)  # the capacitor's voltage


@pytest.mark.parametrize("mixed", [False, True])
def test_nonlinear_terms_carry_over(mixed):
    (A, B, C, E), rng, pick = model(2), np.random.default_rng(3), np.eye(6)
    P, Q = (rng.standard_normal((6, 6)) if mixed else np.eye(6) for _ in range(2))
    L, factors = pick[:, ROWS[:2]], [pick[[0, 2]], pick[[5, 5]], pick[[1, 0]]]
    quadratic = np.zeros((6, 6, 6))
    quadratic[4, 0, 3] = 0.7
    F = {2: np.einsum("ai,ijk,jb,kc->abc", P, quadratic, Q, Q), 3: lh.FactoredTerm(P @ L, [f @ Q for f in factors])}
    system = descriptor(P @ A @ Q, P @ B, C @ Q, F, P @ E @ Q)
    assert list(system.G) == [1, 2] and isinstance(system.F[3], lh.FactoredTerm)
    x, u = rng.standard_normal(3), rng.standard_normal(2)
    w, moving = Q @ system.unknowns(x, u), Q @ system.unknowns(rate(system, x, u), 0 * u)
    assert error(E @ moving, A @ w + B @ u + quadratic @ w @ w + L @ np.prod([f @ w for f in factors], axis=0)) < 1e-9


def test_without_an_input_in_the_algebra_there_is_no_feedthrough_and_any_term_will_do():
    system = descriptor([[-1, 1], [1, -2]], [1, 0], F={2: [[0, 0, 0, 1], [0, 0, 0, 0]]}, E=[[1, 0], [0, 0]])
    assert system.D is None and not system.G and system.unknowns([2.0]).tolist() == [2, 1]
    plain = lh.PolynomialSystem(-0.5, 1, [[1], [0.5]], {2: 0.25})
    assert lh.future_energy(system, 4, 1.0)(0.3) == pytest.approx(lh.future_energy(plain, 4, 1.0)(0.3))
    assert descriptor(-1, 1, E=2).unknowns([3.0]) == 3


@pytest.mark.slow
def test_refusals():
    A, B, C, E = model()
    with pytest.raises(lh.InputError, match=r"algebraic equation of row 3 is nonlinear"):
        descriptor(A, B, C, {2: lh.SparseTerm([3], [[0, 0]], [1], (6, 6))}, E)
    with pytest.raises(lh.InputError, match=r"F\[2\] would be nonlinear in u in row 4"):
        descriptor(A, B, C, {2: lh.SparseTerm([4], [[1, 3]], [1], (6, 6))}, E)
    stokes, mass = np.array([[-1, 0, 1], [0, -2, 1], [1, 1, 0]]), np.diag([1, 1, 0])
    for P, Q in ((np.eye(3), np.eye(3)), np.random.default_rng(0).standard_normal((2, 3, 3))):
        with pytest.raises(lh.InputError, match="not of index 1.* as J"):
            descriptor(P @ stokes @ Q, np.ones(3), E=P @ mass @ Q)
    with pytest.raises(lh.TooLargeError, match="limited to 5000 differential states, and this model has 99999"):
        descriptor(-sp.eye_array(10**5), np.ones(10**5), E=sp.diags_array(np.sign(np.arange(10.0**5))))
    with pytest.raises(lh.InputError, match="no differential equation"):
        descriptor(A, B, E=0 * E)
    with pytest.raises(lh.InputError, match="give u too"):
        descriptor(A, B, E=E).unknowns(np.ones(3))
    with pytest.raises(lh.InputError, match="did not come from a descriptor"):
        lh.PolynomialSystem(A, B).unknowns(np.ones(6))


def test_files_and_pymor_say_that_the_states_changed(tmp_path, capsys):
    A, B, C, E = model()
    np.savez(path := tmp_path / "model.npz", A=A, B=B, C=C, E=E)
    for load in (lambda: lh.load_system(path), lambda: from_lti_model(LTIModel.from_matrices(A, B, C, E=E))):
        with pytest.warns(lh.ModelWarning, match="3 algebraic unknowns were eliminated"):
            assert error(gain_of(1j, load()), gain(1j, A, B, C, E)) < 1e-12
    assert main(["info", str(path)]) == 0 and "the states are now" in capsys.readouterr().err


@needs_shared
def test_the_public_power_system():
    path = SHARED / "models/bips98_606.mat"
    with pytest.warns(lh.ModelWarning, match="6529 algebraic"):
        system, full = lh.load_system(path), scipy.io.loadmat(path)
    assert system.n == 606 and np.linalg.norm(gain_of(0, system), 2) == pytest.approx(1.9069210e-4, rel=1e-7)
    assert all(error(gain_of(s, system), gain(s, *(full[name] for name in "ABCE"))) < 1e-8 for s in (1j, 1e4j, 1e7j))


@pytest.mark.parametrize("seed", range(8))
def test_an_algebraic_block_that_is_singular_by_its_pattern(seed):
    coupling = sp.random(24, 36, 0.06, "csr", float, seed) + sp.hstack([sp.eye_array(24), sp.eye_array(24, 12)])
    A = sp.block_diag([[[-1.0]], sp.block_array([[-sp.eye_array(24), coupling], [coupling.T, None]])], "csr")
    with pytest.raises(lh.InputError, match="not of index 1"):
        lh.PolynomialSystem.from_descriptor(A, np.ones(61), E=sp.diags_array(np.eye(61)[0]))
