"""The cheap error check against `exact_terms` and the dense backend, and `Energy.check`."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from support import convection, draws, error, general_system, membrane, sine_states, string, term_errors

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.solver.compression.error_estimate import ErrorEstimator
from lowrank_hinf.solver.hjb.equation import Equation
from lowrank_hinf.solver.hjb.solve_quadratic import solve_quadratic
from lowrank_hinf.solver.hjb.subspace import Subspace
from lowrank_hinf.solver.trajectories import refinement
from lowrank_hinf.solver.trajectories.coordinates import Projection
from lowrank_hinf.solver.trajectories.exact import converged_reference
from lowrank_hinf.solver.trajectories.krylov import KrylovSpaces
from lowrank_hinf.solver.trajectories.reference import Reference, relative_norm
from lowrank_hinf.solver.trajectories.series import forcing

ROUGH_ON_PURPOSE = pytest.mark.filterwarnings("ignore:the error reached is .* of little use")


def waves(nodes, count=3):
    """Smooth states on any mesh."""
    rng, nodes = np.random.default_rng(1), nodes.reshape(len(nodes), -1) / nodes.max()
    return np.array([np.prod(np.sin(np.pi * nodes * rng.uniform(1, 3, nodes.shape[1])), axis=1) for _ in range(count)])


def with_small_units(plate, scale):
    """A second plate, measured in huge units, that the first drives and whose square weighs the first one's drift."""
    system, (values, *_) = plate.system, plate.system.F[3].factors
    coupling = 30 * scale * system.E @ sp.diags_array(np.sin(9 * plate.nodes[:, 0]))
    A, L = sp.block_array([[system.A, None], [coupling, system.A - 20 * system.E]]), system.F[3].L
    first, second = sp.hstack([values, 0 * values]), sp.hstack([0 * values, values / scale])
    F = {3: lh.FactoredTerm(sp.vstack([L, 0 * L]), [first, second, second])}
    B, C = np.vstack([system.B, 0 * system.B]), np.hstack([system.C, 0 * system.C])
    return lh.PolynomialSystem(A, B, C, F, sp.block_diag([system.E] * 2))


def cases():
    plate, cube, heat = lh.models.allen_cahn_2d(32), lh.models.reaction_diffusion_3d(11), lh.models.heat(2048)
    flow, drum, wire, chain = convection(32), membrane(8), string(20), lh.models.duffing_chain(100)
    identity, system = sp.eye_array(plate.system.n), plate.system
    terms = {"G": {1: lh.FactoredTerm(system.E, [identity, np.ones((system.n, 1))])}}
    terms["H"] = {2: lh.FactoredTerm(system.C, [identity] * 2)}
    return {
        "convection": (flow.system, 4, 1.0, waves(flow.nodes)),
        "oscillating": (wire.system, 4, 1.0, waves(wire.nodes)),
        "oscillating, 2-D": (drum.system, 4, 0.5, waves(drum.nodes)),
        "derivatives in the term": (chain.system, 4, 1.0, waves(chain.nodes)),
        "unstable": (system, 6, 1.0, waves(plate.nodes)),
        "unstable, 3-D": (cube.system, 4, 1.0, waves(cube.nodes)),
        "stiff": (heat.system, 6, 0.5, waves(heat.nodes)),
        "G and H": (
            lh.PolynomialSystem(system.A, system.B, system.C, system.F, system.E, **terms),
            4,
            1.0,
            waves(plate.nodes),
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", cases())
@ROUGH_ON_PURPOSE
def test_the_check_is_close_to_the_true_error(name):
    system, degree, eta, X = cases()[name]
    energy = lh.future_energy(system, degree, eta, backend=lh.Tucker(rank=12, states=X))
    true = converged_reference(solve_quadratic(Equation(system, "future", eta), 1e-13), X, degree, 1e-7)
    for k in (k for k in range(3, degree + 1) if energy.report.ranks[k]):
        assert 0.5 < energy.report.errors[k] / error(energy.terms(X)[k], true.values[k]) < 2
        if not system.G:
            inputs = (energy.truncate(k).feedback(X) - energy.truncate(k - 1).feedback(X)) / -eta
            assert 0.5 < energy.report.feedback_errors[k] / error(inputs, true.inputs[k]) < 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["convection", "unstable", "G and H"])
@pytest.mark.usefixtures("threads")
def test_rounds_in_a_krylov_space_converge_to_the_full_model(name, monkeypatch):
    system, degree, eta, X = cases()[name]
    sizes, project = [], Projection.__init__
    monkeypatch.setattr(Projection, "__init__", lambda self, *a: sizes.append(a[1].size) or project(self, *a))
    quadratic = solve_quadratic(Equation(system, "future", eta), 1e-13)
    rounds, true = refinement.Refinement(quadratic, X, degree, 1e-4), converged_reference(quadratic, X, degree, 1e-8)
    assert rounds.refine() and rounds.refine() and len(sizes) >= 2 and sizes[-2] < sizes[-1] < system.n / 3
    for part in ("values", "inputs"):
        fine, coarse, exact = (getattr(reference, part) for reference in (rounds.reference, rounds.previous, true))
        for k in range(3, degree + 1):
            change = relative_norm(fine[k] - coarse[k], exact[k])
            assert relative_norm(fine[k] - exact[k], exact[k]) <= change / 2 < 1e-2


@pytest.mark.slow
@ROUGH_ON_PURPOSE
def test_states_in_small_units_do_not_hide_from_the_check():
    plate = lh.models.allen_cahn_2d(23)
    system, X = with_small_units(plate, 1e-7), np.hstack([waves(plate.nodes), 0 * waves(plate.nodes)])
    energy = lh.future_energy(system, 4, 1.0, backend=lh.Tucker(rank=6, states=X))
    true = lh.exact_terms(with_small_units(plate, 1.0), X, 4, 1.0)[4]
    assert error(energy.terms(X)[4], true) > 1e-2
    assert energy.report.errors[4] == pytest.approx(error(energy.terms(X)[4], true), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("pole", [-1e4, -1e-3, -1 + 300j])
def test_a_mode_in_small_units_is_followed_at_its_own_pace(pole):
    """x₁' = -x₁ + (x₂ / unit)², where x₂ decays or turns on another time scale."""
    A = [[-1, 0, 0], [0, pole.real, pole.imag], [0, -pole.imag, pole.real]]
    unit = 1e-8
    system = lh.PolynomialSystem(A, [1, 0, 0], [1, 0, 0], {2: lh.SparseTerm([0], [[1, 1]], [unit**-2], (3, 3))})
    energy, x = lh.future_energy(system, 4, 1.0, backend="dense"), [1, unit, 0]
    assert max(energy.check(x).values()) < 1e-6


@pytest.mark.slow
def test_check_finds_the_error_away_from_the_states_of_interest():
    model = lh.models.heat(256)
    energy = lh.future_energy(model.system, 4, 0.5, backend=lh.Tucker(tol=1e-4, states=model.x0))
    bump = np.exp(-((model.nodes - 5) ** 2)) * np.sin(3 * model.nodes)
    family = draws(sine_states(model.nodes, 30, 1), 70).reshape(7, 10, -1)
    assert energy.check(model.x0)[4] == pytest.approx(energy.report.errors[4], rel=0.3)
    for X in (bump, family):
        found, true = energy.check(X), term_errors(energy, X)
        assert list(found) == [2, 3, 4] and found[3] == 0 and found[2] < 1e-7
        assert found[4] == pytest.approx(true[4], rel=0.2) and found[4] > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_rounds_that_would_share_their_steps_do_not_share_their_error(seed):
    energy = lh.dual_past_energy(general_system(), 6, 0.6)
    assert max(energy.check(np.random.default_rng(seed).standard_normal((16, 3))).values()) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("masses", "damping", "eta"), [(25, 0.05, 0.0), (40, 0.2, 0.0), (60, 0.5, 0.4)])
def test_the_harmonics_of_one_swinging_mode_do_not_pass_for_an_error(masses, damping, eta):
    """The state takes few steps, but its quartic term turns four times as fast."""
    model = lh.models.duffing_chain(masses, damping)
    energy = lh.future_energy(model.system, 4, eta, backend=lh.Tucker(1e-5, model.x0))
    true = term_errors(energy, model.x0)[4]
    assert energy.report.converged and true < 1e-5
    assert true / 2 - 1e-8 < energy.report.errors[4] < 2 * true + 1e-6


def test_check_of_exact_and_of_spoilt_energies():
    model = lh.models.burgers(7)
    X = draws(sine_states(model.nodes, 1), 4)
    for solve in (lh.future_energy, lh.past_energy):
        assert max(solve(model.system, 4, 0.5).check(np.vstack([X, 0 * X])).values()) < 1e-8
    energy = lh.future_energy(model.system, 4, 0.5)
    energy.coefficient(2)._factor[:] *= 1.001
    assert energy.check(X)[2] == pytest.approx(2e-3, rel=0.01)


@pytest.mark.parametrize(("states", "match"), [(np.zeros(7), "all zero"), (np.ones(3), "shape"), ([np.nan] * 7, "NaN")])
def test_check_refuses_bad_states(states, match):
    with pytest.raises(lh.InputError, match=match):
        lh.future_energy(lh.models.heat(8).system, 4, 0.5).check(states)


def test_evaluate_checks_on_request(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = lh.models.heat(128)
    lh.future_energy(model.system, 4, 0.5, backend=lh.Tucker(states=model.x0)).save("e.h5")
    np.save("near.npy", model.x0)
    np.save("far.npy", np.exp(-((model.nodes - 22) ** 2)))
    assert main(["evaluate", "e.h5", "near.npy", "--check", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["errors"]["4"] < 1e-4
    assert main(["evaluate", "e.h5", "far.npy", "--check"]) == 5
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == 2 and "degree 4:" in err and "above the tol" in err


@pytest.mark.parametrize(("kind", "name"), [("future", "heat"), ("dual", "heat"), ("dual", "burgers")])
@pytest.mark.usefixtures("threads")
def test_the_integrands_in_a_subspace_are_those_of_the_lifted_states(kind, name):
    system, rng = getattr(lh.models, name)(6000).system, np.random.default_rng(0)
    quadratic = solve_quadratic(Equation(system, kind, 0.5), 1e-9)
    V, W = rng.standard_normal((2, system.n, 5))
    coordinates = Projection(quadratic, Subspace.project(quadratic, V, W), 1, rng)
    z, s = dict(enumerate(rng.standard_normal((3, 5, 7)), 1)), dict(enumerate(rng.standard_normal((2, 5, 7)), 2))
    x, mu = coordinates.lifted(z, s)
    r, q, _ = forcing(quadratic.equation, x, mu, 4)
    found = coordinates.integrands(z, s, 4, np.eye(5))
    assert error(found.pairs, V.T @ q + quadratic.costates(V).T @ r) < 1e-10
    assert found.sizes == pytest.approx(np.abs(x[1] * q).sum(axis=0))


def test_rounding_in_the_full_model_does_not_fail_a_krylov_space():
    """A stiff spring between neighbours, as on a very fine mesh, so that A - σE keeps few digits of σ."""
    n, identity = 20_000, sp.eye_array(20_000)
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    A[0, 0] = A[-1, -1] = -1
    A, smooth = 2.0**34 * A.tocsr() - identity, np.ones((n, 1))
    system = lh.PolynomialSystem(A, smooth, smooth.T / n, {3: lh.FactoredTerm(-identity, [identity] * 3)})
    quadratic = solve_quadratic(Equation(system, "future", 0.5), 1e-9)
    assert KrylovSpaces(quadratic, smooth, [3], 1e-9).space(1e-9, None).size < 20


def test_an_open_loop_pole_at_zero():
    rng, across = np.random.default_rng(0), sp.eye_array(15, 16, k=1) - sp.eye_array(15, 16)
    A = -sp.kronsum(across.T @ across, across.T @ across)
    system = lh.PolynomialSystem(A, rng.standard_normal((256, 2)), rng.standard_normal((2, 256)))
    found, true = (lh.future_energy(system, 2, 0.5, backend=backend) for backend in ("tucker", "dense"))
    assert error(found(X := rng.standard_normal((5, 256))), true(X)) < found.report.errors[2] < 1e-4


def test_eight_draws_are_about_as_rarely_lucky_as_a_whole_batch():
    """A term z⁴ errs by z³w, whose root-mean-square size over that of the term is √(15 / 105)."""
    rng = np.random.default_rng(0)

    def is_lucky(count):
        z, w = rng.standard_normal((2, count))
        true = {4: z**4}
        reference = Reference(true, {}, true, {}, 0 * z, True, 0, {})
        estimator = ErrorEstimator(SimpleNamespace(reference=reference), 1.0, 0.0, draws=True)
        return estimator.term_error(4, z**4 + z**3 * w) < np.sqrt(15 / 105) / 2.5

    few, many = (np.mean([is_lucky(count) for _ in range(2000)]) for count in (8, 24))
    assert few < 2 * many < 0.05
