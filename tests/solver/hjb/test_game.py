"""The game: against a closed form, SciPy's Riccati solver, and the order of its residual."""

import json

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import error, general_system, known_game, padded, widened

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main

P = lh.PolynomialSystem
PLANT, Q = known_game()
GAME = {"Q": Q, "disturbances": [1], "gamma": 2.0}
X = np.array([[0.3, -0.4], [0.5, 0.2]])


def value(X):
    return (X**2).sum(axis=-1) / 2 + X[..., 1] ** 4 / 4


def rod(n):
    """Unstable, with a control and a disturbance at different places."""
    heat = lh.models.heat(n).system
    return P(heat.A + 0.2 * heat.E, heat.B[:, [1, 2]], heat.C, heat.F, heat.E)


@pytest.mark.parametrize(
    "backend", ["dense", lh.Tucker(1e-9, X), lh.TensorTrain(1e-9, X)], ids=["dense", "tucker", "tt"]
)
def test_a_closed_form(backend):
    game = lh.regulator(PLANT, 6, **GAME, backend=backend)
    assert game(X) == pytest.approx(value(X), rel=1e-8) and (game.disturbances, game.gamma) == ((1,), 2.0)
    slope = X[:, 1] + X[:, 1] ** 3
    assert error(game.feedback(X), np.column_stack([-slope, (X[:, 0] + slope * (1 + X[:, 0]) / 2) / 4])) < 1e-7
    assert error(game.controller()(X), np.column_stack([-slope, 0 * slope])) < 1e-7
    assert error(game.controller().jacobian(X[0]), [[0, -1.48], [0, 0]]) < 1e-7
    assert np.array_equal(game.controller(limits=(-0.1, [0.2]))(X), [[0.2, 0], [-0.1, 0]])


def test_the_terms_the_saddle_and_the_worst_disturbance_of_the_closed_form():
    terms = lh.exact_terms(PLANT, X, 5, **GAME, tol=1e-9)
    assert sum(terms.values()) == pytest.approx(value(X), rel=1e-8)
    game, x = lh.regulator(PLANT, 2, **GAME), np.array([0.5, 1.0])
    best = lh.optimal_trajectory(game, x, tol=1e-8)
    assert best.value == pytest.approx(value(x), rel=1e-8) and best.gradient == pytest.approx([0.5, 2], rel=1e-3)
    assert lh.truncation_error(game, x) == pytest.approx(0.625 / 0.875 - 1, abs=1e-6)
    law = lh.regulator(PLANT, 4, **GAME).controller()
    worst, weaker = (
        lh.simulate(PLANT, x, (0, 30), law, inputs=lambda t, a=a: best.input(t) * [0, a], rtol=1e-6).cost
        for a in (1, 0.5)
    )
    assert weaker < worst == pytest.approx(value(x), rel=1e-4)


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_the_order_of_the_residual_with_every_term(degree):
    old, rng = general_system(0, 3, 3), np.random.default_rng(1)
    system = P(old.A, old.B, old.C, old.F, old.E, old.G, old.H, rng.standard_normal((2, 3)) / 2)
    cost = {"R": [[2, 0.5], [0.5, 1]], "N": rng.standard_normal((3, 2)) / 20, "r": {1: rng.standard_normal((4, 3))}}
    game = lh.regulator(system, degree, **cost, disturbances=[1], gamma=6.0)
    coarse, fine = (game.hjb_residual(size * np.array([0.5, -0.3, 0.4])) for size in (0.004, 0.002))
    assert np.log2(abs(coarse / fine)) == pytest.approx(degree + 1, abs=0.15)
    true = lh.exact_terms(system, x := np.ones(3), degree, **cost, disturbances=[1], gamma=6.0)
    assert game.terms(x) == pytest.approx(true, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("whole_state", [False, True])
def test_the_sparse_solvers_against_scipy_and_their_limit(whole_state):
    system = rod(160)
    A, B, C, E = (sp.csr_array(M).toarray() for M in (system.A, system.B, system.C, system.E))
    A, B, weight = np.linalg.solve(E, A), np.linalg.solve(E, B), E if whole_state else C.T @ C
    large = padded(system, 1500) if whole_state else system
    cost = {"Q": large.E if whole_state else None, "disturbances": [1]}
    limit, states = lh.smallest_gamma(large, "regulator", **cost), np.sin(np.outer([1, 2], np.linspace(0, np.pi, 159)))

    def solution(gamma):
        return scipy.linalg.solve_continuous_are(A, B, weight, np.diag([1, -(gamma**2)]))

    assert np.linalg.eigvalsh(solution(1.0001 * limit))[0] > -1e-3 > np.linalg.eigvalsh(solution(0.9999 * limit))[0]
    backend = lh.Tucker(1e-5, Y := widened(states, 2, large.n))
    game = lh.regulator(large, 2, **cost, gamma=1.2 * limit, backend=backend)
    assert game.report.rank < 100 and error(game(Y), (states @ solution(1.2 * limit) * states).sum(axis=1) / 2) < 1e-5
    with pytest.raises(lh.InfeasibleError, match=f"limit {limit:.4g}"[:9] + ".*has no"):
        lh.regulator(large, 2, **cost, gamma=0.8 * limit, backend=backend)


@pytest.mark.slow
def test_a_large_game_its_saddle_and_a_comparison():
    system, x = rod(140), 0.01 * np.sin(np.linspace(0, np.pi, 139))
    cost = {"disturbances": [1], "gamma": 3 * lh.smallest_gamma(system, "regulator", disturbances=[1])}
    game = lh.regulator(system, 4, **cost, backend=lh.Tucker(1e-5, x))
    assert game.terms(x) == pytest.approx(lh.exact_terms(system, x, 4, **cost), rel=1e-5)
    assert abs(lh.truncation_error(game, x)) < abs(lh.truncation_error(game.truncate(2), x)) / 10
    assert {row["status"] for row in lh.compare(PLANT, 4, states=X, **GAME)} == {"ok"}


def test_the_limit_of_one_state():
    """x' = a x + u + w with y = x has the limit 1 / √(1 + a²) if a < 0, and else 1."""
    for a, limit in ((-2, 5**-0.5), (0, 1), (3, 1)):
        assert lh.smallest_gamma(P(a, [[1, 1]], 1), "regulator", disturbances=[1]) == pytest.approx(limit, rel=1e-6)
    for a, condition in ((-2, "no stabilising solution"), (3, "no positive semidefinite")):
        with pytest.raises(lh.InfeasibleError, match=f"not above the limit.*{condition}"):
            lh.regulator(P(a, [[1, 1]], 1), 2, disturbances=[1], gamma=0.4)
    with pytest.raises(lh.InfeasibleError, match="feedthrough D"):
        lh.exact_terms(P(-1, [[1, 1]], 1, D=[[0, 3]]), 1.0, 2, disturbances=[1], gamma=2.0)


def test_files_and_the_command(tmp_path, capsys):
    model, saved = str(tmp_path / "plant.npz"), str(tmp_path / "game.h5")
    lh.save_system(P(-1, [[1, 2]], 1, {3: -1}), model)
    assert main(["regulator", model, "--disturbances", "0", "--gamma", "3", "--R", "2", "-o", saved, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["gamma"] == 3
    found, true = lh.load_energy(saved), lh.future_energy(P(-1, 1, 1, {3: -1}), 4, 2 - 1 / 9)
    assert found(0.3) == pytest.approx(true(0.3)) and found.controller()(0.3)[0] == 0 and found.disturbances == (0,)
    assert b"format 4" in (tmp_path / "game.h5").read_bytes()[:50]
    assert main(["regulator", model, "--disturbances", "0", "--gamma", "0.1"]) == 3


@pytest.mark.slow
def test_its_law_from_a_sensor():
    loop = lh.output_feedback(lh.regulator(PLANT, 4, **GAME).controller(), X, 0.1, [0, 1], 1e-4, tol=0.5)
    run = lh.simulate(PLANT, X[0], (0, 12), loop, inputs=lambda t: [0, 0.2 * (t < 1)], rtol=1e-4)
    assert np.abs(run.states[-1]).max() < 0.01 and run.cost < value(X[0]) and not loop.start().step(0.3)[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lh.regulator(PLANT, 2, disturbances=[1]), "both disturbances and gamma"),
        (lambda: lh.regulator(PLANT, 2, gamma=2.0), "both disturbances and gamma"),
        (lambda: lh.regulator(PLANT, 2, disturbances=[0, 1], gamma=2.0), "no control"),
        (lambda: lh.regulator(PLANT, 2, disturbances=[2], gamma=2.0), "from 0 to 1"),
        (lambda: lh.regulator(PLANT, 2, disturbances=[1], gamma=-2.0), "positive"),
        (lambda: lh.regulator(PLANT, 2, R=np.eye(2), disturbances=[1], gamma=2.0), "each control"),
        (lambda: lh.fit_controller(lh.regulator(PLANT, 2, **GAME), X), "disturbances; use game.controller"),
        (lambda: lh.optimal_trajectory(lh.regulator(PLANT, 2, **GAME), X[0], limits=(-1, 1)), "disturbances"),
        (lambda: lh.smallest_gamma(PLANT, "regulator"), "needs disturbances"),
        (lambda: lh.smallest_gamma(PLANT, "future", noise=1), "applies to kind='controller'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lh.InputError, match=message):
        call()
