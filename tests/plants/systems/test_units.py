"""A model in other units gives the same results in those units, and a report covers the coefficients returned."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from rescaling import Units, scaled, scaled_term
from support import convection, error, general_system, random_matrices, string

import lowrank_hinf as lh
from lowrank_hinf.backends import Solution
from lowrank_hinf.plants.systems.system import dynamics_of

BACKENDS = {
    "dense": lambda states, tol=None: lh.Dense(),
    "tucker": lambda states, tol=1e-6: lh.Tucker(tol, states),
    "tt": lambda states, tol=1e-6: lh.TensorTrain(tol, states),
}
EVERY_BACKEND = pytest.mark.parametrize("backend", BACKENDS)
SEEDS = given(seed=st.integers(0, 10**6))
FEW = settings(max_examples=6)


def small_system(rng):
    """Of a random structure: full, a cascade, decoupled, with E, with a constraint, or with a feedthrough."""
    seed, form = int(rng.integers(1000)), rng.integers(6)
    if form == 0:
        return general_system(seed, 3, 2)
    A, B, C, F = random_matrices(seed, 4)
    poles = -np.diag(1 + np.arange(4) + rng.random(4))
    if form < 3:
        return lh.PolynomialSystem(poles + np.triu(A, 1) * (form == 1), B, C, {3: F[3]})
    if form == 3:
        return lh.PolynomialSystem(poles + A + A.T - np.eye(4), B, C, F, np.eye(4) + np.ones((4, 4)) / 5)
    if form == 4:
        return lh.PolynomialSystem(poles + A - A.T, B, C, F, J=[1, -1, 0.5, 0])
    return lh.PolynomialSystem(A, B, C, F, D=rng.standard_normal((2, 2)) / 5)


def random_units(rng, system, each_port=False):
    """Over 20 decades. An energy weighs inputs against outputs, so those share one unit."""

    def draw(*shape):
        return 10 ** rng.uniform(-10, 10, shape)

    states, ports = draw(system.n), float(draw())
    equations = states * draw() if system.J is not None else draw(system.n) if rng.random() < 0.5 else None
    inputs, outputs = (draw(system.inputs), draw(system.outputs)) if each_port else (ports, ports)
    return Units(states, equations, float(draw()), inputs, outputs)


def case(seed, each_port=False):
    rng = np.random.default_rng(seed)
    system = small_system(rng)
    return system, random_units(rng, system, each_port), 0.2 * rng.standard_normal((3, system.n))


def worth(units):
    """The old energy over the new one."""
    return units.time * units.outputs**2


@pytest.mark.slow
@EVERY_BACKEND
@pytest.mark.parametrize("kind", ["future", "past"])
@FEW
@SEEDS
def test_an_energy_and_its_feedback(backend, kind, seed):
    (system, units, X), solve = case(seed), getattr(lh, f"{kind}_energy")
    x, u, Y = units.states, units.inputs, X / units.states
    true = solve(system, 4, 0.5, backend="dense")
    found = solve(units.system(system), 4, 0.5, backend=BACKENDS[backend](Y))
    tol = 1e-7 if backend == "dense" else 1e-4
    assert all(error(found.terms(Y)[k] * worth(units), term) < tol for k, term in true.terms(X).items())
    assert error(found.gradient(Y) * worth(units) / x, true.gradient(X)) < 10 * tol
    assert error(found.hessian(Y[0]) * worth(units) / np.outer(x, x), true.hessian(X[0])) < 100 * tol
    assert (
        error(found.feedback(Y) * u, true.feedback(X)) < tol
        and error(found.controller()(Y) * u, true.controller()(X)) < tol
    )
    assert error(found.controller().jacobian(Y) * u / x, true.controller().jacobian(X)) < 100 * tol
    assert found.hjb_residual(Y, relative=True) == pytest.approx(true.hjb_residual(X, relative=True), abs=100 * tol)
    assert max(found.check(Y).values()) < tol


@pytest.mark.slow
@EVERY_BACKEND
@FEW
@SEEDS
def test_the_dual_and_the_reach_energy(backend, seed):
    system, units, P = case(seed)
    other, costates, Z = units.system(system), P * units.states / worth(units), P[:, :2] / 5
    true = lh.dual_past_energy(system, 4, 0.5)
    found = lh.dual_past_energy(other, 4, 0.5, backend=BACKENDS[backend](costates))
    assert error(found(costates) * worth(units), true(P)) < 1e-5
    assert error(found.gradient(costates) * units.states, true.gradient(P)) < 1e-4
    true = lh.reach_energy(system, 4, 0.5)
    # Its quartic term can cancel so far that rounding in the trajectories of the check exceeds 1e-6.
    found = lh.reach_energy(other, 4, 0.5, backend=BACKENDS[backend](Z / units.outputs, tol=1e-5))
    assert error(found(Z / units.outputs) * worth(units), true(Z)) < 1e-5
    assert error(found.state(Z / units.outputs) * units.states, true.state(Z)) < 1e-4
    assert error(found.feedback(Z / units.outputs) * units.inputs, true.feedback(Z)) < 1e-4


@pytest.mark.slow
@EVERY_BACKEND
@FEW
@SEEDS
def test_a_regulator_with_a_unit_for_each_input_and_output(backend, seed):
    system, units, X = case(seed, each_port=True)
    n, x, u, rng = system.n, units.states, units.inputs, np.random.default_rng(seed)
    Q, R, N = np.eye(n) + 0.1, np.array([[1, 0.2], [0.2, 2]]), rng.uniform(-0.2, 0.2, (n, 2))
    q, r = rng.standard_normal((1, n**3)), rng.standard_normal((4, n)) / 5
    weights = [scaled(x, Q, x), scaled(u, R, u), scaled(x, N, u)]
    weights += [{3: scaled_term(np.ones(1), q, [x] * 3)}, {1: scaled_term(np.kron(u, u), r, [x])}]
    true = lh.regulator(system, 4, Q, R, N, {3: q}, {1: r})
    found = lh.regulator(units.system(system), 4, *weights, backend=BACKENDS[backend](X / x))
    assert (
        error(found(X / x) * units.time, true(X)) < 1e-5 and error(found.feedback(X / x) * u, true.feedback(X)) < 1e-4
    )
    assert error(found.controller().jacobian(X / x) * u[:, None] / x, true.controller().jacobian(X)) < 1e-3
    start = X[0] / 4
    old = lh.simulate(system, start, (0, 2), true.controller(), t_eval=[1, 2])
    new = lh.simulate(found.system, start / x, (0, 2 / units.time), found.controller(), t_eval=old.t / units.time)
    assert error(new.inputs * u, old.inputs) < 1e-4 and new.cost * units.time == pytest.approx(old.cost, rel=1e-4)


@pytest.mark.slow
@FEW
@SEEDS
def test_exact_terms_the_smallest_gamma_and_a_comparison(seed):
    system, units, X = case(seed)
    other, true = units.system(system), lh.future_energy(system, 4, 0.5).terms(X)
    found = lh.exact_terms(other, X / units.states, 4, 0.5)
    assert all(error(found[k] * worth(units), true[k]) < 1e-7 for k in true)
    assert lh.smallest_gamma(other) == pytest.approx(lh.smallest_gamma(system), rel=1e-9)
    assert max(row["value_error"] for row in lh.compare(other, 4, 0.5, [lh.Tucker(1e-6)])) < 1e-5


@pytest.mark.slow
@EVERY_BACKEND
@FEW
@SEEDS
def test_a_balancing(backend, seed):
    system, units, X = case(seed)
    true = lh.balance(system, 4, 0.5, 2)
    found = lh.balance(units.system(system), 4, 0.5, 2, backend=BACKENDS[backend](None))
    unit = np.sqrt(worth(units))  # of z, whose signs follow the largest entry of each mode in the units given
    signs = np.sign(np.diagonal(true.coordinates(found.state(1e-6 * np.eye(2) / unit) * units.states)))
    assert found.sigma_squared * (signs[:, None] / unit) ** np.arange(3) == pytest.approx(
        true.sigma_squared, rel=1e-4, abs=1e-9
    )
    z = X[:, :2] / 20
    assert error(found.state(z * signs / unit) * units.states, true.state(z)) < 1e-4


@pytest.mark.slow
@FEW
@SEEDS
def test_a_simulation_an_equilibrium_and_a_reduced_model(seed):
    system, units, X = case(seed)
    other, x, span = units.system(system), units.states, np.array([0, 3.0])

    def old_input(t):
        return 0.05 * np.array([np.sin(t), t > 1])

    def new_input(t):
        return old_input(t * units.time) / units.inputs

    old = lh.simulate(system, X[0], span, lambda x: -x[:2] / 5, t_eval=span, inputs=old_input)
    new = lh.simulate(
        other,
        X[0] / x,
        span / units.time,
        lambda y: -(y * x)[:2] / 5 / units.inputs,
        t_eval=span / units.time,
        inputs=new_input,
    )
    assert error(new.states * x, old.states) < 1e-7 and new.cost * worth(units) == pytest.approx(old.cost, rel=1e-7)
    rest = lh.equilibrium(other, u=new_input(2 / units.time))
    assert error(rest * x, lh.equilibrium(system, u=old_input(2))) < 1e-9
    assert np.array_equal(other.about(rest, new_input(2 / units.time)).x_rest, rest)
    true = lh.reduce(system, 2, old_input, span, rtol=1e-6)
    found = lh.reduce(other, 2, new_input, span / units.time, rtol=1e-6)
    for method, tol in (("linear", 1e-3), ("manifold", 1e-3), ("gramians", 0.3)):  # the last draws random states
        assert found.report.errors[method] == pytest.approx(true.report.errors[method], rel=tol)
    true, found = (lh.reduce(s, 2, method="manifold") for s in (system, other))
    assert error(found.decode(found.encode(X / x / 9)) * x, true.decode(true.encode(X / 9))) < 1e-7


MESHES = {
    "heat": lambda: lh.models.heat(160),
    "Burgers": lambda: lh.models.burgers(160),
    "convection": lambda: convection(14),
    "string": lambda: string(100, (1.0, 1e-2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("graded", [False, True])
def test_a_mesh_in_rough_or_in_graded_units(name, graded):
    model, rng = MESHES[name](), np.random.default_rng(0)
    units = random_units(rng, model.system)
    units.states = np.logspace(-10, 10, model.system.n) if graded else units.states
    start, true = model.x0 / units.states, lh.future_energy(model.system, 4, 0.5, backend=lh.Tucker(1e-6, model.x0))
    found = lh.future_energy(units.system(model.system), 4, 0.5, backend=lh.Tucker(1e-5, start))
    assert all(error(found.terms(start)[k] * worth(units), term) < 1e-5 for k, term in true.terms(model.x0).items())
    assert found.report.rank <= 1.5 * true.report.rank
    exact = lh.future_energy(units.system(model.system), 2, 0.5, backend="dense")
    assert exact(start) * worth(units) == pytest.approx(true.terms(model.x0)[2], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_string_with_its_velocities_in_other_units(unit):
    model, units = string(100), Units(np.repeat([1, unit], 100))
    true, found = (
        lh.future_energy(system, 4, 1.0, backend=lh.Tucker(1e-4, x0)).terms(x0)
        for system, x0 in ((model.system, model.x0), (units.system(model.system), model.x0 / units.states))
    )
    assert found == pytest.approx(true, rel=2e-4)


@pytest.mark.parametrize("cutoff", [1e-4, 1, 1e4, 1e9])
def test_a_filter_in_companion_form(cutoff):
    A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(6, cutoff, analog=True))
    system, x = lh.PolynomialSystem(A, B, C), cutoff ** -np.arange(1.0, 7)
    assert lh.regulator(system, 2)(x) * cutoff == pytest.approx(120.586588, rel=1e-8)
    assert lh.balance(system, 2, 0.0).hankel_values[:3] == pytest.approx([0.94706752, 0.70012889, 0.32543593])
    small = lh.reduce(system, 4, method="linear").system
    for s in 1j * np.geomspace(0.01, 100, 40):
        full = np.polyval(scipy.signal.butter(6, 1, analog=True)[1], s)
        assert abs(small.C @ np.linalg.solve(s * cutoff * np.eye(4) - small.A, small.B) - 1 / full) < 0.0234


@pytest.mark.parametrize("name", [name for name in lh.models.__all__ if name not in ("Model", "cart_pole")])
def test_a_well_scaled_model_is_left_alone(name):
    system = getattr(lh.models, name)().system
    assert dynamics_of(system).scaling.is_trivial and dynamics_of(system).A is system.A


def test_a_symmetric_pencil_stays_symmetric():
    heat, scales = lh.models.burgers(40).system, np.logspace(-8, 8, 39)
    dynamics = dynamics_of(Units(scales, scales).system(heat))
    for matrix in (dynamics.A, dynamics.mass.E):
        assert abs(matrix - matrix.T).max() <= 1e-15 * abs(matrix).max() and np.ptp(np.log2(abs(matrix.diagonal()))) < 3


def test_a_mass_matrix_without_a_diagonal():
    A, B, C, F = random_matrices(0, 4)
    system, turn = lh.PolynomialSystem(A, B, C, F), sp.csr_array(np.roll(np.eye(4), 1, axis=0))
    turned = lh.PolynomialSystem(turn @ A, turn @ B, C, {p: turn @ term for p, term in F.items()}, turn)
    units, x = Units(np.logspace(-9, 9, 4), np.logspace(7, -7, 4)), np.full(4, 0.1)
    found = lh.future_energy(units.system(turned), 4, 0.5)
    assert found.terms(x / units.states) == pytest.approx(lh.future_energy(system, 4, 0.5).terms(x), rel=1e-10)


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("solve", [lh.future_energy, lh.past_energy])
def test_coefficients_that_are_worse_than_their_claim_are_exposed(degree, solve):
    class Spoiling:
        name, plan = "spoiling", lh.Dense().plan

        def solve(self, problem):
            exact = lh.Dense().solve(problem)
            spoilt = lh.SymmetricTensor.from_dense(1.001 * exact.coefficients[degree].to_dense())
            return Solution({**exact.coefficients, degree: spoilt}, exact.errors, exact.method)

    system = general_system()
    for model in (system, Units(np.array([1e-9, 1, 1e9]), time=1e6).system(system)):
        with pytest.warns(lh.AccuracyWarning, match="of the HJB equation"):
            errors = solve(model, 4, 0.5, backend=Spoiling()).report.errors
        assert 1e-5 < errors[degree] < 2e-3 and all(errors[k] < 1e-10 for k in range(2, degree))


def test_a_mass_matrix_whose_pivots_tie():
    E = np.array([[1, 10, -0.001], [1, 0, 0.001], [100, -1000, 0]])
    system = lh.PolynomialSystem(-E, E[:, 0], [1, 0, 0], E=E)
    assert lh.future_energy(system, 2, 0.0)([1, 0, 0]) == pytest.approx(1 / 4)


@pytest.mark.parametrize("unit", [1e-9, 1e10, 1e25])
def test_the_validity_radius_in_any_unit(unit):
    def radius(unit):
        system = lh.PolynomialSystem(-1, unit, 1 / unit, G={1: 1})
        return lh.validity_radius(lh.future_energy(system, 3, 1.0), [1.0]) / unit

    assert 0 < radius(unit) == pytest.approx(radius(1.0), rel=1e-6)
