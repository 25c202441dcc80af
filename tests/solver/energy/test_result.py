"""What a result offers, on every backend."""

import pickle

import numpy as np
import pytest
import tensorly
from support import ENERGY, error, general_system, kron_power, symmetrise

import lowrank_hinf as lh

BACKENDS = {"dense": lh.Dense(), "tucker": lh.Tucker(tol=1e-9), "tt": lh.TensorTrain(tol=1e-9)}
X = 0.3 * np.random.default_rng(0).standard_normal((2, 5, 3))


@pytest.fixture(scope="module", params=BACKENDS)
def energy(request):
    return lh.future_energy(general_system(), 5, gamma=2.0, backend=BACKENDS[request.param])


def differences(function, x, step=1e-5):
    return np.stack([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))], axis=-1)


@pytest.mark.slow
def test_derivatives(energy):
    x = X[0, 0]
    assert error(energy.gradient(x), differences(energy, x)) < 1e-8
    assert error(energy.hessian(x), differences(energy.gradient, x)) < 1e-8


@pytest.mark.parametrize(
    ("method", "shape"),
    [("__call__", ()), ("gradient", (3,)), ("hessian", (3, 3)), ("feedback", (3,)), ("hjb_residual", ())],
)
def test_batches(energy, method, shape):
    function = getattr(energy, method)
    assert function(X).shape == (2, 5, *shape)
    assert np.shape(function(X[1, 2])) == shape
    assert function(X)[1, 2] == pytest.approx(function(X[1, 2]), rel=1e-9, abs=1e-14)
    assert function(np.zeros((0, 3))).shape == (0, *shape)


def test_feedback_formula(energy):
    system, x = energy.system, X[0, 1]
    g = system.B + sum(G @ np.kron(kron_power(x, q)[:, None], np.eye(3)) for q, G in system.G.items())
    assert error(energy.feedback(x), -0.75 * g.T @ np.linalg.solve(system.E.T, energy.gradient(x))) < 1e-12


@pytest.mark.parametrize("k", [2, 3, 5])
def test_coefficients(energy, k):
    w, x = energy.coefficient(k), X[0, 2]
    assert w.to_kron() @ kron_power(x, k) / 2 == pytest.approx(energy.terms(x)[k], rel=1e-10)
    assert w(x) / 2 == pytest.approx(energy.terms(x)[k], rel=1e-10)
    assert error(w.to_dense(), symmetrise(w.to_dense())) < 1e-14
    decomposition = w.to_tensorly()
    is_train = energy.report.backend == "tt" and k > 2
    assert isinstance(decomposition, tensorly.tt_tensor.TTTensor if is_train else tensorly.tucker_tensor.TuckerTensor)
    assert error(decomposition.to_tensor(), w.to_dense()) < 1e-9


def test_truncate_report_repr_and_pickle(energy):
    lower = energy.truncate(3)
    assert lower(X) == pytest.approx(energy.terms(X)[2] + energy.terms(X)[3])
    assert list(lower.report.errors) == list(lower.report.ranks) == [2, 3]
    assert 0 < lower.report.nbytes < energy.report.nbytes
    assert energy.report.converged
    assert energy.report.backend in repr(energy) and "states" in repr(energy) and "feedback" in repr(energy.report)
    assert np.array_equal(pickle.loads(pickle.dumps(energy)).feedback(X), energy.feedback(X))


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_controller_is_the_feedback_to_its_degree(energy, degree):
    controller, x = energy.controller(degree), X[0] / 10
    coarse, fine = (np.linalg.norm(controller(x / s) - energy.feedback(x / s)) for s in (1, 2))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.2)
    assert error(controller.jacobian(X[1, 0]), differences(controller, X[1, 0])) < 1e-8


@pytest.mark.parametrize("kind", ["future", "past"])
def test_controller_equals_feedback_with_linear_inputs(kind):
    energy = ENERGY[kind](lh.models.burgers(6).system, 5, 0.5)
    for count in (1, 100):
        x = np.random.default_rng(0).standard_normal((count, 5))
        assert error(energy.controller()(x), energy.feedback(x)) < 1e-11


def test_bad_arguments(energy):
    for call, match in (
        (lambda: energy(np.zeros((3, 4))), "states are rows"),
        (lambda: energy.gradient([1, np.nan, 0]), "x contains NaN"),
        (lambda: energy([1j, 0, 0]), "complex"),
        (lambda: energy.truncate(6), "at most 5"),
        (lambda: energy.coefficient(1), "at least 2"),
        (lambda: energy.controller(5), "energy of degree 6"),
        (lambda: energy.compress("dense"), "tucker"),
    ):
        with pytest.raises(lh.InputError, match=match):
            call()


def test_a_plane_with_a_negative_corner():
    energy = lh.future_energy(
        lh.PolynomialSystem(-np.eye(2), np.eye(2), F={3: -np.eye(2, 8) + np.eye(2, 8, 6)}), 4, 0.0
    )
    ax = lh.plot_energy(energy, np.eye(2), 10.0, points=21)
    grid = np.stack(np.meshgrid(*[np.linspace(-10, 10, 21)] * 2), axis=-1)
    levels, values = ax.collections[0].levels, sum(energy.terms(grid).values())
    assert values.min() < 0 and levels[0] == 0 and levels[-1] < 1.2 * values.max()
    assert ax.get_legend().get_texts()[0].get_text() == "negative"
