"""Plants that are not polynomial, against collocation, closed forms and published numbers."""

import pickle
import warnings

import casadi
import control
import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from scipy.integrate import solve_bvp, solve_ivp, trapezoid
from scipy.optimize import brentq
from support import ROOT, error

import lowrank_hinf as lh
from lowrank_hinf.adapters.casadi import to_function
from lowrank_hinf.adapters.control import from_nlsys, system_to_nlsys
from lowrank_hinf.cli.main import main

N = lh.NonlinearSystem


def upright(x, u):
    return [x[1], np.sin(x[0]) - x[1] / 10 + u[0]]


def tank(x, u):
    """A stirred tank in SI units: mol/m³ and K, with the coolant's temperature as the input."""
    rate = 1.2e9 * np.exp(-8750 / x[1]) * x[0]
    return [(1000 - x[0]) / 60 - rate, (350 - x[1]) / 60 + 0.2092 * rate + 0.03487 * (u[0] - x[1])]


def rod(n):
    """With a sine whose strength varies, a term in two factors, and a mass matrix."""
    s, identity = np.linspace(0, 1, n), sp.eye_array(n, format="csr")
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * n**2 / 10
    terms = [
        lh.PointwiseTerm(identity, lambda y: (1 + s) * np.sin(y), [identity]),
        lh.PointwiseTerm(-identity, lambda y, z: y * np.expm1(z) / 2, [identity, sp.eye_array(n, k=1)]),
    ]
    E = sp.diags_array([0.1, 0.8, 0.1], offsets=[-1, 0, 1], shape=(n, n))
    return N(A, s < 0.5, np.ones(n) / n, E=E, terms=terms), np.sin(np.pi * s)


PENDULUM = N.from_function(upright, 2, 1)


@pytest.mark.parametrize("x0", [(1, 0), (2, 0), (3, 0), (3, 2)])
def test_the_least_costs_of_the_pendulum_against_collocation(x0):
    def conditions(t, z):
        angle, spin, p, q, _ = z
        return np.array(
            [*upright(z, [-q]), -angle - q * np.cos(angle), q / 10 - spin - p, (angle**2 + spin**2 + q**2) / 2]
        )

    t = np.linspace(0, 25, 200)
    guess = np.outer([x0[0], 0, 0, 0, 0], np.exp(-t))
    true = solve_bvp(conditions, lambda a, b: np.r_[a[:2] - x0, b[:2], a[4]], t, guess, tol=1e-7, max_nodes=10**4)
    assert lh.optimal_trajectory(lh.regulator(PENDULUM, 2), x0).value == pytest.approx(true.y[4, -1], rel=1e-6)


@pytest.mark.slow
def test_the_published_cost_of_the_cart_pole():
    model = lh.models.cart_pole()
    law, rate = lh.regulator(model.system, 8, np.diag([3, 0, 3, 0]), 1).controller(), to_function(model.system)
    x, costs = model.x0, []
    for _ in range(10_001):  # Euler's steps, as published
        costs.append(3 * x[0] ** 2 + 3 * x[2] ** 2 + (u := law(x)) @ u)
        x = x + 1e-3 * rate(x, u).full()[:, 0]
    assert trapezoid(costs, dx=1e-3) / 2 == pytest.approx(180.642, abs=5e-4)
    assert lh.simulate(model.system, model.x0, (0, 10), law).cost == pytest.approx(180.642, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2.5])
def test_the_reactor_against_ipopt(size):
    model, h = lh.models.tubular_reactor(8), 1 / 8
    system, x0 = model.system, size * model.x0
    assert np.linalg.eigvals(system.A.toarray()).real.max() > 0
    x, u = casadi.SX.sym("x", 16), casadi.SX.sym("u")
    c, T = casadi.vertsplit(x + casadi.DM(system.x_rest), 8)

    def transport(z):
        return -casadi.diff(casadi.vertcat(1, (z[:-1] + z[1:]) / 2 - casadi.diff(z) / (5 * h), z[-1])) / h

    r = 0.172 * c * casadi.exp(25 - 25 / T)
    f = casadi.Function("f", [x, u], [casadi.vertcat(transport(c) - r, transport(T) + r / 2 - 2.5 * (T - 1 - u))])
    assert np.abs(f(np.zeros(16), 0).full()).max() < 1e-10
    edges, points = np.append(0, np.geomspace(0.02, 12, 30)), casadi.collocation_points(4, "radau")
    derivatives, _, weights = casadi.collocation_coeff(points)
    problem, start, cost = casadi.Opti(), casadi.DM(x0), 0
    for length in np.diff(edges).tolist():
        X, U = problem.variable(16, 4), problem.variable(1, 4)
        problem.subject_to(casadi.horzcat(start, X) @ derivatives == length * f(X, U))
        cost += length * (casadi.sum1((casadi.DM(system.C) @ X) ** 2) + U**2) @ weights / 2
        start = X[:, -1]
    problem.minimize(1e3 * cost)
    problem.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    found = lh.optimal_trajectory(lh.future_energy(system, 2, 1.0), x0).value
    assert found == pytest.approx(problem.solve().value(cost), rel=1e-5)


@pytest.mark.parametrize("units", [np.ones(2), np.array([1e-6, 1e4])])
@pytest.mark.parametrize("guess", [(1000, 300), (500, 352), (100, 380), (900, 420), (0, 300), (10, 335)])
@pytest.mark.parametrize("coolant", [300.0, 310.0])
def test_the_steady_states_of_a_tank_from_rough_guesses(coolant, guess, units):
    def heat(T):
        return tank([1000 / (1 + 7.2e10 * np.exp(-8750 / T)), T], [coolant])[1]

    true = [brentq(heat, T, T + 1, xtol=1e-12) for T in range(280, 450) if heat(T) * heat(T + 1) < 0]
    plant = N.from_function(lambda x, u: np.array(tank(x * units, u)) / units, 2, 1)
    x = lh.equilibrium(plant, guess / units, [coolant])
    assert np.abs(x[1] * units[1] - np.array(true)).min() < 1e-7
    assert np.array_equal(plant.about(x, [coolant]).x_rest, x)


def test_the_tank_from_its_function_to_a_closed_loop():
    plant = N.from_function(tank, 2, 1)
    with pytest.raises(lh.InputError, match="plant.about"):
        lh.regulator(plant, 2)
    rest = lh.equilibrium(plant, [500, 350], [300])
    energy = lh.regulator(plant.about(rest, [300]), 4, np.diag([1e-4, 0.1]), 0.1)
    best, law = lh.optimal_trajectory(energy, [40, 3]), energy.controller()
    run = lh.simulate(plant, rest + [40, 3], (0, 100), lambda x: 300 + law(x - rest), t_eval=[100])
    true = solve_ivp(lambda t, x: tank(x, 300 + law(x - rest)), (0, 100), rest + [40, 3], rtol=1e-10)
    assert run.states[0] == pytest.approx(true.y[:, -1], rel=1e-7)
    assert 0 <= lh.simulate(energy.system, [40, 3], (0, 2000), law).cost / best.value - 1 < 1e-3
    tiny = [1e-9, 1e-10]  # beside 500 mol/m³ and 350 K
    assert lh.optimal_trajectory(energy, tiny).value == pytest.approx(energy(tiny), rel=1e-6, abs=0)
    assert lh.simulate(energy.system, tiny, (0, 3000), law).cost == pytest.approx(energy(tiny), rel=1e-6, abs=0)
    assert 1 < lh.validity_radius(energy, [0, 1]) < 100


def test_the_residual_is_that_of_the_plant_and_of_the_right_order():
    plant, x = rod(6)
    energy = lh.future_energy(plant, 5, 1.0)
    assert np.log2(energy.hjb_residual(x / 50) / energy.hjb_residual(x / 100)) == pytest.approx(6, abs=0.1)
    energy, x = lh.regulator(PENDULUM, 4), np.array([3.0, 1.0])
    p = energy.gradient(x)
    assert energy.hjb_residual(x) == pytest.approx(p @ upright(x, [0]) + (x @ x - p[1] ** 2) / 2)


@pytest.mark.slow
def test_every_call_that_expands_it():
    plant, x = rod(200)
    true = lh.exact_terms(plant.taylor(3), x, 4, 0.5)
    assert lh.exact_terms(plant, x, 4, 0.5) == pytest.approx(true, rel=1e-7)
    for backend in (lh.Tucker(1e-4, x), lh.TensorTrain(1e-4, x)):
        assert lh.future_energy(plant, 4, 0.5, backend=backend).terms(x) == pytest.approx(true, rel=1e-4)
    small, x = rod(8)
    for solve in (lh.dual_past_energy, lh.reach_energy):
        found, expected = (solve(system, 4, 0.5) for system in (small, small.taylor(3)))
        z = np.ones(found.coefficient(2).shape[0])
        assert found.terms(z) == pytest.approx(expected.terms(z), rel=1e-9)
    found, expected = (lh.balance(system, 3, 0.5, 2).sigma_squared for system in (small, small.taylor(2)))
    assert found == pytest.approx(expected, rel=1e-7)
    assert {record["status"] for record in lh.compare(small, 3, 0.5, states=x)} == {"ok"}
    assert [record["status"] for record in lh.sweep([small, "cart_pole", "tubular_reactor"], etas=1.0)] == ["ok"] * 3


@pytest.mark.slow
def test_the_error_of_a_reduced_model_is_against_the_plant():
    plant, t = rod(30)[0], np.linspace(0, 5, 501)
    reduced = lh.reduce(plant, 4, lambda t: 4 * np.sin(t), (0, 5), eta=0.5, method="linear")
    full, own = (
        lh.simulate(s, np.zeros(s.n), (0, 5), inputs=lambda t: 4 * np.sin(t), t_eval=t).outputs
        for s in (plant, reduced.system)
    )
    assert reduced.report.error == pytest.approx(error(own, full), rel=0.05)


@pytest.mark.slow
def test_a_fitted_law_brings_the_plant_to_rest(tmp_path):
    plant = N.from_function(lambda x, u: 2 * np.sin(x) + (1 + np.cos(x) / 2) * u, 1, 1)
    energy = lh.regulator(plant, 2)
    lh.fit_controller(energy, [[2.0], [5.0]]).save(tmp_path / "law.h5")
    assert b"format 2" in (tmp_path / "law.h5").read_bytes()[:60]
    law = lh.load_result(tmp_path / "law.h5")
    cost = lh.simulate(law.system, 5.0, (0, 30), law).cost
    assert cost == pytest.approx(lh.optimal_trajectory(energy, 5.0).value, rel=0.01)


@pytest.mark.parametrize("method", ["Radau", "BDF", "RK45"])
def test_the_domain_of_a_function(method):
    draining = N.from_function(lambda x, u: u - np.sqrt(x) - 1, 1, 1)
    run = lh.simulate(draining, 1.0, (0, 5), method=method)
    assert run.blew_up and "left the domain" in run.message
    assert run.t[-1] == pytest.approx(2 - 2 * np.log(2), rel=1e-5)
    near = lh.simulate(draining, 1.0, (0, 5), inputs=lambda t: 1.01, method=method, rtol=1e-4)
    assert not near.blew_up and near.states[-1, 0] == pytest.approx(1e-4, rel=0.05)
    with pytest.raises(lh.InputError, match="within the domain"):
        lh.simulate(draining, -1.0, (0, 1))
    with pytest.raises(lh.InputError, match="within its domain"):
        lh.equilibrium(draining, -1.0)
    assert lh.equilibrium(draining, 100.0, [1.01]) == pytest.approx(1e-4)


def test_python_control_and_casadi():
    model = control.nlsys(
        lambda t, x, u, p: np.array([x[1], p["g"] * np.sin(x[0]) + np.clip(x[1], -1, 1) + np.cos(x[0]) * u[0]]),
        lambda t, x, u, params: np.tanh(x[0]) + 2 * u,
        states=2, inputs=1, outputs=1, params={"g": 9.0},
    )  # fmt: skip
    plant, x, u = from_nlsys(model), np.array([2.0, -3.0]), np.array([0.5])
    assert to_function(plant)(x, u).full()[:, 0] == pytest.approx(model.dynamics(0, x, u))
    assert system_to_nlsys(plant).dynamics(0, x, u) == pytest.approx(model.dynamics(0, x, u))
    assert system_to_nlsys(plant).output(0, x, u)[0] == pytest.approx(model.output(0, x, u)[0])
    large, x = rod(80)
    assert to_function(large)(x, u).full()[:, 0] == pytest.approx(system_to_nlsys(large).dynamics(0, x, u))
    with pytest.raises(lh.InputError, match="depends on time"):
        from_nlsys(control.nlsys(lambda t, x, u, params: np.sin(t) * x + u, states=1, inputs=1))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_and_pickles(suffix, tmp_path, capsys):
    clipped = N.from_function(lambda x, u: np.clip(x, None, 1) + np.cos(x[0]) * u, 2, 2, lambda x: np.sin(x))
    for plant, x in (rod(80), (N.from_function(tank, 2, 1), [500, 350]), (clipped, [2.0, -1.0])):
        lh.save_system(plant, path := tmp_path / f"plant{suffix}")
        true = lh.simulate(plant, x, (0, 1))
        for again in (lh.load_system(path), pickle.loads(pickle.dumps(plant))):
            run = lh.simulate(again, x, (0, 1))
            assert isinstance(again, N) and run.cost == pytest.approx(true.cost, rel=1e-9)
    assert main(["solve", str(path), "--degree", "4", "--eta", "1", "-o", str(tmp_path / "energy.h5")]) == 0
    assert b"format 3" in (tmp_path / "energy.h5").read_bytes()[:60]
    assert lh.load_energy(tmp_path / "energy.h5").hjb_residual(x) == pytest.approx(
        lh.future_energy(plant, 4, 1.0).hjb_residual(x)
    )


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("steps", lambda steps: steps + [[99, 0, 0]]),
        ("steps", lambda steps: steps[::-1]),
        ("steps", lambda steps: steps * np.nan),
        ("steps", lambda steps: steps[:, :2]),
        ("steps", lambda steps: np.zeros((400_000, 3))),
        ("outputs", lambda outputs: outputs + 1000),
        ("outputs", lambda outputs: outputs[:, :0]),
        ("P_shape", lambda shape: [2, 10**12]),
        ("P_shape", lambda shape: [2, 3]),
    ],
)
def test_a_damaged_record_is_refused(part, change, tmp_path):
    lh.save_system(PENDULUM, path := tmp_path / "plant.npz")
    arrays, name = dict(np.load(path)), f"term1_F_RecordedTerm_{part}"
    np.savez(path, **arrays | {name: change(arrays[name])})
    with pytest.raises((lh.InputError, lh.TooLargeError)):
        lh.load_system(path)


def taylor_pendulum(degree, gravity=sympy.sin):
    a, b = sympy.symbols("a b")
    return lh.PolynomialSystem.from_sympy([b, gravity(a) - b / 10], [0, 1], [a, b], [a, b], degree)


@pytest.mark.parametrize(
    "call",
    [
        lambda system, x: lh.optimal_trajectory(lh.regulator(system, 2), [x, 0]),
        lambda system, x: lh.truncation_error(lh.regulator(system, 2), [x, 0]),
        lambda system, x: lh.simulate(system, [x, 0], (0, 9), lh.regulator(system, 2).controller(), t_eval=[9]),
        lambda system, x: lh.equilibrium(system, u=[-0.9 * x]),
        lambda system, x: lh.simulate(system.about([x, 0], constant=[0, x**3 / 6 - x]), [0.001, 0], (0, 1)),
        pytest.param(
            lambda system, x: lh.fit_controller(lh.regulator(system, 2), [[x, 0]], tol=0.05), marks=pytest.mark.slow
        ),
    ],
)
def test_a_taylor_polynomial_warns_where_its_dropped_terms_matter(call):
    with warnings.catch_warnings():
        warnings.simplefilter("error", lh.ModelWarning)
        call(taylor_pendulum(3), 0.1)
        call(taylor_pendulum(3, lambda a: a - a**3 / 6), 1.0)
    with pytest.warns(lh.ModelWarning, match="NonlinearSystem"):
        call(taylor_pendulum(3), 1.0)


@pytest.mark.parametrize("gravity", [lambda a: 2 * sympy.besselj(1, a), lambda a: 2 * (1 - sympy.cos(a)) / a])
def test_it_warns_for_a_special_function_and_past_a_removable_singularity(gravity):
    lh.simulate(taylor_pendulum(3, gravity), [0, 0.01], (0, 1))
    with pytest.warns(lh.ModelWarning):
        lh.simulate(taylor_pendulum(3, gravity), [0, 2], (0, 1))


@pytest.mark.parametrize("name", ["format3_system.npz", "format3_energy.h5", "format2_controller.h5"])
def test_the_pinned_files_of_a_plant(name):
    path = ROOT / "tests/data" / name
    plant = system_to_nlsys(lh.load_system(path) if path.suffix == ".npz" else lh.load_result(path).system)
    assert plant.dynamics(0, [2.0], [3.0]) == pytest.approx(2 * np.sin(2) + 1 + 3 + 1.5 * np.cos(2))
    assert plant.output(0, [2.0], [3.0])[0] == pytest.approx(np.tanh(2))


@pytest.mark.parametrize("rate", [lambda x: 1 / x, lambda x: np.exp(-x), lambda x: 1 - np.tanh(x)])
def test_a_rate_that_only_fades_has_no_equilibrium(rate):
    with pytest.raises(lh.SolveError, match="no equilibrium"):
        lh.equilibrium(lh.NonlinearSystem.from_function(lambda x, u: rate(x) + u, 1, 1), 1.0)


@pytest.mark.parametrize(
    ("rate", "guess", "root"),
    [
        (lambda x: 1 / x - 1e-6, 1, 1e6),
        (lambda x: np.exp(-x) - 1e-9, 1, np.log(1e9)),
        (lambda x: np.exp(x) - 2, 30, np.log(2)),
    ],
)
def test_an_equilibrium_far_from_the_guess_keeps_its_digits(rate, guess, root):
    plant = lh.NonlinearSystem.from_function(lambda x, u: rate(x) + u, 1, 1)
    assert lh.equilibrium(plant, guess) == pytest.approx([root], rel=1e-10)
