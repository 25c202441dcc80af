"""The surrogate and what it is made of, against the full model and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from control_models import patch
from support import convection, error, general_system, ring

import lowrank_hinf as lh
from lowrank_hinf.closed_loop.common.computing import computing
from lowrank_hinf.closed_loop.common.pod import Pod
from lowrank_hinf.closed_loop.common.responses import costs_under
from lowrank_hinf.closed_loop.optimal.formulations import formulation_of
from lowrank_hinf.closed_loop.optimal.search import search
from lowrank_hinf.numerics.linalg.dense_chain import DenseChain
from lowrank_hinf.plants.systems.cubature import cubature
from lowrank_hinf.plants.systems.system import dynamics_of

P = lh.PolynomialSystem


def test_the_chain_of_steps_against_one_dense_system():
    rng, steps, n = np.random.default_rng(0), 3, 5
    J, matrix, (inflow, outflow) = rng.standard_normal((steps, 4, n, n)), rng.random((4, 4)), rng.random((2, 4))
    whole = np.kron(np.kron(np.eye(steps), matrix) - np.kron(np.eye(steps, k=-1), np.outer(inflow, outflow)), np.eye(n))
    whole -= sp.block_diag(list(J.reshape(-1, n, n))).toarray()
    R, chain = rng.standard_normal((n, 4 * steps)), DenseChain(J, matrix, inflow, outflow)
    for transposed, M in ((False, whole), (True, whole.T)):
        assert error(chain.solve(R, transposed).T.ravel(), np.linalg.solve(M, R.T.ravel())) < 1e-10


def test_the_error_of_an_ensemble_follows_its_tolerance():
    """x' = -x - x³ under no feedback costs log(1 + x²) / 4."""
    posed, X = formulation_of(lh.future_energy(P(-1, 1, 1, {3: -1}), 2, 0.0), None), np.geomspace(0.1, 30, 12)[None]
    for rtol in (1e-2, 1e-4):
        with computing("test"):
            assert costs_under(posed.regulation, posed.regulation.linear_law, X, rtol) == pytest.approx(
                np.log1p(X[0] ** 2) / 4, rel=2 * rtol
            )


def test_an_ensemble_tells_rest_from_a_blow_up_and_from_rest_elsewhere():
    for F, lost in (({3: 1}, 3.0), ({2: 4, 3: -1}, 1.0)):
        posed = formulation_of(lh.future_energy(P(-1, 1, 1, F), 2, 1.0), None)
        with computing("test"):
            costs = costs_under(posed.regulation, posed.regulation.linear_law, np.array([[0.1, lost, -0.2]]), 1e-2)
        assert np.isinf(costs).tolist() == [False, True, False]


@pytest.mark.parametrize("case", ["every term", "sparse"])
def test_an_ensemble_against_simulate(case):
    old = general_system(1, 4, 2)
    system = P(old.A, old.B, old.C, old.F, old.E, old.G, old.H, np.eye(2) / 4, [[1, 2, 0, -1]])
    system = system if case == "every term" else lh.models.heat(64).system
    energy, limits = lh.future_energy(system, 2, 0.5), (-0.05, 0.02)
    X, posed = 0.2 * np.sin(np.outer([1, 2, 3], np.linspace(0.1, 3, system.n))), formulation_of(energy, limits)
    with computing("test"):
        found = costs_under(posed.regulation, posed.regulation.linear_law, posed.equation.solved_at(X).T, 1e-4)
    true = [lh.simulate(system, x, (0, 400), energy.controller(limits=limits), rtol=1e-6).cost for x in X]
    assert found == pytest.approx(true, rel=3e-4)


@pytest.mark.slow
def test_an_ensemble_that_two_threads_share_gives_each_state_its_own_cost(threads):
    model = lh.models.heat(4096)
    energy = lh.future_energy(model.system, 2, 1.0, backend="tucker")
    sizes, posed = np.append(np.random.default_rng(0).uniform(0.1, 4, 79), 50), formulation_of(energy, None)
    with computing("test"):
        found = costs_under(
            posed.regulation, posed.regulation.linear_law, posed.equation.solved_at(np.outer(sizes, model.x0)).T, 1e-3
        )
    true = [lh.simulate(model.system, size * model.x0, (0, 400), energy.controller(), rtol=1e-5) for size in sizes[:3]]
    assert found[:3] == pytest.approx([run.cost for run in true], rel=3e-3)
    assert (np.argsort(found) == np.argsort(sizes)).all() and found[-1] == np.inf


@pytest.mark.parametrize("form", ["polynomial", "pointwise"])
def test_a_cubature_holds_at_other_states_and_keeps_the_sign(form):
    n, rng = 2000, np.random.default_rng(0)
    s, identity = (np.arange(n) + 0.5) / n, sp.eye_array(n)
    cubic, sine = {3: lh.FactoredTerm(-identity, [identity] * 3)}, lambda z: (1 + s) * (z - np.sinh(z))
    terms = {"F": cubic} if form == "polynomial" else {"terms": [lh.PointwiseTerm(identity, sine, [identity])]}
    (term,) = dynamics_of(lh.NonlinearSystem(-identity, np.ones(n), **terms)).terms.F
    V = np.cos(np.pi * np.outer(s, np.arange(6)))
    few = cubature(term, V, V, lambda count: rng.standard_normal((6, count)) / 3, 1e-4, rng)
    Z = rng.standard_normal((6, 20)) / 3
    assert few.points < 60 and error(V.T @ few(V @ Z), V.T @ term(V @ Z)) < 3e-4
    assert ((V @ Z * few(30 * V @ Z)).sum(axis=0) < 0).all()


def flow():
    model = convection(7)
    old, J = model.system, np.eye(49)[[3, 20]] - np.eye(49)[[4, 27]]
    return lh.future_energy(P(old.A, old.B, old.C, old.F, J=J), 2, 1.0), model.x0


def weighted_rod():
    model, identity = lh.models.heat(48), sp.eye_array(47)
    q = {4: lh.FactoredTerm(np.ones((1, 47)), [identity] * 4)}
    return lh.regulator(model.system, 2, model.system.E, np.diag([1, 2, 3, 4]), 0.1 * model.system.B, q), 2 * model.x0


def reactor():
    model = lh.models.tubular_reactor(24)
    return lh.future_energy(model.system, 2, 1.0), model.x0


@pytest.mark.slow
@pytest.mark.parametrize("case", [flow, weighted_rod, reactor])
def test_the_surrogate_has_nearly_the_optimum_of_the_full_model_and_the_call_has_it_exactly(case):
    energy, x = case()
    posed = formulation_of(energy, None)
    with computing("test"):
        true, pod = (
            search(posed, x, 1e-6, thorough=False).optimum.path.objective,
            Pod(posed.regulation, np.random.default_rng(0)),
        )
        pod.add_states(start := posed.problem(x).start[:, None])
        pod.add_linear_runs(start)
        reduced = pod.reduced(3e-3)
        surrogate, small = reduced.surrogate, posed.on_surrogate(reduced)
        found = search(small, surrogate.coordinates(start)[:, 0], 1e-5, thorough=False).optimum.path.objective
    assert surrogate.order <= energy.system.n / 2 and found == pytest.approx(true, rel=3e-3)
    assert lh.optimal_trajectory(energy, x).value == pytest.approx(true, rel=1e-6)


def test_a_model_that_does_not_compress_is_its_own_surrogate():
    posed, rng = formulation_of(lh.future_energy(ring(40), 2, 1.0), None), np.random.default_rng(0)
    pod = Pod(posed.regulation, rng)
    pod.add_states(rng.standard_normal((40, 60)))
    assert pod.reduced(1e-2).regulation is posed.regulation


@pytest.mark.slow
def test_a_fit_on_a_surrogate_reports_the_figures_of_the_full_model(tmp_path):
    model, rng = patch(64), np.random.default_rng(3)
    modes = np.cos(np.outer(np.arange(3), np.pi * (model.nodes + 1) / 2)) * [[2], [1], [0.5]]
    X, energy = rng.uniform(-1, 1, (60, 3)) @ modes, lh.future_energy(model.system, 2, 1.0)
    law = lh.fit_controller(energy, given := X.copy(), tol=0.03)
    report = law.report
    assert np.array_equal(given, X) and report.states == "20 of the given states that did not shape the law"
    assert report.laws["linear"].median > 0.5 and "series" not in report.laws and report.order < 16
    assert (report.trials, report.at_rest) == (20, 1) and report.at_rest_bound == pytest.approx(0.05 ** (1 / 20))
    sizes, excesses = law._validation["size"], law._validation["fitted"]
    x = X[np.abs(np.linalg.norm(X, axis=1) - sizes[excesses.argmax()]).argmin()]
    true = lh.simulate(model.system, x, (0, 40), law, rtol=1e-6).cost / lh.optimal_trajectory(energy, x, tol=1e-4).value
    assert report.converged and report.worst == pytest.approx(true - 1, abs=3e-3)
    law.save(tmp_path / "law.h5")
    assert lh.load_result(tmp_path / "law.h5").report == report


@pytest.mark.slow
def test_a_solve_with_a_cubature_against_exact_terms():
    model = lh.models.heat(2**14)
    energy = lh.future_energy(model.system, 4, 0.5, backend=lh.Tucker(1e-5, model.x0, rank=20))
    true = lh.exact_terms(model.system, model.x0, 4, 0.5, tol=1e-7)[4]
    assert abs(energy.terms(model.x0)[4] / true - 1) <= min(1e-5, 3 * energy.report.errors[4] + 2e-7)
