"""`hinf_controller` and its limit, against published numbers and a plain dense computation."""

import json
import pickle

import control
import hinf_reference as reference
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import convection, error, in_c, needs_compiler

import lowrank_hinf as lh
from lowrank_hinf.adapters.control import to_state_space
from lowrank_hinf.cli.main import main

P = lh.PolynomialSystem
SPRING = P([[0, 1], [2, -0.5]], [[0, 0.3], [1, 0]], [1, 0])  # unstable, with the inputs (u, w)


def four_disks():
    A = np.eye(8, k=-1)
    A[0] = -np.array([0.161, 6.004, 0.58215, 9.9835, 0.40727, 3.982, 0, 0])
    sensor = [0, 0, 6.4432e-4, 2.3196e-3, 0.071252, 1.0002, 0.10455, 0.99551]
    return P(A, np.eye(8)[0], 1e-3 * np.array([0, 0, 0, 0, 0.55, 11, 1.32, 18])), sensor


@pytest.fixture(scope="module")
def K():
    return lh.hinf_controller(SPRING, disturbances=[1], noise=0.5)


def test_the_published_limits():
    assert lh.smallest_gamma(P(0, 1, 1), "controller") == pytest.approx(np.sqrt(2), rel=1e-6)
    system, sensor = four_disks()
    assert lh.smallest_gamma(system, "controller", sensors=sensor) == pytest.approx(1.126693, abs=2e-6)
    K = lh.hinf_controller(system, 1.2, sensors=sensor)
    plant = system.A, system.B, system.B, system.C, np.array([sensor])
    assert K.report.order <= 5 and K.gamma == pytest.approx(reference.norm(plant, K), rel=1e-6) and K.gamma <= 1.2


@pytest.mark.parametrize("seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))])
def test_random_plants_in_mixed_units(seed):
    plant, system, options = reference.random_plant(seed)
    K = lh.hinf_controller(system, **options)
    assert K.report.limit == pytest.approx(reference.limit(plant), rel=1e-5)
    assert K.gamma == pytest.approx(reference.norm(plant, K, options["noise"]), rel=1e-5)
    assert K.report.limit <= K.gamma <= 1.05 * K.report.limit and K.C.shape == (plant[2].shape[1], K.report.order)


@pytest.mark.parametrize("seed", [23, 87, 181])
def test_a_limit_that_the_coupling_sets_just_above_a_pole_keeps_its_digits(seed):
    plant, system, options = reference.random_plant(seed)
    assert lh.smallest_gamma(system, "controller", **options) == pytest.approx(reference.limit(plant), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["mass matrix", "constraint", "the whole state", "full"])
def test_a_reduced_plant_against_the_dense_computation(case):
    heat, flow = lh.models.heat(132).system, convection(12).system
    system = {
        "mass matrix": P(heat.A + 0.1 * heat.E, heat.B, heat.C, E=heat.E),
        "constraint": P(flow.A + 9 * sp.eye_array(144), flow.B, flow.C, J=np.eye(144)[[5, 40]] - np.eye(144)[[6, 52]]),
        "the whole state": P(heat.A + 0.1 * heat.E, heat.B[:, 1], E=heat.E),
        "full": P(np.linalg.solve(heat.E.toarray(), heat.A.toarray()) + 0.1 * np.eye(heat.n), heat.B, heat.C),
    }[case]
    K = lh.hinf_controller(system)
    A, B, C = (sp.csr_array(M).toarray() for M in (system.A, system.B, system.C))
    N = np.eye(system.n) if system.J is None else scipy.linalg.null_space(system.J)
    A, B = (
        np.linalg.solve(np.eye(len(N.T)) if system.E is None else system.E.toarray(), M) for M in (N.T @ A @ N, N.T @ B)
    )
    plant = A, B, B, C @ N, C @ N
    assert K.gamma == pytest.approx(reference.norm(plant, K), rel=1e-5) and K.report.order <= 10
    assert [reference.is_feasible(plant, K.report.limit * (1 + step)) for step in (-2e-5, 2e-5)] == [False, True]


def test_an_order_that_is_too_low_warns_with_its_norm():
    system, sensor = four_disks()
    with pytest.warns(lh.AccuracyWarning, match="order [12] (reaches the norm|does not stabilise).*raise order"):
        K = lh.hinf_controller(system, order=2, sensors=sensor)
    plant = system.A, system.B, system.B, system.C, np.array([sensor])
    assert (K.report.stable, K.report.order) == (K.gamma < np.inf, len(K.A)) and K.report.gamma == K.gamma
    assert not K.report.converged and K.gamma == pytest.approx(reference.norm(plant, K), rel=1e-5)


def test_a_disturbance_that_nothing_sees_needs_no_controller():
    K = lh.hinf_controller(P(-np.eye(2), np.eye(2), [1, 0]), disturbances=[1])
    assert (K.report.limit, K.gamma, K.report.converged) == (0, 0, True)


@pytest.mark.parametrize(
    ("system", "options", "kind", "message"),
    [
        (P(0, 1, 1), {"gamma": 1.3}, lh.InfeasibleError, "limit 1.41421.*coupling condition"),
        (P(1, 1, 1), {"gamma": 0.9}, lh.InfeasibleError, "limit.*Riccati equation of the state feedback has no"),
        (P(np.diag([1, -1]), [0, 1], [1, 1]), {}, lh.InfeasibleError, "not stabilisable.*mode at 1"),
        (P(np.diag([1, -1]), [[1, 0], [0, 1]], [1, 1]), {"disturbances": [0]}, lh.InfeasibleError, "not stabilisable"),
        (P(np.diag([1, -1]), [1, 1], [1, 1]), {"sensors": [0, 1]}, lh.InfeasibleError, r"no sensor sees.*x\[0\]"),
        (P(np.diag([0, -1]), np.eye(2), [1, 1]), {"disturbances": [1]}, lh.InfeasibleError, "no disturbance reaches"),
        (P(np.diag([0, -1]), [1, 1], [0, 1]), {"sensors": [1, 1]}, lh.InfeasibleError, "imaginary axis.*hidden"),
        (P(-1, 1, 1), {"noise": 0}, lh.InputError, "noise must be positive"),
        (P(-1, 1, 1, D=1), {}, lh.InputError, "feedthrough D"),
        (P(-1, 1, 1), {"gamma": -1}, lh.InputError, "gamma"),
        (P(-1, 1, 1), {"order": 0}, lh.InputError, "order"),
        (P(-1, 1, 1), {"sensors": [1, 2]}, lh.InputError, "sensors"),
    ],
)
def test_refusals(system, options, kind, message):
    with pytest.raises(kind, match=message):
        lh.hinf_controller(system, **options)


def test_the_sampled_norm_tends_to_the_continuous_one_and_bounds_a_simulation(K):
    assert K.sampled(1e-3).gamma == pytest.approx(K.gamma, rel=0.01)
    with pytest.warns(lh.AccuracyWarning, match="has the norm.*sample faster"):
        slow = K.sampled(0.15)
    run = lh.simulate(SPRING, [0, 0], (0, 20), slow, inputs=lambda t: [0, np.sin(t) * (t < 2 * np.pi)], rtol=1e-4)
    assert np.abs(run.states[-1]).max() < 0.01 and 0 < 2 * run.cost + K.report.aim**2 * np.pi < slow.gamma**2 * np.pi
    with pytest.warns(lh.AccuracyWarning, match="is unstable"):
        assert lh.simulate(SPRING, [1, 0], (0, 100), K.sampled(1.5), rtol=1e-3).blew_up


@needs_compiler
def test_the_sampled_controller_in_c(K, tmp_path):
    Y, sampled = np.sin(np.arange(40.0))[:, None], K.sampled(0.005)
    Y[5:30], Y[33], running = np.nan, np.inf, sampled.start()
    U = np.array([running.step(y) for y in Y])
    assert np.isfinite(U).all() and not U[:, 1].any() and error(in_c(sampled, Y, tmp_path), U) < 1e-12


@pytest.mark.slow
def test_files_plots_python_control_and_the_command(K, tmp_path, capsys):
    K.save(tmp_path / "K.h5")
    for each in (lh.load_result(tmp_path / "K.h5"), pickle.loads(pickle.dumps(K))):
        assert np.array_equal(each.B, K.B) and each.report == K.report
    lines = {line.get_label(): line.get_ydata() for line in each.plot().axes[0].lines}
    assert max(lines["closed loop"]) == pytest.approx(K.gamma, rel=1e-2) and lines["open loop"][0] == pytest.approx(
        0.075, rel=0.02
    )
    loop = control.feedback(control.ss(SPRING.A, SPRING.B[:, :1], SPRING.C, 0), to_state_space(K), sign=1)
    assert loop.poles().real.max() < 0
    lh.save_system(SPRING, model := str(tmp_path / "plant.npz"))
    options = ["--disturbances", "1", "--noise", "0.5", "--period", "0.005", "--c", str(tmp_path), "--json"]
    assert main(["hinf", model, *options, "-o", output := str(tmp_path / "sampled.h5")]) == 0
    assert (
        json.loads(capsys.readouterr().out)["report"]["gamma"] == pytest.approx(K.gamma) and main(["info", output]) == 0
    )
    assert lh.load_result(output).start().step(1.0) == pytest.approx(K.sampled(0.005).start().step(1.0))
    assert (tmp_path / "controller.h").exists() and main(["hinf", model, "--gamma", "0.1"]) == 3
