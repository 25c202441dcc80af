"""Reduced models, against pyMOR, the full model, and inputs that they were not given."""

import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pytest
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor, LQGBTReductor
from support import ROOT, SHARED, error, general_system, needs_shared, random_matrices

import lowrank_hinf as lh
from lowrank_hinf.closed_loop.simulation.run import Options
from lowrank_hinf.reduction.methods import Candidate
from lowrank_hinf.reduction.transformation import Embedding
from lowrank_hinf.reduction.trial import ResponseComparison

SPAN, TIMES = (0, 3), np.linspace(0, 3, 31)
SCALAR = lh.PolynomialSystem(-1, 1, 1, {2: 1})


def outputs(system, inputs, times=TIMES):
    return lh.simulate(system, np.zeros(system.n), (0, times[-1]), t_eval=times, inputs=inputs).outputs


def transfer(A, B, C, s):
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)


def burgers(inputs, output):
    whole = lh.models.burgers(32).system
    return lh.PolynomialSystem(whole.A, whole.B @ inputs, whole.C[output], whole.F, whole.E)


@pytest.mark.parametrize(("eta", "reductor"), [(0.0, BTReductor), (1.0, LQGBTReductor)])
@pytest.mark.parametrize("method", ["linear", "manifold"])
def test_a_linear_system_gives_balanced_truncation(eta, reductor, method):
    A, B, C, _ = random_matrices(0, 8)
    E = np.eye(8) + 0.2 * np.eye(8, k=1)
    ours = lh.reduce(lh.PolynomialSystem(E @ A, E @ B, C, E=E), 3, eta=eta, method=method)
    theirs = reductor(LTIModel.from_matrices(A, B, C)).reduce(3)
    for s in (0.0, 1j, 2 + 5j):
        assert (
            error(transfer(ours.system.A, ours.system.B, ours.system.C, s), theirs.transfer_function.eval_tf(s)) < 1e-8
        )
    assert ours.report.error is None and "not measured" in repr(ours.report)


def test_at_full_order_every_method_reproduces_the_outputs():
    system, u = general_system(0, 3, 2), lambda t: 0.2 * np.array([np.sin(t), np.cos(2 * t)])
    model = lh.reduce(system, 3, u, (0, 1), eta=0.5)
    assert list(model.report.errors) == ["linear", "gramians", "manifold"] and max(model.report.errors.values()) < 1e-7
    assert error(model.decode(model.encode([0.1, 0.2, 0.3])), [0.1, 0.2, 0.3]) < 1e-12


def test_the_manifold_holds_a_state_that_follows_another():
    """x₂ follows x₁² / 48 closely, and only it is seen beside x₁."""
    system = lh.PolynomialSystem(np.diag([-1.0, -50]), [1, 0], [1, 50], {2: lh.SparseTerm([1], [[0, 0]], [1], (2, 2))})
    model = lh.reduce(system, 1, np.sin, SPAN)
    assert model.report.method == "manifold" and model.report.error < model.report.errors["linear"] / 10
    assert model.decode(model.encode([0.1, 0]))[1] == pytest.approx(0.01 / 52, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "size", "order", "method", "gain"),
    [(burgers([1, 0, 0, 0], 2), 0.5, 3, "manifold", 3), (burgers([1, 1, 1, 1], 0), 0.1, 5, "gramians", 100)],
)
def test_burgers_on_another_input(system, size, order, method, gain):
    def given(t):
        return size * (np.sin(t) + (1 - np.exp(-t)) / 2)

    def other(t):
        return size * np.sin(0.6 * t)

    times = np.linspace(0, 10, 101)
    model, linear = lh.reduce(system, order, given, method=method), lh.reduce(system, order, method="linear")
    true = outputs(system, other, times)
    assert gain * error(outputs(model.system, other, times), true) < error(outputs(linear.system, other, times), true)
    found = error(outputs(model.system, given, times), outputs(system, given, times))
    assert model.report.error == pytest.approx(found, rel=0.2)


def test_a_controller_from_a_reduced_model_stabilises_the_full_one():
    full = lh.models.allen_cahn_2d(6)
    model = lh.reduce(full.system, 4, lambda t: 0.02 * np.sin(t), SPAN, eta=1.0, method="gramians")
    law = lh.future_energy(model.system, 4, 1.0).controller()
    run = lh.simulate(full.system, full.x0, (0, 10), lambda x: law(model.encode(x)), rtol=1e-6)
    assert run.cost == pytest.approx(lh.future_energy(full.system, 4, 1.0)(full.x0), rel=0.05)


def test_a_model_that_blows_up_is_marked():
    """The second state stays small and drains the first, which runs away without it."""
    F = lh.SparseTerm([0, 0, 1], [[0, 0], [0, 1], [0, 0]], [1, -1, 9], (2, 2))
    system = lh.PolynomialSystem(np.diag([-1.0, -9]), [1, 0], [1, 0], {2: F})
    with pytest.warns(lh.AccuracyWarning, match='"linear" blew up'):
        model = lh.reduce(system, 1, lambda t: 2.0, SPAN, method="linear")
    assert model.report.error == np.inf and not model.report.converged and "NOT converged" in repr(model)


@pytest.mark.parametrize(
    ("system", "options", "kind", "match"),
    [
        (SCALAR, {"inputs": lambda t: 0}, lh.InputError, "zero throughout"),
        (SCALAR, {"inputs": [np.sin, lambda t: [1, 2]]}, lh.InputError, r"shape \(1,\)"),
        (SCALAR, {"inputs": lambda t: 1e-200}, lh.InputError, "no square in float64"),
        (SCALAR, {"inputs": np.sin, "eta": np.ones(2), "gamma": 2}, lh.InputError, "eta must be"),
        (SCALAR, {"inputs": np.sin, "integrator": "Euler"}, lh.InputError, "integrator must be"),
        (SCALAR, {"inputs": np.ones(5)}, lh.InputError, "function from time"),
        (SCALAR, {"inputs": lambda t: 5}, lh.SolveError, "full model blew up"),
        (SCALAR, {}, lh.InputError, "needs inputs"),
        (SCALAR, {"method": "pod"}, lh.InputError, "one of auto, linear"),
        (SCALAR, {"inputs": np.sin, "eta": 1, "gamma": 2}, lh.InputError, "exactly one"),
        (lh.PolynomialSystem(1, 1, 1), {"inputs": np.sin, "eta": -1}, lh.InfeasibleError, "unstable"),
        (lh.PolynomialSystem(-np.eye(2), np.eye(2), np.eye(2)), {"method": "linear"}, lh.InputError, "splits"),
        (
            lh.PolynomialSystem(-np.eye(2), [1, 0], [1, 1]),
            {"order": 2, "inputs": np.sin},
            lh.InputError,
            "numerical rank",
        ),
    ],
)
def test_refusals(system, options, kind, match):
    with pytest.raises(kind, match=match):
        lh.reduce(system, **{"order": 1} | options)


def test_the_plot_and_the_file(tmp_path):
    model = lh.reduce(lh.models.burgers(8).system, 2, lambda t: [np.sin(t), 0, 0, 0], (0, 1), method="manifold")
    model.save(tmp_path / "r.h5")
    assert lh.load_result(tmp_path / "r.h5").report == model.report
    for path in (tmp_path / "r.h5", ROOT / "tests/data/format1_reduced.h5"):
        again = lh.load_result(path)
        assert error(again.decode([0.1, 0.2]), model.decode([0.1, 0.2])) < 1e-8
        assert error(lh.load_system(path).A, model.system.A) < 1e-8 and len(again.plot().axes) == 2
    plt.close("all")


def test_the_error_is_an_integral_and_sees_a_short_pulse():
    system = lh.PolynomialSystem(np.diag([-1.0, -2000]), [1, 2000], [1, 0.03])
    report = lh.reduce(system, 1, lambda t: float(1.02 <= t < 1.05)).report
    assert list(report.errors.values()) == pytest.approx([0.230] * 3, abs=1e-3)


def test_the_error_under_a_sine_whose_period_divides_the_plotted_times():
    system, rate = lh.PolynomialSystem(-np.diag([1.0, 20, 300]), [1, 10, 100], [1, 1, 1]), 2 * np.pi * 12.8
    model = lh.reduce(system, 1, lambda t: np.sin(rate * t), method="linear", rtol=1e-5)
    full, small = (transfer(s.A, s.B, s.C, 1j * rate).item() for s in (system, model.system))
    assert model.report.error == pytest.approx(abs(small / full - 1), rel=0.02)


@pytest.mark.slow
def test_the_integrator_is_passed_on():
    stiff = lh.PolynomialSystem(np.diag([-1.0, -1e9]), [1, 1e9], [1, 1])
    assert lh.reduce(stiff, 2, np.sin, SPAN, method="linear").report.error < 1e-7
    with pytest.raises(lh.SolveError, match="full model was given up.*stiff"):
        lh.reduce(stiff, 2, np.sin, SPAN, method="linear", integrator="RK23", rtol=1e-3)


def test_a_candidate_that_crawls_is_given_up():
    trial = ResponseComparison(SCALAR, lambda t: 0.1 * np.sin(t), SPAN, Options("Radau", 1e-8))
    trial.run()
    ringing = lh.PolynomialSystem([[0, 1e4], [-1e4, 0]], [1, 0], [1, 0])
    result = trial.result(Candidate(ringing, Embedding(np.ones((1, 2)), None, np.ones((1, 2)))))
    assert result.error == np.inf and "used up its 2000 steps" in result.failure


@pytest.mark.slow
def test_a_diverging_manifold_model_of_burgers_fails_and_another_is_kept():
    whole = lh.models.burgers(64, 0.08).system
    system = lh.PolynomialSystem(whole.A, whole.B @ [0, 1, 1, 0], whole.C[3], whole.F, whole.E)
    report = lh.reduce(system, 6, lambda t: 0.25 * np.sin(t)).report
    assert report.method == "gramians" and report.error < 1e-3 and list(report.failures) == ["manifold"]


def test_the_order_is_limited_by_the_measured_accuracy_of_the_singular_values():
    """The Hankel matrix of these poles is a Cauchy matrix, whose eigenvalues mpmath finds to any accuracy."""
    poles = np.arange(1, 13)
    with mpmath.workdps(50):
        true = sorted(
            map(float, mpmath.eigsy(mpmath.matrix([[mpmath.mpf(1) / int(a + b) for a in poles] for b in poles]))[0])
        )
    system = lh.PolynomialSystem(-np.diag(poles), np.ones(12), np.ones(12))
    values = lh.balance(system, 2, 0.0, modes=2).hankel_values
    with pytest.raises(lh.InputError, match=r"use at most (\d+)") as refusal:
        lh.reduce(system, 12, method="linear")
    most = int(str(refusal.value).split()[-1])
    with pytest.warns(lh.AccuracyWarning):
        found = lh.balance(system, 2, 0.0, modes=most).hankel_values
    assert most >= len(values) and found == pytest.approx(true[::-1][:most], rel=0.01, abs=0)


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(("order", "bound"), [(40, 0.03), (60, 7e-4)])
def test_high_orders_of_the_beam(order, bound):
    beam = lh.load_system(SHARED / "models/beam.mat")
    small, A = lh.reduce(beam, order, method="linear").system, beam.A.toarray()
    for s in 1j * np.geomspace(0.01, 1000, 30):
        assert abs(transfer(A, beam.B, beam.C, s) - transfer(small.A, small.B, small.C, s)) < bound


@pytest.mark.parametrize(
    "call",
    [
        lambda: lh.balance(SCALAR, 100, 0.5),
        lambda: lh.balance(lh.models.heat(2048).system, 8, 0.5, modes=200, backend="tucker"),
        lambda: lh.reach_energy(lh.models.burgers(4).system, 100, 0.5, np.eye(3)),
        lambda: lh.reduce(SCALAR, 1, np.sin, degree=100, method="manifold"),
        lambda: lh.reduce(lh.models.heat(4096).system, 2000, method="linear"),
        lambda: lh.reduce(lh.models.heat(4096).system, 4, method="manifold", backend="dense"),
    ],
)
def test_what_is_too_costly_is_refused_before_any_solve(call, monkeypatch):
    monkeypatch.setattr("lowrank_hinf.solver.hjb.solve_quadratic.solve_riccati", None)
    with pytest.raises(lh.TooLargeError, match="lower the"):
        call()


def test_a_method_that_is_too_costly_leaves_the_others():
    report = lh.reduce(SCALAR, 1, lambda t: 0.1 * np.sin(t), SPAN, degree=100).report
    assert report.converged and "too long" in report.failures["manifold"]
