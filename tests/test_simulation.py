"""Simulation, the closed-loop cost, and the region in which the series holds."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from support import error, general_system

import lowrank_hinf as lh
from lowrank_hinf.simulation.rate_table import RateTable
from lowrank_hinf.systems.system import dynamics_of

SCALAR = lh.PolynomialSystem(-1, 1, 1, F={2: 1})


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
    system, times = (
        lh.PolynomialSystem(heat.system.A, heat.system.B, heat.system.C, E=heat.system.E),
        np.linspace(0, 3, 4),
    )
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


def test_the_table_of_a_small_system_has_its_jacobian():
    dynamics, x, u = dynamics_of(lh.models.f8_aircraft().system), np.array([0.3, -0.2, 0.5]), np.array([0.7])
    table = RateTable.of(dynamics)
    differences = [(table(x + step, u) - table(x - step, u)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert table.jacobian(x, u) == pytest.approx(np.transpose(differences), abs=1e-7)
