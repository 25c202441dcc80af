"""The reach energy against the past energy, its constrained minimum, direct optimal control and a table."""

import json

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from support import ROOT, SHARED, error, general_system, needs_shared

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.numerics.tensors.indexing import packed_size
from lowrank_hinf.numerics.tensors.legendre import legendre_transform
from lowrank_hinf.numerics.tensors.packed import PackedCore
from lowrank_hinf.numerics.tensors.packed_algebra import PackedAlgebra
from lowrank_hinf.numerics.tensors.train_algebra import TrainAlgebra

TIGHT = {"dense": lh.Dense(), "tucker": lh.Tucker(1e-8), "tt": lh.TensorTrain(1e-8)}
EVERY_BACKEND = pytest.mark.parametrize("backend", TIGHT.values(), ids=TIGHT)
L = np.array([[1.0, 0.5, 0], [0, 1, -1]])
Z = np.random.default_rng(0).standard_normal((5, 3))
TARGET = [0.05, 0.02, -0.02, -0.05]


@pytest.mark.slow
@EVERY_BACKEND
def test_of_the_whole_state_it_is_the_past_energy(backend):
    system = general_system()
    reach, past = lh.reach_energy(system, 7, 0.6, of=np.eye(3), backend=backend), lh.past_energy(system, 7, 0.6)
    assert reach.report.converged and max(reach.check(Z).values()) < 1e-7
    assert max(error(term, past.terms(Z)[k]) for k, term in reach.terms(Z).items()) < 1e-7
    assert error(reach.state(Z / 100), Z / 100) < 1e-12 and error(reach.hessian(Z[0]), past.hessian(Z[0])) < 1e-7
    assert error(reach.feedback(Z / 100), past.feedback(Z / 100)) < 1e-7


def past_runs():
    cases = json.loads((SHARED / "reference/expected.json").read_text()) if SHARED.is_dir() else {}
    return [
        pytest.param(name, case["states"], run, id=f"{name}-{run['eta']}")
        for name, case in cases.items()
        for run in case["runs"]
        if run["kind"] == "past"
    ]


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(("name", "states", "run"), past_runs())
def test_reference_models(name, states, run):
    system = lh.load_system(SHARED / f"reference/{name}.mat")
    found = lh.reach_energy(system, run["degree"], run["eta"], of=np.eye(system.n)).terms(states)
    for k, expected in enumerate(np.transpose(run["terms"]), 2):
        assert np.linalg.norm(found[k] - expected) <= 1e-7 * np.linalg.norm(expected) + 1e-18


def test_it_is_the_constrained_minimum_of_the_past_energy():
    system, z = general_system(), np.array([0.03, -0.02])
    reach, past = lh.reach_energy(system, 8, 0.6, of=L), lh.past_energy(system, 8, 0.6)
    free, start = scipy.linalg.null_space(L)[:, 0], np.linalg.pinv(L) @ z
    step = scipy.optimize.brentq(lambda s: past.gradient(start + s * free) @ free, -0.1, 0.1, xtol=1e-15)
    assert reach(z) == pytest.approx(past(start + step * free), rel=1e-8)
    assert error(reach.state(z), start + step * free) < 1e-7
    assert abs(reach.truncate(2)(z) / reach(z) - 1) > 1e-3


def test_against_direct_optimal_control():
    """Inputs that are sums of exponentials, optimised through the nonlinear dynamics."""
    F = {2: lh.SparseTerm([0, 1], [[0, 1], [0, 0]], [1.0, -2.0], (2, 2))}
    system, z = lh.PolynomialSystem([[-1, 1], [0, -2]], [1, 1], [1, 0], F), 0.15
    rates = np.arange(1.0, 6)
    whitening = np.linalg.inv(np.linalg.cholesky(1 / (rates[:, None] + rates)))

    def arrival(weights):
        def rate(t, x):
            u = weights @ whitening @ np.exp(rates * t)
            return [-x[0] + x[1] + x[0] * x[1] + u, -2 * x[1] - 2 * x[0] ** 2 + u]

        return scipy.integrate.solve_ivp(rate, (-14, 0), [0, 0], "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]

    constraint = {"type": "eq", "fun": lambda weights: arrival(weights)[0] - z}
    best = scipy.optimize.minimize(lambda w: w @ w / 2, np.zeros(5), jac=lambda w: w, constraints=constraint, tol=1e-14)
    reach = lh.reach_energy(system, 8, 0.0)
    assert reach(z) == pytest.approx(best.fun, rel=1e-6) and abs(reach.truncate(2)(z) / best.fun - 1) > 1e-3
    assert reach.state(z) == pytest.approx(arrival(best.x), rel=1e-4)
    assert reach.feedback(z) == pytest.approx(
        [best.x @ whitening.sum(axis=1)], rel=3e-3
    )  # five exponentials allow no more


@pytest.mark.parametrize(
    ("elements", "expected", "tol"),
    [
        (8, (9.487326857e-2, -2.348845286e-3), 1e-8),
        (64, (3.687136573e-2, -3.099508693e-4), 1e-8),
        (1024, (3.1883897e-2, -2.5373210e-4), 1e-4),
    ],
)
def test_the_heat_table(elements, expected, tol):
    reach = lh.reach_energy(lh.models.heat(elements).system, 4, 0.5)
    assert (reach.terms(TARGET)[2], reach.terms(TARGET)[4]) == pytest.approx(expected, rel=tol)
    assert reach.report.backend == ("dense" if elements < 100 else "tucker") and reach.report.converged


def test_a_state_that_only_the_nonlinearity_reaches():
    system = lh.PolynomialSystem(np.diag([-1.0, -3]), [1, 0], [1, 0], {2: lh.SparseTerm([1], [[0, 0]], [1], (2, 2))})
    assert lh.reach_energy(system, 5, 0.0).state([[0.3], [-1]]) == pytest.approx(np.array([[0.3, 0.018], [-1, 0.2]]))
    with pytest.raises(lh.SolveError, match="cannot move row 1 "):
        lh.reach_energy(system, 4, 0.0, of=np.eye(2))


@pytest.mark.slow
@pytest.mark.parametrize("backend", [lh.Tucker, lh.TensorTrain])
def test_the_error_is_measured_for_its_own_terms(backend):
    system, values = lh.models.burgers(20).system, np.random.default_rng(0).standard_normal((3, 4))
    true = lh.reach_energy(system, 5, 0.5).terms(values)
    rough, fine = (
        lh.reach_energy(system, 5, 0.5, backend=backend(states=values, **o)) for o in ({"rank": 9}, {"tol": 1e-3})
    )
    for k in (3, 4, 5):
        assert rough.report.errors[k] == pytest.approx(error(rough.terms(values)[k], true[k]), rel=0.25)
        assert error(fine.terms(values)[k], true[k]) < 1e-3


@pytest.mark.slow
def test_the_transform_on_trains():
    rng, trains = np.random.default_rng(0), TrainAlgebra(3, 1e-12, 100)
    cores = {k: PackedCore(rng.standard_normal(packed_size(3, k)), 3, k) for k in range(3, 7)}
    found = legendre_transform(trains, {k: trains.adopted(core) for k, core in cores.items()}, 6)
    true = legendre_transform(PackedAlgebra(3), cores, 6)
    assert all(error(found[k].packed().data, true[k].data) < 1e-9 for k in cores)


@pytest.mark.parametrize(
    ("of", "match"),
    [
        ([[1, 1, 0], [2, 2, 0]], "dependent"),
        ([0, 0, 0], "zero"),
        (np.ones((2, 4)), "3 columns"),
        (np.ones((4, 3)), "dependent"),
    ],
)
def test_bad_targets(of, match):
    with pytest.raises(lh.InputError, match=match):
        lh.reach_energy(general_system(), 3, 0.5, of=of)


def test_lost_digits_earn_a_warning_and_then_a_refusal():
    with pytest.warns(lh.AccuracyWarning, match="lost digits"):
        assert not lh.reach_energy(lh.models.heat(24).system, 4, 0.5, of=np.eye(23)).report.converged
    with pytest.raises(lh.SolveError, match="cannot move some combination"):
        lh.reach_energy(lh.models.heat(64).system, 2, 0.5, of=np.eye(63))


@pytest.mark.slow
def test_it_is_saved_compared_swept_and_plotted(tmp_path):
    model = lh.models.burgers(16)
    reach = lh.reach_energy(model.system, 4, 0.5, backend=lh.Tucker(1e-3))
    reach.save(tmp_path / "r.h5")
    again = lh.load_energy(tmp_path / "r.h5")
    assert (
        again.kind == "reach"
        and again.report.errors == reach.report.errors
        and again.report.nbytes == reach.report.nbytes
    )
    assert np.array_equal(again.state(TARGET), reach.state(TARGET)) and again(TARGET) == reach(TARGET)
    assert lh.load_energy(ROOT / "tests/data/format2_reach.h5").terms(TARGET)[4] == pytest.approx(
        -2.348845286e-3, rel=1e-8
    )
    for system in (model.system, lh.models.burgers(600).system):
        table = lh.compare(system, 4, 0.5, [lh.Tucker(1e-3)], kind="reach")
        assert all(row["status"] == "ok" and row["value_error"] < 1e-3 for row in table)
    assert lh.sweep("burgers", 16, kind="reach")[0]["energy"] == pytest.approx(
        reach(model.system.C @ model.x0), rel=1e-4
    )
    assert len(lh.plot_energy(reach, TARGET, 0.1).lines) == 3 and lh.validity_radius(reach, TARGET) > 0


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("L.npy", np.eye(2, 7))
    np.save("z.npy", [[0.1, 0.2]])
    assert (
        main(
            [
                "solve",
                "heat",
                "--size",
                "8",
                "--eta",
                "0.5",
                "--kind",
                "reach",
                "--of",
                "L.npy",
                "--states",
                "z.npy",
                "-o",
                "r.h5",
            ]
        )
        == 0
    )
    capsys.readouterr()
    assert main(["evaluate", "r.h5", "z.npy", "--state", "--feedback", "--check", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["state"][0][:2] == pytest.approx([0.1, 0.2])
    assert main(["solve", "heat", "--size", "8", "--eta", "0.5", "--of", "L.npy"]) == 2
