"""Simulation, the closed-loop cost, and the region in which the series holds."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from support import error, general_system

import lowrank_hinf as lh
from lowrank_hinf.closed_loop.simulation.loop import Loop
from lowrank_hinf.closed_loop.simulation.run import Options, Run
from lowrank_hinf.plants.systems.system import dynamics_of
from lowrank_hinf.solver.hjb.equation import Equation

SCALAR = lh.PolynomialSystem(-1, 1, 1, F={2: 1})


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_closed_loop_cost_matches_the_energy_at_the_predicted_order(degree):
    system, x0 = general_system(), np.array([0.06, -0.04, 0.05])
    energy = lh.future_energy(system, degree, 0.6)
    coarse, fine = (
        lh.simulate(system, x, (0, 40), energy.controller(), method="DOP853", rtol=1e-13).cost - energy(x)
        for x in (x0, x0 / 2)
    )
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.3)


def test_past_energy_is_the_cost_backwards_in_time():
    energy = lh.past_energy(SCALAR, 8, 0.5)
    assert lh.simulate(SCALAR, 0.1, (0, -30), energy.controller()).cost == pytest.approx(energy(0.1), rel=1e-7)


@pytest.mark.parametrize("method", ["Radau", "BDF", "RK45"])
def test_linear_system_with_a_mass_matrix(method):
    heat = lh.models.heat(16)
    system = lh.PolynomialSystem(heat.system.A, heat.system.B, heat.system.C, E=heat.system.E)
    times = np.linspace(0, 3, 4)
    run = lh.simulate(system, heat.x0, (0, 3), lambda x: -system.C @ x, t_eval=times, method=method)
    closed = np.linalg.solve(system.E.toarray(), system.A - system.B @ system.C)
    assert error(run.states, np.array([scipy.linalg.expm(closed * t) @ heat.x0 for t in times])) < 1e-6
    assert np.array_equal(run.t, times) and np.allclose(run.inputs, -run.outputs)
    assert run.running_cost[0] == 0 and run.running_cost[-1] == pytest.approx(run.cost)


def test_a_large_stiff_model_takes_few_steps():
    model = lh.models.heat(1024)
    energy = lh.future_energy(model.system, 4, 0.5, backend=lh.Tucker(states=model.x0))
    run = lh.simulate(model.system, model.x0 / 4, (0, 80), energy.controller(), rtol=1e-6)
    assert run.cost == pytest.approx(energy(model.x0 / 4), rel=1e-5)
    assert len(run.t) < 400


@pytest.mark.parametrize("method", ["Radau", "RK45"])
@pytest.mark.parametrize(("power", "time"), [(2, np.log(2)), (5, np.log(16 / 15) / 4)])
def test_blow_up(method, power, time):
    run = lh.simulate(lh.PolynomialSystem(-1, 1, 1, F={power: 1}), 2.0, (0, 5), method=method)
    assert run.blew_up and run.cost == np.inf and "blew up" in repr(run)
    assert run.t[-1] == pytest.approx(time, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"t_span": (0, 1, 2)}, "t_span"),
        ({"method": "Euler"}, "Radau"),
        ({"t_eval": [2]}, "t_eval"),
        ({"controller": lambda x: [1, 2]}, "must return 1"),
        ({"x0": [1, 2]}, "x0"),
    ],
)
def test_bad_simulations(options, match):
    with pytest.raises(lh.InputError, match=match):
        lh.simulate(SCALAR, **{"x0": 0.1, "t_span": (0, 1)} | options)


def test_validity_radius():
    # V = x²/4 at eta = 0 leaves the residual x³/2 among summands of total size x² ∓ x³/2.
    assert lh.validity_radius(lh.future_energy(SCALAR, 2, 0.0), [[3.0], [-1.0]], 0.01) == pytest.approx(
        [0.02 / 1.01, 0.02 / 0.99], rel=1e-5
    )
    radii = [lh.validity_radius(lh.future_energy(SCALAR, degree, 0.5), 1.0) for degree in (2, 4, 8)]
    assert radii[0] < radii[1] < radii[2]
    assert lh.validity_radius(lh.future_energy(lh.PolynomialSystem(-1, 1, 1), 2, 0.5), 1.0) == np.inf


def test_plots():
    energy = lh.future_energy(general_system(), 4, 0.5)
    line = lh.plot_energy(energy, [2, 0, 0], 0.5).lines[-1]
    assert line.get_ydata()[-1] == pytest.approx(energy([0.5, 0, 0]))
    assert lh.plot_residual(energy, [1, 0, 0]).get_yscale() == "log"
    assert lh.plot_residual(energy, np.eye(3)[:2], points=11).collections
    plt.close("all")


@pytest.mark.parametrize("size", [1.0, 1e-12])
def test_inputs_add_to_the_feedback(size):
    t = np.linspace(0, 4, 9)
    run = lh.simulate(
        lh.PolynomialSystem(0, 1, 1), 0, (0, 4), lambda x: -x, t_eval=t, inputs=lambda t: size * np.sin(t)
    )
    true = size * (np.sin(t) - np.cos(t) + np.exp(-t)) / 2
    assert run.states[:, 0] == pytest.approx(true, rel=1e-6, abs=0)
    assert run.inputs[:, 0] == pytest.approx(size * np.sin(t) - true, rel=1e-6, abs=0)


def test_a_late_pulse_is_not_stepped_over():
    run = lh.simulate(lh.PolynomialSystem(0, 1, 1), 0, (0, 100), inputs=lambda t: float(71 < t < 71.3))
    assert run.states[-1, 0] == pytest.approx(0.3, rel=1e-6)


def test_the_dense_form_of_a_small_system_has_its_rate_and_its_jacobians():
    dynamics, x, u = dynamics_of(lh.models.f8_aircraft().system), np.array([0.3, -0.2, 0.5]), np.array([0.7])
    X, U, steps = x[:, None], u[:, None], 1e-6 * np.eye(3)
    differences = (dynamics.rate(X + steps, U) - dynamics.rate(X - steps, U)) / 2e-6
    assert dynamics.explicit.rate(X, U) == pytest.approx(dynamics.rate(X, U))
    assert dynamics.explicit.jacobian(x, u) == pytest.approx(differences, abs=1e-7)
    assert dynamics.explicit.jacobians(X, U, np.zeros((1, 3)))[0] == pytest.approx(differences, abs=1e-7)


LAG = lh.PolynomialSystem(-1, 1, 1)
METHODS = pytest.mark.parametrize("method", ["Radau", "BDF", "RK45"])


@METHODS
@pytest.mark.parametrize("start", np.linspace(4, 6, 7)[::2] + 0.013)
def test_a_pulse_on_a_ramp(method, start):
    run = lh.simulate(
        LAG, 0, (0, 10), t_eval=[start + 1], method=method, inputs=lambda t: 5 * t + (0 <= t - start < 0.05)
    )
    assert run.states[0, 0] - 5 * (start + np.exp(-start - 1)) == pytest.approx(0.018862, abs=2e-6)


@METHODS
@pytest.mark.parametrize(
    ("pulse", "area"),
    [(lambda t: float(0 < t < 0.011), 0.011), (lambda t: np.exp(-((t / 0.01) ** 2)), 0.01 * np.pi**0.5)],
)
@pytest.mark.parametrize("span", [(0, 10), (10, 0)])
def test_a_narrow_pulse_on_a_wave(method, pulse, area, span):
    run = lh.simulate(
        lh.PolynomialSystem(0, 1, 1), 0, span, method=method, inputs=lambda t: 30 * np.cos(t) + pulse(t - 4.37)
    )
    assert run.states[-1, 0] * np.sign(span[1] - span[0]) - 30 * np.sin(10) == pytest.approx(area, rel=5e-3)


@pytest.mark.parametrize("method", ["Radau", "BDF"])
@pytest.mark.parametrize(("tau", "start"), [(0.01, 3600), (1e-6, 1)])
def test_a_fast_lag_under_a_late_step(method, tau, start):
    system, step = lh.PolynomialSystem(-1 / tau, 1 / tau, 1), lambda t: float(t >= start)
    run = lh.simulate(system, 0, (0, 2 * start), t_eval=[start + tau], method=method, inputs=step)
    assert run.states[0, 0] == pytest.approx(1 - np.exp(-1), rel=1e-6)


def test_a_held_input_takes_about_a_step_a_sample():
    held, A = np.random.default_rng(0).standard_normal(201), np.array([[0, 1], [-4, -0.4]])
    run = lh.simulate(lh.PolynomialSystem(A, [0, 1]), [0, 0], (0, 10), inputs=lambda t: held[int(20 * t)])
    transition, x = scipy.linalg.expm(0.05 * np.block([[A, np.eye(2)[:, 1:]], [np.zeros(3)]]))[:2], np.zeros(2)
    for u in held[:200]:
        x = transition @ [*x, u]
    assert error(run.states[-1], x) < 1e-8 and len(run.t) < 400


def test_an_input_function_may_reuse_its_array():
    buffer = np.zeros(1)

    def filling(t):
        buffer[0] = np.sin(t)
        return buffer

    reused, fresh = (lh.simulate(LAG, 0, (0, np.pi), inputs=u) for u in (filling, np.sin))
    assert reused.cost == fresh.cost and np.array_equal(reused.inputs, fresh.inputs)
    assert lh.reduce(LAG, 1, filling, (0, np.pi)).report.error < 1e-7


def test_an_unstable_pole_at_the_inverse_of_the_span():
    run = lh.simulate(lh.PolynomialSystem(1, 1, 1), 0, (0, np.e), inputs=np.sin)
    assert run.states[-1, 0] == pytest.approx((np.exp(np.e) - np.sin(np.e) - np.cos(np.e)) / 2, rel=1e-8)


def test_a_pressure_in_pascals_has_not_blown_up():
    A = np.array([[-4, 4e-6], [-2.8e9, -1.4]])
    run = lh.simulate(lh.PolynomialSystem(A, [1, 0], [1, 0]), [0.1, 0], (0, 0.2))
    assert not run.blew_up and run.cost == pytest.approx(3.018e-4, rel=1e-4) and np.abs(run.states).max() > 1e6


def test_a_tiny_start_may_grow_to_a_limit_cycle():
    system = lh.PolynomialSystem([[0, 1], [-1, 2]], [0, 1], F={3: lh.SparseTerm([1], [[0, 0, 1]], [-2], (2, 2))})
    run = lh.simulate(system, [1e-12, 0], (0, 40), rtol=1e-6)
    assert not run.blew_up and np.abs(run.states[:, 0]).max() == pytest.approx(2.02, abs=0.01)


@METHODS
@pytest.mark.parametrize(
    ("x0", "controller"), [(1, lambda x: np.nan), (0, lambda x: -x / abs(x)), (1, lambda x: np.sqrt(x - 0.5) * 0)]
)
def test_a_controller_that_gives_nan_is_named(method, x0, controller):
    with pytest.raises(lh.InputError, match="controller returned NaN"):
        lh.simulate(LAG, x0, (0, 5), controller, method=method)


def impatient(system, x0, end, controller=None, method="Radau", rtol=1e-8):
    loop = Loop(Equation(system, "future", 1.0), controller, None)
    run = Run(
        loop,
        loop.equation.solved_at(np.array([x0], float))[0],
        np.array([0.0, end]),
        Options(method, rtol, patience=2000),
    )
    with np.errstate(all="ignore"):
        list(run)
    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "options", "match"),
    [
        (lh.PolynomialSystem(-1e9, 1, 1), {"method": "RK45"}, 'stiff, use "Radau"'),
        (LAG, {"controller": lambda x: -np.sign(x)}, "chatter"),
    ],
)
def test_a_run_that_crawls_ends_with_a_reason(system, options, match):
    with pytest.raises(lh.SolveError, match=match):
        impatient(system, [1], 10, **options)


@pytest.mark.slow
def test_an_oscillation_that_grows_ever_faster_has_blown_up():
    system = lh.PolynomialSystem([[0, 1], [-1, 0.3]], [0, 1], F={3: lh.SparseTerm([1], [[0, 0, 0]], [-1], (2, 2))})
    assert impatient(system, [1, 0], 1000, rtol=1e-3).blew_up


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"controller": lambda t: float(t > 1)}, "given as inputs="),
        ({"controller": np.sin}, "given as inputs="),
        ({"inputs": lambda t: np.nan if t > 0.5 else 0.0}, "NaN.* at t = 0.5"),
        ({"inputs": lambda t: [1, [2]]}, "rectangular"),
        ({"inputs": lambda t, rng=np.random.default_rng(0): rng.random()}, "random numbers"),  # noqa: B008
        ({"eta": np.ones(2)}, "eta must be"),
    ],
)
def test_misplaced_arguments_get_our_errors(options, match):
    with pytest.raises(lh.InputError, match=match):
        lh.simulate(lh.PolynomialSystem(-np.eye(2), [1, 0]), [1, 1], (0, 1), **options)


def test_inputs_near_underflow():
    run = lh.simulate(LAG, 0, (0, 1), inputs=lambda t: 1e-200)
    assert run.states[-1, 0] == pytest.approx(1e-200 * (1 - np.exp(-1)), rel=1e-8, abs=0)


@pytest.mark.parametrize("method", ["Radau", "BDF"])
def test_a_large_model_with_a_mass_matrix_against_its_modes(method):
    model = lh.models.burgers(600)
    system = lh.PolynomialSystem(model.system.A, model.system.B, E=model.system.E)
    rates, modes = scipy.linalg.eigh(system.A.toarray(), system.E.toarray())
    run = lh.simulate(system, model.x0, (0, 1), t_eval=[0.37], method=method)
    assert error(run.states[0], modes @ (np.exp(0.37 * rates) * (modes.T @ (system.E @ model.x0)))) < 1e-7


@pytest.mark.parametrize("damping", [1.0, 0.0])
def test_a_huge_state_that_the_cubic_term_soon_forgets(damping):
    final = lh.simulate(lh.PolynomialSystem(-damping, 1, 1, {3: -1}), 1e9, (0, 1)).states[-1, 0]
    assert final == pytest.approx(np.expm1(2) ** -0.5 if damping else 0.5**0.5, rel=1e-7)


def test_a_rate_that_overflows():
    with pytest.raises(lh.InputError, match="overflows"):
        lh.simulate(lh.PolynomialSystem(-1, 1, 1, {3: -1}), 1e200, (0, 1))
