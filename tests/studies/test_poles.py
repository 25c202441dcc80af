"""The rightmost poles, against closed forms and dense eigenvalues."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from rescaling import Units
from support import convection, second_difference, string

import lowrank_hinf as lh
from lowrank_hinf.numerics.linalg import spectrum
from lowrank_hinf.numerics.linalg.pencil import Pencil


@pytest.fixture(autouse=True)
def no_dense_way_out(monkeypatch):
    monkeypatch.setattr(spectrum, "_DENSE_AT_NEED", 0)
    monkeypatch.setattr(spectrum, "_DENSE_UP_TO", 100)


def leading(A, E, count):
    values = scipy.linalg.eigvals(A, E)
    return values[np.lexsort((-values.imag, -values.real.round(9)))][:count]


def assert_modes(A, E, values, modes):
    assert np.linalg.norm(modes, axis=1) == pytest.approx(1)
    assert np.abs(A @ modes.T - E @ modes.T * values).max() < 1e-7 * abs(A).max()


def test_a_cube_with_its_triple_poles():
    m = 14
    system = lh.models.reaction_diffusion_3d(m).system
    first = (m * np.sin(np.pi / 2 / m)) ** 2
    values, modes = lh.poles(system, 7)
    assert values == pytest.approx([1] + [1 - first] * 3 + [1 - 2 * first] * 3, rel=1e-9)
    assert np.linalg.matrix_rank(modes, 1e-3) == 7
    assert_modes(system.A, sp.eye_array(system.n), values, modes)


@pytest.mark.parametrize("real", [0.5, -20.0])
def test_a_pair_far_up_the_imaginary_axis(real):
    n = 4000
    A = sp.block_diag([second_difference(n), [[real, 3e5], [-3e5, real]]])
    of_rod = -4 * (n + 1) ** 2 * np.sin(np.pi * np.arange(1, 3) / (2 * n + 2)) ** 2
    true = np.array([*of_rod, real + 3e5j, real - 3e5j])
    values, _ = lh.poles(lh.PolynomialSystem(A, np.ones(n + 2)), 4)
    assert values == pytest.approx(true[np.argsort(-true.real, kind="stable")], rel=1e-7)


@pytest.mark.parametrize("m", [8, 20])
def test_under_a_constraint_and_a_feedback(m):
    plain = convection(m, peclet=5).system
    rng = np.random.default_rng(0)
    J = sp.random_array((5, plain.n), density=0.1, random_state=rng)
    E = sp.diags_array(rng.uniform(1, 2, plain.n))
    K = rng.standard_normal((1, plain.n))
    values, modes = lh.poles(lh.PolynomialSystem(plain.A, plain.B, E=E, J=J), 5, controller=K)
    N = scipy.linalg.null_space(J.toarray())
    closed = plain.A + plain.B @ K
    assert values == pytest.approx(leading(N.T @ closed @ N, N.T @ E @ N, 5), rel=1e-7)
    assert np.abs(J @ modes.T).max() < 1e-10
    assert_modes(N.T @ closed, N.T @ E, values, modes)


def test_controllers_of_a_model_in_mixed_units():
    plain = lh.models.allen_cahn_2d(11).system
    rng = np.random.default_rng(0)
    system = Units(*10.0 ** rng.integers(-5, 5, (2, plain.n)), 1.0, 1.0, 1.0).system(plain)
    A, E, B, C = plain.A.toarray(), plain.E.toarray(), plain.B, plain.C
    gain = -B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, 1, E) @ E
    value = lh.regulator(system, 2, backend="dense")
    for controller in (value.controller(), value.feedback):
        assert lh.poles(system, 3, controller=controller)[0] == pytest.approx(leading(A + B @ gain, E, 3), rel=1e-6)
    K = lh.hinf_controller(system)
    loop = np.block([[A, B @ K.C], [K.B @ C, K.A]]), scipy.linalg.block_diag(E, np.eye(len(K.A)))
    values, modes = lh.poles(system, 3, controller=K)
    assert values == pytest.approx(leading(*loop, 3), rel=1e-6)
    assert modes.shape == (3, plain.n)


def test_it_says_how_far_it_looked_where_all_poles_lie_near_one_line(monkeypatch):
    monkeypatch.setattr(Pencil, "in_schur_forms", lambda *_: 0.0)  # as for a model that is too large for those
    with pytest.warns(lh.AccuracyWarning, match=r"within [\d.]+ of the origin"):
        values, _ = lh.poles(string(600, (0.1, 1e-9)).system, 2)
    assert values == pytest.approx([-0.05 + np.pi * 1j, -0.05 - np.pi * 1j], rel=1e-3)


def test_a_small_system_gives_all_that_it_has():
    values, modes = lh.poles(lh.PolynomialSystem(np.diag([-2.0, 1.0]), [1, 1]))
    assert values.tolist() == [1, -2]
    assert modes.tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"count": 0}, "count"), ({"controller": np.ones(3)}, "2 states"), ({"controller": np.sin}, "state feedback")],
)
def test_wrong_arguments(options, words):
    with pytest.raises(lh.InputError, match=words):
        lh.poles(lh.PolynomialSystem(-np.eye(2), [1, 1]), **options)


def test_a_plant_that_is_not_at_rest_is_refused():
    with pytest.raises(lh.InputError, match="about"):
        lh.poles(lh.NonlinearSystem.from_function(lambda x, u: [np.cos(x[0]) + u[0]], 1, 1))
