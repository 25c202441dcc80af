"""General costs and a feedthrough, against python-control, substitutions, the order of the residual and simulation."""

import json

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import (
    ROOT,
    SHARED,
    error,
    general_system,
    kron_power,
    needs_shared,
    padded,
    random_matrices,
    sine_states,
    string,
    widened,
)

import lowrank_hinf as lh
from lowrank_hinf.adapters.control import from_state_space
from lowrank_hinf.cli.main import main
from lowrank_hinf.solver.hjb import solve_quadratic

RNG = np.random.default_rng(5)
X = RNG.standard_normal((5, 3))
D = np.array([[0.3, -0.2], [0.1, 0.5]])
COST = {
    "Q": np.diag([2.0, 1, 3]) + 0.2,
    "R": np.array([[2.0, 0.3], [0.3, 0.5]]),
    "N": 0.3 * RNG.standard_normal((3, 2)),
    "q": {3: RNG.standard_normal(27), 4: lh.SparseTerm([0, 0], [[0, 0, 1, 2], [1, 1, 1, 1]], [1, 2], (1, 3))},
    "r": {1: 0.3 * RNG.standard_normal((4, 3)), 2: 0.3 * RNG.standard_normal((4, 9))},
}


def with_feedthrough(system, D):
    return lh.PolynomialSystem(system.A, system.B, system.C, system.F, system.E, system.G, system.H, D)


def tight(name, X):
    return {
        "tucker": lh.Tucker(3e-8, X),
        "tt": lh.TensorTrain(3e-8, X),
        "trains": lh.TensorTrain(3e-8, X, rank=60),
    }.get(name, name)


def residual_order(energy):
    coarse, fine = np.abs(energy.hjb_residual(np.outer([0.01, 0.005], X[0])))
    return np.log2(coarse / fine)


def shared_cases():
    path = SHARED / "reference/regulator/expected.json"
    return [pytest.param(c, id=c["model"]) for c in (json.loads(path.read_text())["cases"] if SHARED.is_dir() else [])]


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("backend", ["dense", "tucker", "tt", "trains"])
@pytest.mark.parametrize("case", shared_cases())
def test_reference_models(case, backend):
    path, states = SHARED / "reference/regulator" / case["model"], np.array(case["states"])
    (_, Q, *q), (R, *r) = (scipy.io.loadmat(path)[name][0] for name in "qr")
    weights = {"Q": Q.reshape(case["n"], -1), "R": R, "q": dict(enumerate(q, 3)), "r": dict(enumerate(r, 1))}
    value, lower = lh.regulator(lh.load_system(path), case["degree"], **weights, backend=tight(backend, states)), 0
    for k, found in value.terms(states).items():
        assert error(found, [terms[str(k)] for terms in case["value_terms"]]) < 1e-7
        inputs = value.controller(k - 1)(states)
        assert error(inputs - lower, [terms[str(k - 1)] for terms in case["feedback_terms"]]) < 1e-7
        lower = inputs


@pytest.mark.parametrize(
    "Q", [COST["Q"], np.diag([-0.2, 1, 3]), -0.02, sp.eye_array(3)], ids=["full", "indefinite", "negative", "sparse"]
)
def test_degree_two_is_lqr(Q):
    A, B, C, F = random_matrices(1, 3)
    full = Q * np.eye(3) if np.isscalar(Q) else sp.csr_array(Q).toarray()
    K, S, _ = control.lqr(A, B, full, COST["R"], COST["N"] / 3)
    value = lh.regulator(lh.PolynomialSystem(A, B, F=F), 3, Q, COST["R"], COST["N"] / 3)
    assert error(value.coefficient(2).to_dense(), S) < 1e-10 and error(value.controller(1)(X), -X @ K.T) < 1e-10
    assert max(value.check(X).values()) < 1e-7


def test_a_cross_term_equals_the_substitution_that_removes_it():
    (A, B, _, F), Q, R, N = random_matrices(2, 3), *(COST[name] for name in "QRN")
    K = np.linalg.solve(R, N.T)
    crossed = lh.regulator(lh.PolynomialSystem(A, B, F=F), 5, Q, R, N)
    plain = lh.regulator(lh.PolynomialSystem(A - B @ K, B, F=F), 5, Q - N @ K, R)
    assert error(crossed(X), plain(X)) < 1e-11 and error(crossed.feedback(X), plain.feedback(X) - X @ K.T) < 1e-11


def test_without_weights_it_is_the_future_energy():
    system = with_feedthrough(general_system(0, 3, 2), D)
    assert error(lh.regulator(system, 4)(X), lh.future_energy(system, 4, 1.0)(X)) < 1e-12
    assert error(lh.regulator(system, 4, R=4)(X), lh.future_energy(system, 4, 0.25)(X)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dense", "tucker", "tt"])
@pytest.mark.parametrize("outputs", [False, True])
def test_every_weight_at_once(backend, outputs):
    system = with_feedthrough(general_system(0, 3, 2), D)
    cost = COST | ({"Q": None, "N": COST["N"] / 9} if outputs else {})
    value = lh.regulator(system, 5, **cost, backend=tight(backend, X))
    assert residual_order(value) > 5.7 and max(value.report.feedback_errors.values()) < 1e-6
    for k, true in lh.exact_terms(system, X, 5, **cost).items():
        assert error(value.terms(X)[k], true) < 1e-7
    law, x = value.controller(), X[0]
    coarse, fine = (np.linalg.norm(law(t * x) - value.feedback(t * x)) for t in (0.01, 0.005))
    slopes = np.transpose([(law(x + 1e-5 * e) - law(x - 1e-5 * e)) / 2e-5 for e in np.eye(3)])
    assert np.log2(coarse / fine) > 4.7 and error(law.jacobian(x), slopes) < 1e-7


def test_the_simulated_cost_is_the_value():
    system, x0 = general_system(0, 3, 2), 0.02 * X[1]
    value = lh.regulator(system, 6, **COST)
    run = lh.simulate(system, x0, (0, 15), value.controller(), rtol=1e-7)
    assert run.cost == pytest.approx(value(x0), rel=1e-5) and run.cost != pytest.approx(value.truncate(2)(x0), rel=1e-3)
    assert lh.simulate(system, x0, (0, 15), rtol=1e-5, cost=value).cost > 1.01 * run.cost


def test_a_state_cost_on_a_linear_system_in_every_form():
    """x' = -x in three uncontrolled states, so the term of |x|⁴-like q is q / 8."""
    system, q = lh.PolynomialSystem(-np.eye(3), np.zeros(3)), RNG.standard_normal((3, 3, 3, 3))
    P = RNG.standard_normal((2, 3))
    forms = [(q, q), (q.reshape(-1, 1), q), (sp.csr_array(q.reshape(1, -1)), q)]
    forms.append((lh.FactoredTerm([[1, -2]], [P] * 4), kron_power(P[0], 4) - 2 * kron_power(P[1], 4)))
    for form, tensor in forms:
        assert (
            error(lh.regulator(system, 4, q={4: form}).terms(X)[4], [tensor.ravel() @ kron_power(x, 4) / 8 for x in X])
            < 1e-12
        )


@pytest.mark.slow
@pytest.mark.parametrize("eta", [1.0, 0.4, 0.0, -0.02])
def test_a_feedthrough_in_every_energy(eta):
    system = with_feedthrough(general_system(1, 3, 3), np.hstack([D, D[:, :1]]))
    future, past, dual = (f(system, 4, eta) for f in (lh.future_energy, lh.past_energy, lh.dual_past_energy))
    for energy in (future, past, dual):
        assert residual_order(energy) > 4.7 and max(energy.check(X).values()) < 1e-7
    assert error(lh.reach_energy(system, 4, eta, np.eye(3))(X), past(X)) < 1e-8
    x0, span = 0.005 * X[0], (0, 15)
    assert lh.simulate(system, x0, span, future.controller(), rtol=1e-6).cost == pytest.approx(future(x0), rel=1e-4)
    assert lh.simulate(system, x0, (0, -15), past.controller(), rtol=1e-6).cost == pytest.approx(past(x0), rel=1e-4)


@pytest.mark.slow
def test_a_feedthrough_on_the_low_rank_path_and_in_smallest_gamma():
    heat = lh.models.heat(160)
    system = with_feedthrough(heat.system, np.diag([0.5, -1, 0, 2]))
    for solve in (lh.future_energy, lh.dual_past_energy):
        exact, found = (solve(system, 2, 0.5, backend=backend)(heat.x0) for backend in ("dense", "tucker"))
        assert found == pytest.approx(exact, rel=1e-7)
    A, B, C, _ = random_matrices(0, 3)
    model = control.ss(A, B, C, 4 * D)
    gain = np.linalg.norm(model(1j * np.append(0, np.geomspace(1e-2, 1e3, 20_000))), 2, axis=(0, 1)).max()
    limit = lh.smallest_gamma(from_state_space(model))
    assert limit == pytest.approx(gain / np.hypot(1, gain), rel=1e-6)
    lh.future_energy(from_state_space(model), 2, gamma=limit * 1.001)
    for gamma, match in ((limit * 0.999, "smallest_gamma"), (0.5, "feedthrough D")):
        with pytest.raises(lh.InfeasibleError, match=match):
            lh.past_energy(from_state_space(model), 2, gamma=gamma)


def unstable_rod(n):
    """Three unstable modes, and two inputs."""
    heat = lh.models.heat(n).system
    return lh.PolynomialSystem(heat.A + 0.25 * heat.E, heat.B[:, [0, 2]], F=heat.F, E=heat.E)


@pytest.mark.slow
def test_the_whole_state_of_a_large_model_agrees_with_the_dense_path():
    system = unstable_rod(300)
    large, states = padded(system, 1500), np.sin(np.outer([1, 2, 3, 5], np.linspace(0, np.pi, 301)[1:-1]))
    X, exact = widened(states, 4, 1500), lh.regulator(system, 2, system.E, backend="dense")
    found = lh.regulator(large, 2, large.E, backend=lh.Tucker(1e-6, X))
    assert found.report.rank < 100 < exact.report.rank and error(found(X), exact(states)) < 1e-6
    assert error(found.controller().jacobian(X[0])[:, :299], exact.controller().jacobian(states[0])) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("case", ["mass and q", "indefinite, N", "C = None", "waves"])
def test_the_whole_state_with_higher_terms(case):
    system = string(20, (2.0, 0.05)).system if case == "waves" else unstable_rod(160)
    n, large = system.n, padded(system, 1500)

    def cost(of):
        quartic = lh.FactoredTerm(np.ones((1, n)) / n, [sp.eye_array(n, of.n)] * 4)
        return {
            "mass and q": {"Q": of.E, "R": [[2, 0.5], [0.5, 1]], "q": {4: quartic}},
            "indefinite, N": {"Q": sp.diags_array(np.where(np.arange(of.n) < 12, -0.01, 0.2)), "N": 0.1 * of.B},
            "C = None": {},
            "waves": {"Q": 0.01},
        }[case]

    states = np.sin(np.outer([1, 2, 4], np.linspace(0.1, 3, n)))
    value = lh.regulator(large, 4, **cost(large), backend=lh.Tucker(1e-4, X := widened(states, 3, large.n)))
    assert solve_quadratic.solve_quadratic(value._equation, 1e-4).is_implicit
    true = lh.exact_terms(system, states, 4, kind="regulator", tol=1e-6, **cost(system))
    for k in (2, 4):
        assert error(value.terms(X)[k], true[k]) < min(1e-4, 3 * value.report.errors[k] + 1e-8)


@pytest.mark.slow
def test_the_quadratic_term_is_measured_on_fresh_states():
    system, draw = lh.models.heat(128).system, sine_states(np.arange(1, 128), 128)
    backend = lh.Tucker(states=lambda rng, count: widened(draw(rng, count), count, 1500))
    whole = lh.PolynomialSystem(system.A, system.B, E=system.E)
    large = padded(whole, 1500)
    for eta in (1.0, 0.3):
        found, exact = lh.future_energy(large, 2, eta, backend=backend), lh.future_energy(whole, 2, eta)
        X = widened(rough := RNG.standard_normal((4, system.n)), 4, 1500)
        assert 0 < found.report.errors[2] < 1e-4
        assert found.check(X)[2] == pytest.approx(error(found(X), exact(rough)), rel=0.05)
    with pytest.raises(lh.InfeasibleError, match="unbounded below"):
        lh.regulator(large, 2, -50 * widened(system.E, 1500, 1500), backend=backend)


@pytest.mark.parametrize(
    ("weights", "kind", "match"),
    [
        ({"R": [[1, 2], [2, 1]]}, lh.InputError, "R must be positive definite"),
        ({"R": 0}, lh.InputError, "R must be positive definite"),
        ({"R": np.eye(3)}, lh.InputError, r"R must be a scalar or have shape \(2, 2\)"),
        ({"Q": [1, 2, 3]}, lh.InputError, "numpy.diag"),
        ({"N": np.ones((2, 3))}, lh.InputError, r"N must have shape \(3, 2\)"),
        ({"q": {2: np.eye(3)}}, lh.InputError, "as Q"),
        ({"q": {3: np.ones(8)}}, lh.InputError, r"q\[3\] must have shape"),
        ({"r": {1: np.ones((2, 3))}}, lh.InputError, r"r\[1\] must have shape"),
        ({"Q": -100}, lh.InfeasibleError, "unbounded below.*Q"),
        ({"Q": 1, "N": 30 * COST["N"]}, lh.InfeasibleError, "N smaller"),
    ],
)
def test_refusals(weights, kind, match):
    with pytest.raises(kind, match=match):
        lh.regulator(general_system(0, 3, 2), 3, **weights)


def test_a_plug_in_that_does_not_know_the_cost_is_caught():
    class Recursing:
        name, plan = "recursing", lh.Dense().plan

        def solve(self, problem):
            return problem.measured(problem.recurse(lambda A, b: lh.solve_kronecker_sum(A, b.to_dense())), X)

    class Unaware(Recursing):
        def solve(self, problem):
            return lh.Dense().solve(lh.backends.Problem(problem.system, "future", problem.eta, problem.degree))

    system = general_system(0, 3, 2)
    assert error(lh.regulator(system, 4, **COST, backend=Recursing())(X), lh.regulator(system, 4, **COST)(X)) < 1e-10
    assert lh.regulator(system, 4, backend=Unaware()).report.converged
    with pytest.raises(lh.InputError, match="seems not to know"):
        lh.regulator(system, 4, q=COST["q"], backend=Unaware())


def test_files(tmp_path):
    value = lh.regulator(with_feedthrough(general_system(0, 3, 2), D), 4, **COST | {"Q": None})
    value.save(tmp_path / "v.h5")
    for again in (lh.load_energy(tmp_path / "v.h5"), lh.load_energy(ROOT / "tests/data/format2_regulator.h5")):
        assert again.kind == "regulator" and error(again.hjb_residual(0.1 * X), value.hjb_residual(0.1 * X)) < 1e-9
    lh.save_system(value.system, tmp_path / "s.mat")
    assert np.array_equal(lh.load_system(tmp_path / "s.mat").D, D)


def test_the_command_takes_weights_from_options_and_from_the_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, B, _, F = random_matrices(0, 3)
    Q, R, N, q3 = COST["Q"], COST["R"], COST["N"], COST["q"][3]
    cells = {"q": np.array([np.zeros((0, 0)), Q.ravel(), q3], object), "r": np.empty(2, object)}
    cells["r"][:] = R, COST["r"][1]
    scipy.io.savemat("named.mat", {"A": A, "B": B, "F2": F[2], "Q": Q, "R": R, "N": N})
    scipy.io.savemat("cells.mat", {"A": A, "B": B, "F2": F[2]} | cells)
    np.save("q3.npy", q3)
    for line, weights in (
        ("named.mat", {"Q": Q, "R": R, "N": N}),
        ("named.mat --Q 3 --R 2 --q 3=q3.npy", {"Q": 3, "R": 2, "N": N, "q": {3: q3}}),
        ("cells.mat", {"Q": Q, "R": R, "q": {3: q3}, "r": {1: COST["r"][1]}}),
    ):
        assert main(f"regulator {line} -o v.h5 --force".split()) == 0 and "warning" not in capsys.readouterr().err
        assert (
            error(lh.load_energy("v.h5")(X), lh.regulator(lh.PolynomialSystem(A, B, F={2: F[2]}), 4, **weights)(X))
            < 1e-12
        )
