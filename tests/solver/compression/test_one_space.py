"""The route that projects first, against exact terms and dense Riccati solutions; and its fallback."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from control_models import patch
from rescaling import Units
from support import bump, convection, draws, error, second_difference, sine_states, square, string

import lowrank_hinf as lh
from lowrank_hinf.numerics.linalg.factorization import Family
from lowrank_hinf.solver.backends import compressed


@pytest.fixture
def routes(monkeypatch):
    """The names of those that were begun."""
    begun = []
    for name in ("projected_first", "prepared"):
        route = getattr(compressed, name)
        monkeypatch.setattr(compressed, name, lambda *given, n=name, route=route: begun.append(n) or route(*given))
    return begun


def rod(n=1000, growth=0.0):
    """Heated at its very end, which makes the gain rough."""
    nodes = np.arange(1, n + 1) / (n + 1)
    identity = sp.eye_array(n)
    A = 0.05 * second_difference(n) + growth * identity
    F = {2: lh.FactoredTerm(identity, [identity] * 2), 3: lh.FactoredTerm(-identity, [identity] * 3)}
    system = lh.PolynomialSystem(A, 0.05 * n**2 * np.eye(n, 1), bump(nodes[:, None], 0.3) * 10 / n, F)
    return lh.models.Model(system, np.sin(np.pi * nodes), nodes)


def plate(m=32, growth=0.0):
    """Its input, its output and its state are even in both directions, so that they show no odd mode."""
    nodes = square(m)
    identity = sp.eye_array(m * m)
    A = sp.kronsum(second_difference(m), second_difference(m)) / 10 + growth * identity
    F = {3: lh.FactoredTerm(-identity, [identity] * 3)}
    system = lh.PolynomialSystem(A, 5 * bump(nodes, 0.5), np.ones(m * m) / m**2, F)
    return lh.models.Model(system, np.sin(np.pi * nodes).prod(axis=1), nodes)


def with_inputs(system, B):
    return lh.PolynomialSystem(system.A, B, system.C, system.F, system.E)


def gain(energy):
    return np.atleast_2d(energy.controller(1).jacobian(np.zeros(energy.system.n)))


def assert_honest(energy, X, tol, **problem):
    true = lh.exact_terms(energy.system, X, energy.degree, **problem, tol=tol / 100)
    for k, found in energy.terms(X).items():
        assert error(found, true[k]) <= 1.5 * energy.report.errors[k] + tol / 50
        assert energy.report.errors[k] <= tol


@pytest.mark.parametrize(
    ("model", "degree", "eta"),
    [(rod(), 4, 0.5), (rod(growth=1.0), 3, 1.0), (plate(), 6, 0.0), (plate(), 4, -0.3), (convection(32), 3, 1.0)],
    ids=["rod", "unstable rod", "degree 6", "negative eta", "convection"],
)
def test_the_reported_error_is_the_true_one(model, degree, eta, routes):
    energy = lh.future_energy(model.system, degree, eta, backend=lh.Tucker(1e-4, model.x0))
    assert routes == ["projected_first"]
    assert_honest(energy, model.x0[None], 1e-4, eta=eta)


def test_it_holds_on_new_draws_with_a_mass_matrix(routes):
    model = lh.models.burgers(1024)
    states = sine_states(model.nodes, 1)
    energy = lh.future_energy(model.system, 4, 0.5, backend=lh.Tucker(1e-4, states))
    X = draws(states, 8)
    true = lh.exact_terms(model.system, X, 4, 0.5, tol=1e-6)
    assert routes == ["projected_first"]
    assert all(error(found, true[k]) < 1e-4 for k, found in energy.terms(X).items())


def test_units_do_not_matter(routes):
    model = rod()
    units = Units(np.full(1000, 1e-3), np.full(1000, 4e6), time=3600.0, inputs=1.0, outputs=1.0)
    system = units.system(model.system)
    energy = lh.future_energy(system, 4, 0.5, backend=lh.Tucker(1e-4, 1e3 * model.x0))
    assert routes == ["projected_first"]
    assert_honest(energy, 1e3 * model.x0[None], 1e-4, eta=0.5)


@pytest.mark.parametrize("model", [rod(), convection(32)], ids=["input at a boundary", "convection"])
def test_the_gain_is_right_at_every_state(model, routes):
    energy = lh.future_energy(model.system, 3, 1.0, backend=lh.Tucker(1e-5, model.x0))
    assert routes == ["projected_first"]
    true = gain(lh.future_energy(model.system, 2, 1.0, backend=lh.Tucker(1e-8, model.x0)))
    assert error(gain(energy), true) < 1e-5
    assert energy.report.feedback_errors[2] < 1e-5


def test_a_cost_on_the_whole_state_with_a_cross_term(routes):
    model = patch(1000)
    cost = {"Q": 2e-3, "R": 0.1, "N": 1e-4 * bump(model.nodes[:, None], 0.5)[:, None]}
    value = lh.regulator(model.system, 4, **cost, backend=lh.Tucker(1e-4, model.x0))
    assert routes == ["projected_first"]
    assert_honest(value, model.x0[None], 1e-4, kind="regulator", **cost)


def test_a_game(routes):
    model = plate()
    system = with_inputs(model.system, np.column_stack([model.system.B, bump(model.nodes, 0.3)]))
    game = {"disturbances": [1], "gamma": 0.5}
    value = lh.regulator(system, 4, **game, backend=lh.Tucker(1e-4, model.x0))
    assert routes == ["projected_first"]
    assert_honest(value, model.x0[None], 1e-4, kind="regulator", **game)


def test_the_dual(routes):
    model = convection(32)
    energy = lh.dual_past_energy(model.system, 3, 0.5, backend=lh.Tucker(1e-4, model.x0))
    assert routes == ["projected_first"]
    assert_honest(energy, model.x0[None], 1e-4, eta=0.5, kind="dual")


def test_a_constraint(routes):
    model = plate()
    J = sp.csr_array((np.abs(model.nodes - 0.25) < 0.05).all(axis=1)[None].astype(float))
    system = lh.PolynomialSystem(model.system.A, model.system.B, model.system.C, model.system.F, J=J)
    x = model.x0 - J.T @ (J @ model.x0) / J.sum()
    energy = lh.future_energy(system, 4, 1.0, backend=lh.Tucker(1e-4, x))
    assert routes == ["projected_first"]
    assert_honest(energy, x[None], 1e-4, eta=1.0)


def test_a_train_and_a_compression_of_it(routes):
    model = rod()
    energy = lh.future_energy(model.system, 5, 0.5, backend=lh.TensorTrain(1e-5, model.x0))
    assert_honest(energy, model.x0[None], 1e-5, eta=0.5)
    assert_honest(energy.compress(lh.Tucker(1e-2, model.x0)), model.x0[None], 1e-2, eta=0.5)
    assert routes == ["projected_first"] * 2


def test_a_balancing_agrees_with_that_by_iterations(routes, monkeypatch):
    system = rod().system
    found = lh.balance(system, 3, 0.5, 3, backend="tucker")
    assert set(routes) == {"projected_first"}
    monkeypatch.setattr(compressed, "may_project_first", lambda request: False)
    true = lh.balance(system, 3, 0.5, 3, backend=lh.Tucker(1e-6))
    assert found.sigma_squared == pytest.approx(true.sigma_squared, rel=1e-4)


@pytest.mark.parametrize(("model", "fallback"), [(plate(), []), (rod(), ["prepared"])], ids=["fine", "too coarse"])
def test_a_reach_energy_keeps_its_own_quadratic_term_if_the_check_confirms_it(model, fallback, routes):
    reach = lh.reach_energy(model.system, 4, 0.5, backend="tucker")
    assert routes == ["projected_first", *fallback]
    fine = lh.reach_energy(model.system, 2, 0.5, backend=lh.Tucker(1e-9))
    assert reach.terms(1.0)[2] == pytest.approx(fine(1.0), rel=1e-6)


def test_a_cost_that_sees_a_boundary_layer(routes):
    """Each decade of the rates carries the same share of it, though the fast motions are tiny."""
    model = rod()
    system = lh.PolynomialSystem(model.system.A, model.system.C.T, model.system.B.T, model.system.F)
    x = 1 - model.nodes
    energy = lh.future_energy(system, 3, 0.0, backend=lh.Tucker(1e-4, x))
    poles, modes = np.linalg.eigh(system.A.toarray())
    outputs = (system.C @ modes)[0] * (x @ modes)
    assert routes == ["projected_first"]
    assert energy.terms(x)[2] == pytest.approx(
        -outputs @ (outputs / np.add.outer(poles, poles)).sum(axis=1) / 2, rel=2e-5
    )


@pytest.mark.parametrize("frequency", [0.0, 3e5])
def test_an_unstable_mode_that_no_state_and_no_output_shows_is_stabilised(frequency, routes):
    model = plate()
    plain = model.system
    n = plain.n + 2
    A = sp.block_diag([plain.A, [[0.5, frequency], [-frequency, 0.5 if frequency else -1.0]]])
    inside = sp.eye_array(plain.n, n)
    F = {3: lh.FactoredTerm(-inside.T, [inside] * 3)}
    system = lh.PolynomialSystem(A, np.append(plain.B, [1e-3, 0]), np.append(plain.C, [0, 0]), F)
    energy = lh.future_energy(system, 4, 1.0, backend=lh.Tucker(1e-4, np.append(model.x0, [0, 0])))
    assert routes[0] == "projected_first"
    assert scipy.linalg.eigvals(A.toarray() + system.B @ gain(energy)).real.max() < -0.4


def test_a_hidden_mode_that_no_input_reaches_is_named(routes):
    model = plate(growth=6.0)  # the first odd modes decay at the rate 4.9 without it
    with pytest.raises(lh.InfeasibleError, match="not stabilisable"):
        lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-4, model.x0))
    assert routes == ["projected_first", "prepared"]


def test_few_factorisations_serve(monkeypatch):
    pytest.importorskip("rslab", reason="without its inertia, the test of stability takes factorisations of its own")
    model = lh.models.allen_cahn_2d(40)
    shifts = []
    factor = Family.factor
    monkeypatch.setattr(
        Family, "factor", lambda self, shift: shifts.append((self.A.shape[0], shift)) or factor(self, shift)
    )
    lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-4, model.x0))
    assert 1 <= sum(n == model.system.n for n, _ in shifts) <= 4


def test_iterations_take_over_where_the_space_would_be_too_large(routes, monkeypatch):
    monkeypatch.setattr("lowrank_hinf.solver.compression.one_space._MOST_DIRECTIONS", 12)
    model = convection(32)
    energy = lh.future_energy(model.system, 3, 1.0, backend=lh.Tucker(1e-4, model.x0))
    assert routes == ["projected_first", "prepared"]
    assert_honest(energy, model.x0[None], 1e-4, eta=1.0)


def test_waves_and_a_quadratic_alone_go_to_the_iterations_at_once(routes):
    model = string(500, (2.0, 1e-2))
    lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-2, model.x0))
    model = rod()
    assert lh.future_energy(model.system, 2, 0.5, backend=lh.Tucker(1e-4, model.x0)).report.errors[2] < 1e-7
    assert routes == ["prepared"] * 2
