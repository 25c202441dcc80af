"""Nonlinear balancing, against closed forms, published numbers and its own two identities."""

import json
from unittest.mock import Mock

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from support import ROOT, SHARED, error, general_system, needs_shared, random_matrices

import lowrank_hinf as lh
from lowrank_hinf.reduction.energy_pair import solve_pair

HEAT = {
    8: [[8.259622587, 0, 21.01076323], [2.385646360, 0, 3.613430412]],
    64: [[9.974111817, 0, 21.78141945], [3.425373201, 0, 4.705839283]],
    256: [[10.15267573, 0, 21.77421088], [3.577533536, 0, 4.903720068]],
    1024: [[10.196578, 0, 21.762380], [3.6163531, 0, 4.9523154]],
}


def decoupled(rates, gains):
    """x_i' = -a_i x_i + x_i² + u_i with y_i = c_i x_i."""
    n = len(rates)
    squares = lh.SparseTerm(range(n), np.repeat(np.arange(n)[:, None], 2, axis=1), np.ones(n), (n, n))
    return lh.PolynomialSystem(-np.diag(rates), np.eye(n), np.diag(gains), {2: squares})


def shared_cases():
    path = SHARED / "reference/balancing/expected.json"
    cases = json.loads(path.read_text())["cases"] if SHARED.is_dir() else []
    return [pytest.param(case, id=f"{case['model']}-{case['eta']}") for case in cases]


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("case", shared_cases())
def test_reference_models(case):
    balanced = lh.balance(
        lh.load_system(SHARED / "reference/balancing" / case["model"]), case["energy_degree"], case["eta"]
    )
    assert balanced.modes == case["n"]
    for found, true in zip(balanced.sigma_squared, case["sigma_squared"], strict=True):
        assert found == pytest.approx(true, rel=1e-6, abs=1e-9 * true[0])
    for z in (0.3, -0.7):
        for found, curve in zip(balanced.state(z * np.eye(case["n"])), case["axis_curves"], strict=True):
            assert error(found, z ** np.arange(1, len(curve) + 1) @ curve) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("elements", "backend"), [(8, "dense"), (64, "dense"), (256, lh.Tucker(1e-6)), (1024, "auto")])
def test_the_heat_table(elements, backend):
    balanced = lh.balance(lh.models.heat(elements).system, 4, 0.5, modes=3, backend=backend)
    assert balanced.sigma_squared[:2] == pytest.approx(np.array(HEAT[elements]), rel=balanced.report.tol or 1e-8)


def test_one_state_in_closed_form():
    """For x' = -x + x² + u and y = x, V = x² - 2x³/3 and W' = x / (2 - 2x)."""
    balanced = lh.balance(decoupled([1.0], [1.0]), 10, 0.0)
    (x,), (sigma,) = balanced.state([0.05]), balanced.singular_values([0.05])
    assert x**2 - 2 * x**3 / 3 == pytest.approx(0.05**2 / 2, rel=1e-11)
    assert -x - np.log1p(-x) == pytest.approx((0.05 * sigma) ** 2, rel=1e-11)


@pytest.mark.parametrize(("degree", "eta", "modes"), [(3, 0.5, 4), (4, 0.0, 4), (5, 1.0, 2), (6, -0.01, 3)])
def test_both_identities_hold_to_the_degree(degree, eta, modes):
    system = general_system(1, 4, 4)
    balanced = lh.balance(system, degree, eta, modes)
    past, future = lh.past_energy(system, degree, eta), lh.future_energy(system, degree, eta)
    z = np.outer([0.004, 0.002], np.cos(np.arange(modes)))
    x = balanced.state(z)
    for defects in (
        past(x) - (z**2).sum(axis=1) / 2,
        future(x) - ((z * balanced.singular_values(z)) ** 2).sum(axis=1) / 2,
    ):
        assert np.log2(abs(defects[0] / defects[1])) > degree + 0.7
    assert error(balanced.coordinates(x), z) < 1e-12


def test_fewer_modes_have_the_same_functions_and_axes():
    whole, leading = (lh.balance(general_system(2, 4, 4), 6, 0.5, modes) for modes in (None, 2))
    assert whole.modes == 4 and leading.sigma_squared == pytest.approx(whole.sigma_squared[:2], rel=1e-8)
    assert error(leading.state(0.3 * np.eye(2)), whole.state(0.3 * np.eye(2, 4))) < 1e-8


def test_the_coordinates_do_not_matter():
    A, B, C, F = random_matrices(3, 4)
    T = np.random.default_rng(0).standard_normal((4, 4)) * [1, 1e-3, 1e2, 1]
    moved = lh.PolynomialSystem(A @ T, B, C @ T, {2: F[2] @ np.kron(T, T)}, E=T)
    first, second = (lh.balance(system, 5, 0.5) for system in (lh.PolynomialSystem(A, B, C, {2: F[2]}), moved))
    signs = np.sign(second.sigma_squared[:, 1] / first.sigma_squared[:, 1])
    assert second.sigma_squared * signs[:, None] ** np.arange(4) == pytest.approx(first.sigma_squared, rel=1e-6)
    z = 1e-2 * np.cos(np.arange(4))
    assert error(T @ second.state(signs * z), first.state(z)) < 1e-6


def test_a_linear_system_has_the_hankel_values_even_if_equal():
    A, B, C, _ = random_matrices(0, 5)
    P, Q = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
    balanced = lh.balance(lh.PolynomialSystem(A, B, C), 4, 0.0)
    assert balanced.sigma_squared[:, 0] == pytest.approx(np.sort(np.linalg.eigvals(P @ Q).real)[::-1])
    assert not balanced.sigma_squared[:, 1:].any()
    assert lh.balance(lh.PolynomialSystem(-np.eye(2), np.eye(2), np.eye(2)), 3, 0.0).hankel_values == pytest.approx(
        [0.5] * 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "degree"), [(lh.Tucker(), 5), (lh.TensorTrain(1e-3), 4)])
def test_the_measured_error_of_a_compressed_balancing_is_true(backend, degree):
    burgers = lh.models.burgers(40).system
    system = lh.PolynomialSystem(burgers.A, burgers.B[:, :2], burgers.C[2], burgers.F, burgers.E)
    exact, found = (lh.balance(system, degree, 0.5, 3, backend=chosen) for chosen in ("dense", backend))
    true, reported = np.abs(found.sigma_squared / exact.sigma_squared - 1), np.array(found.report.mode_errors)
    assert found.report.converged and "trajectories" in found.report.method
    assert true.max() < 10 * reported.max() <= 10 * backend.tol
    assert error(found.state([0.1, 0, 0]), exact.state([0.1, 0, 0])) < 1e-3


@pytest.mark.slow
def test_weak_modes_are_accurate_without_a_second_solve(monkeypatch):
    monkeypatch.setattr("lowrank_hinf.reduction.balance.solve_pair", spy := Mock(wraps=solve_pair))
    system = lh.models.heat(64).system
    exact, found = (lh.balance(system, 4, 0.5, 6, backend=chosen) for chosen in ("dense", "tucker"))
    assert found.sigma_squared == pytest.approx(exact.sigma_squared, rel=1e-4) and spy.call_count == 2


def test_too_low_a_rank_is_noticed():
    with pytest.warns(lh.AccuracyWarning, match="errs by"):
        balanced = lh.balance(lh.models.heat(64).system, 4, 0.5, 4, backend=lh.Tucker(rank=3))
    assert not balanced.report.converged and balanced.report.errors[4] > 1e-3


def test_equal_and_nearly_equal_singular_values():
    with pytest.raises(lh.SolveError, match="values 2 and 3 are equal.*modes=1"):
        lh.balance(decoupled([1, 1, 1], [2, 1, 1]), 4, 0.0)
    with pytest.raises(lh.InputError, match="modes=2 splits"):
        lh.balance(decoupled([1, 1, 1], [2, 1, 1]), 4, 0.0, modes=2)
    with pytest.warns(lh.AccuracyWarning, match="nearly equal"):
        lh.balance(decoupled([1, 1], [1, 1 + 1e-6]), 4, 0.0)


@pytest.mark.parametrize(
    ("system", "options", "kind", "match"),
    [
        (decoupled([1, 2], [1, 0]), {"modes": 2}, lh.InputError, "numerical rank 1"),
        (decoupled([1, 2], [0, 0]), {}, lh.SolveError, "no input reaches any output"),
        (decoupled([1, -2], [1, 1]), {}, lh.InfeasibleError, "unstable"),
        (decoupled([1, 2], [1, 1]), {"modes": 0}, lh.InputError, "modes must be"),
    ],
)
def test_refusals(system, options, kind, match):
    with pytest.raises(kind, match=match):
        lh.balance(system, 4, 0.0, **options)


def test_shapes_the_plot_and_the_file(tmp_path):
    balanced = lh.balance(lh.models.f8_aircraft().system, 5, gamma=np.inf, modes=2)
    z = np.full((4, 5, 2), 0.01)
    balanced.save(tmp_path / "b.h5")
    for again in (lh.load_result(tmp_path / "b.h5"), lh.load_result(ROOT / "tests/data/format1_balancing.h5")):
        assert again.state(z).shape == (4, 5, 3) and error(again.state(z), balanced.state(z)) < 1e-10
        assert error(again.coordinates(again.state(z)), z) < 1e-7 and again.singular_values(z).shape == z.shape
    assert lh.load_result(tmp_path / "b.h5").report == balanced.report
    assert len(balanced.plot().axes[1].lines) == 2
    plt.close("all")
    with pytest.raises(lh.InputError, match="but a balancing; load_result"):
        lh.load_energy(tmp_path / "b.h5")


@pytest.mark.parametrize(("fast", "slow"), [(1e3, 1e-2), (1e6, 1e-6)])
def test_a_pole_that_cancels(fast, slow):
    """2 fast² (s + slow) / ((s + slow) (s + fast) (s + 2 fast)), whose two values are (√17 ± 3) / 12."""
    A = np.vstack([-np.polymul([1, slow], [1, 3 * fast, 2 * fast**2])[1:], np.eye(2, 3)])
    found = lh.balance(lh.PolynomialSystem(A, [1, 0, 0], 2 * fast**2 * np.array([0, 1, slow])), 2, 0.0)
    assert found.hankel_values == pytest.approx((17**0.5 + np.array([3, -3])) / 12, rel=1e-9)


def test_a_mass_matrix_that_is_nearly_singular():
    E, A = [[1, 1 - 1e-9, 0], [1 - 1e-9, 1, 0], [0, 0, 1]], [[-1e-5, 0, 1], [0, -1e-5, 0], [-1, 0, -1e-5]]
    found = lh.balance(lh.PolynomialSystem(A, [0, 0, 1], [0, 0, 1], E=E), 2, 0.0)
    assert found.hankel_values == pytest.approx([5.524938e-5, 4.524938e-5, 5e-6], rel=1e-5)  # in 60 digits


def test_a_linear_problem_needs_no_trajectory(monkeypatch):
    v = np.arange(1.0, 7.0)
    H = np.eye(6) - 2 * np.outer(v, v) / (v @ v)
    A = scipy.linalg.block_diag([[-0.001, 800], [-800, -0.001]], np.diag(-np.geomspace(100, 1e4, 4)))
    monkeypatch.setattr("lowrank_hinf.reduction.accuracy._from_trajectories", None)
    found = lh.balance(lh.PolynomialSystem(H @ A @ H, H @ np.ones(6), np.ones(6) @ H), 2, 0.0)
    P, Q = (scipy.linalg.solve_continuous_lyapunov(M, -np.ones((6, 6))) for M in (A, A.T))
    assert found.hankel_values[:3] == pytest.approx(np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[::-1][:3]), rel=1e-6)
