"""`fit_controller`: its law is judged by `simulate` against closed forms and `optimal_trajectory`."""

import json
import pickle
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import control
import numpy as np
import pytest
from distributed import Client, LocalCluster
from rescaling import Units
from scipy.integrate import quad
from support import FEW, error, general_system, van_der_pol

import lowrank_hinf as lh
from lowrank_hinf.adapters.control import controller_to_nlsys, system_to_nlsys
from lowrank_hinf.cli.main import main
from lowrank_hinf.closed_loop.optimal.search import search

P = lh.PolynomialSystem
CUBIC = lh.future_energy(P(1, 1, 1, {3: -1}), 4, 1.0)  # x' = x - x³ + u


def excess(energy, law, x, limits=None, end=40):
    run = lh.simulate(energy.system, x, (0, end), law, rtol=1e-6)
    return run.cost / lh.optimal_trajectory(energy, x, limits=limits, tol=1e-4).value - 1


@pytest.fixture(scope="module")
def scalar():
    return lh.fit_controller(CUBIC, lambda rng, count: rng.uniform(-4, 4, (count, 1)))


@pytest.mark.slow
def test_one_state_against_the_closed_form(scalar):
    def slope(x):
        return x - x**3 + np.sqrt((x - x**3) ** 2 + x * x)

    report = scalar.report
    assert report.converged and report.law == "fitted" and "fresh draws" in report.states and not report.unreachable
    for x in (0.5, -2.0, 3.7):
        cost = lh.simulate(CUBIC.system, x, (0, 30), scalar).cost
        assert -1e-6 < cost / quad(slope, 0, abs(x))[0] - 1 < 1e-3
        assert scalar(x)[0] == pytest.approx(-np.sign(x) * slope(abs(x)), abs=0.02)
    assert report.laws["linear"].worst == pytest.approx(4.29 / 1.799 - 1, rel=0.05)  # at x = 4
    assert (report.trials, report.returned, report.order) == (1000, 1000, None) and "at least 99.7%" in repr(report)
    assert report.laws["series"].failures > 0 == report.failures and report.mean <= report.worst < 1e-3


@pytest.mark.slow
def test_it_is_the_linear_feedback_near_the_origin_and_far_from_its_data(scalar):
    linear = CUBIC.controller(1)
    assert scalar(0.0) == 0 and scalar.jacobian(0.0) == pytest.approx(linear.jacobian(0.0), rel=1e-12)
    assert abs(scalar(1e-4) / linear(1e-4) - 1) < 1e-3
    far = np.logspace(0, 12, 200)[:, None]
    assert np.abs(scalar(far) - linear(far)).max() < 1e3 and np.isfinite(scalar(1e300)).all()


@pytest.mark.slow
def test_limits_hold_everywhere_and_few_states_are_said_to_be_all(limited):
    U = limited(np.random.default_rng(0).standard_normal((40, 50, 2)) * np.logspace(-2, 8, 50)[:, None])
    assert U.shape == (40, 50, 1) and (U.min(), U.max()) == (-1, 0.8)
    assert "3 given states only" in limited.report.states and "3 given states only" in repr(limited.report)
    found = [excess(van_der_pol(), limited, x, (-1, 0.8)) for x in FEW]
    assert max(found) == pytest.approx(limited.report.worst, abs=5e-4) and np.mean(found) < 1e-2


@pytest.mark.slow
def test_jacobian_against_differences(limited):
    for x in ([0.3, 0.1], [1.5, -0.6], [0.0, 9.0]):
        differences = (limited(x + 1e-3 * np.eye(2)) - limited(x - 1e-3 * np.eye(2))).T / 2e-3
        assert limited.jacobian(x) == pytest.approx(differences, abs=1e-3)


@pytest.mark.slow
def test_every_kind_of_term_in_mixed_units():
    old, units = general_system(1, 4, 2), Units(np.logspace(-6, 6, 4), np.logspace(-6, 6, 4), 1e-3, 1.0)
    system = P(old.A, old.B, old.C, old.F, old.E, old.G, old.H, [[0.3, 0.1], [0, -0.2]], [[1, 2, 0, -1]])
    X, limits = np.array([[0.3, 0.1, 0.2, 0.5], [-0.3, 0, 0.4, -0.3]]), ([-0.1, -np.inf], 0.3)
    energy = lh.future_energy(units.system(system), 2, 0.5)
    law = lh.fit_controller(energy, X / units.states, limits, tol=1e-3)
    assert law.report.law == "fitted" and law.report.laws["linear"].worst > 3e-3
    assert all(abs(excess(energy, law, x / units.states, limits, 4e4)) < 2e-3 for x in X)


def test_each_field_of_the_report(monkeypatch):
    """Under the linear feedback -k x, the cost from x is (1 + k²) log(1 + x² / (k - 1)) / 4."""
    monkeypatch.setattr("lowrank_hinf.closed_loop.fitting.rollouts.search", spy := Mock(wraps=search))
    X, k, started = np.array([1.0, -2.0, 4.0]), 1 + np.sqrt(2), time.perf_counter()
    law = lh.fit_controller(CUBIC.truncate(2), X[:, None], tol=0.02)
    report = law.report
    assert (report.trajectories, report.tol, report.warning) == (spy.call_count, 0.02, None)
    assert 0 < report.seconds < time.perf_counter() - started
    least = np.array([quad(lambda x: x - x**3 + np.hypot(x - x**3, x), 0, abs(x))[0] for x in X])
    costs = {
        "linear": (1 + k**2) * np.log1p(X**2 / (k - 1)) / 4,
        "fitted": [lh.simulate(CUBIC.system, x, (0, 30), law, rtol=1e-6).cost for x in X],
    }
    for name, figures in report.laws.items():
        true = [f(costs[name] / least - 1) for f in (np.mean, np.median, np.max)]
        assert [figures.mean, figures.median, figures.worst] == pytest.approx(true, rel=0.03, abs=5e-4)
    assert (report.law, report.failures, report.unreachable_states.shape) == ("fitted", 0, (0, 1))
    assert (report.trials, report.returned, report.at_rest, report.at_rest_bound) == (0, 0, None, None)


def test_a_simpler_law_is_returned_where_it_is_as_good():
    linear = lh.regulator(P([[0, 1], [2, -1]], [0, 1]), 4)
    law = lh.fit_controller(linear, FEW)
    assert law.report.law == "linear" and "linear feedback was at least as good" in repr(law.report)
    assert np.array_equal(law(FEW), linear.controller()(FEW)) and law.report.worst < 1e-4
    energy = lh.future_energy(CUBIC.system, 12, 1.0)
    law = lh.fit_controller(energy, [0.6])
    assert law.report.law == "series" and law(0.5) == energy.controller()(0.5)


def test_states_without_a_trajectory_are_named():
    energy = lh.future_energy(P(1, 1, 1), 2, 1.0)  # |u| ≤ 1 holds only |x| < 1
    with pytest.warns(lh.AccuracyWarning, match=r"1 state\(s\) have no optimal trajectory.*row 1"):
        law = lh.fit_controller(energy, [[0.5], [3.0], [-0.8]], (-1, 1))
    assert law.report.unreachable == ["row 1"] and not law.report.converged and law.report.worst < 1e-2
    with pytest.raises(lh.SolveError, match="none of the first"):
        lh.fit_controller(energy, [30.0], (-1, 1))


@pytest.mark.slow
def test_a_miss_is_a_warning():
    with pytest.warns(lh.AccuracyWarning, match="misses tol=1e-06"):
        law = lh.fit_controller(CUBIC, [30.0], (-0.5, 0.1), tol=1e-6)
    assert not law.report.converged and law.report.mean > 1e-6 and "NOT converged" in repr(law)


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_executor(tmp_path):
    X = [[2.0], [-3.0]]
    serial = lh.fit_controller(CUBIC, X, limits=(-1, 0.8))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, local_directory=tmp_path) as cluster, Client(cluster) as client:
        for executor in (client, ThreadPoolExecutor(2)):
            law = lh.fit_controller(CUBIC, X, limits=(-1, 0.8), executor=executor)
            assert np.array_equal(law.jacobian(0.5), serial.jacobian(0.5)) and law.report.laws == serial.report.laws


@pytest.mark.slow
def test_files_pickles_and_plots(limited, tmp_path):
    limited.save(path := tmp_path / "law.h5")
    X = np.random.default_rng(0).standard_normal((30, 2))
    for law in (lh.load_result(path), pickle.loads(pickle.dumps(limited))):
        assert error(law(X), limited(X)) < 1e-7 and law.report == limited.report
        assert excess(van_der_pol(), law, FEW[0], (-1, 0.8)) < law.report.worst + 5e-4 < 2e-2
        assert {"fitted", "linear"} <= {line.get_label() for line in law.plot().axes[0].lines}
    with pytest.raises(lh.InputError, match="load_result"):
        lh.load_energy(path)
    path.write_bytes(path.read_bytes()[:-1] + b"x")
    with pytest.raises(lh.InputError, match="damaged|altered"):
        lh.load_result(path)


@pytest.mark.slow
def test_in_python_control(limited):
    parts, times = [system_to_nlsys(limited.system), controller_to_nlsys(limited)], np.linspace(0, 3, 7)
    loop = control.interconnect(parts, inplist=[], outlist=["y[0]", "y[1]"])
    found = control.input_output_response(loop, times, 0, FEW[0], solve_ivp_kwargs={"rtol": 1e-7}).states.T
    assert error(found, lh.simulate(limited.system, FEW[0], (0, 3), limited, t_eval=times).states) < 1e-4


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    energy, states, output = (str(tmp_path / name) for name in ("energy.h5", "states.csv", "law.h5"))
    CUBIC.save(energy)
    np.savetxt(states, [2.0, -3.0])
    assert main(["fit", energy, states, "--limits", "-inf", "8e-1", "--workers", "2", "-o", output]) == 0
    assert "(returned)" in capsys.readouterr().out and lh.load_result(output)(-50) == 0.8
    assert main(["info", output, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["limits"] == [[None], [0.8]] and facts["report"]["laws"]["fitted"]["mean"] < 1e-2
    assert main(["fit", energy, states, "--limits", "1", "2"]) == 2 == main(["evaluate", output, states])


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"energy": lh.past_energy(P(-1, 1, 1), 2, 0.5)}, "past"),
        ({"energy": lh.future_energy(P(-1, 1, 1), 2, 0.0)}, "eta"),
        ({"energy": P(-1, 1, 1)}, "energy must be"),
        ({"limits": (0.1, 1)}, "limits must have lower < 0"),
        ({"states": np.zeros((5, 1))}, "states.*zero"),
        ({"states": lambda rng, count: np.zeros((count, 1))}, "states.*zero"),
        ({"states": [[1e-200]]}, "float64"),
        ({"states": lambda count: np.ones((count, 1))}, "Generator and a number"),
        ({"states": lambda count, rng: rng.random((count, 1))}, "Generator and a number"),
        ({"states": None}, "states must be"),
        ({"states": [[np.nan]]}, "states"),
        ({"tol": 0}, "tol"),
        ({"seed": -1}, "seed"),
        ({"executor": 2}, "executor"),
    ],
)
def test_bad_input(changed, message):
    with pytest.raises(lh.InputError, match=message):
        lh.fit_controller(**{"energy": CUBIC, "states": [1.0]} | changed)


def test_a_small_state_that_escapes_is_not_at_rest_beside_a_large_one():
    energy = lh.future_energy(P(np.diag([-1, 0.01]), np.diag([1, 0.01])), 2, 1.0)
    with pytest.raises(lh.SolveError, match="none of the first 2 states"):
        lh.fit_controller(energy, [[1e4, 1.5], [2e4, 1.4]], (-1, 1))


@pytest.mark.slow
def test_every_given_state_is_tried(tmp_path):
    X = np.append(np.linspace(-0.9, 0.9, 400), [1.6, -1.7, 2.0])[:, None]
    with pytest.warns(lh.AccuracyWarning, match=r"3 state\(s\) have no optimal trajectory"):
        law = lh.fit_controller(lh.future_energy(P(1, 1, 1), 2, 1.0), X, (-1, 1), tol=0.05)
    law.save(tmp_path / "law.h5")
    for report in (law.report, lh.load_result(tmp_path / "law.h5").report):
        assert sorted(report.unreachable_states[:, 0]) == [-1.7, 1.6, 2.0] and not report.failures


@pytest.mark.slow
def test_the_law_holds_states_too_rare_for_the_screening_to_meet():
    def states(rng, count):  # from 1 on, the linear feedback loses x' = x³ + u
        return rng.uniform(-0.5, 0.5, (count, 1)) + 3 * (rng.random((count, 1)) < 3e-4)

    energy = lh.future_energy(P(0, 1, 1, {3: 1}), 2, 1.0)
    law = lh.fit_controller(energy, states, tol=0.05)
    assert not lh.simulate(energy.system, 2.5, (0, 10), law, rtol=1e-4).blew_up


def test_states_that_cost_nothing_give_the_linear_law():
    R = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    energy = lh.future_energy(P(R @ np.diag([-1.0, -2, -3]) @ R.T, np.ones(3), R[:, 0]), 2, 1.0)
    report = lh.fit_controller(energy, R.T[1:]).report
    assert (report.law, report.worst, report.converged) == ("linear", 0, True)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_batch(limited):
    X = np.random.default_rng(0).standard_normal((50_000, 2))
    tracemalloc.start()
    U, peak = limited(X), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e7 and U[-1] == pytest.approx(limited(X[-1]))
