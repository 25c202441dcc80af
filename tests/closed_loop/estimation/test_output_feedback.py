"""`output_feedback`: judged by `simulate`, against a Kalman filter that is written out, and in other forms."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest
import scipy.linalg
from control_models import patch
from rescaling import Units
from support import error, general_system, in_c, needs_compiler

import lowrank_hinf as lh
from lowrank_hinf.adapters.control import controller_to_nlsys
from lowrank_hinf.cli.main import main

P = lh.PolynomialSystem
PENDULUM = lh.NonlinearSystem.from_function(lambda x, u: [x[1], np.sin(x[0]) + u[0]], 2, 1)
UPRIGHT = lh.regulator(PENDULUM, 4).controller()
LAG = lh.future_energy(P(-1, 1, 1, {3: -1}), 2, 1.0).controller()  # x' = -x - x³ + u


def box(*sizes):
    return lambda rng, count: rng.uniform(-1, 1, (count, len(sizes))) * sizes


@pytest.fixture(scope="module")
def loop():
    return lh.output_feedback(UPRIGHT, box(1.5, 0.3), 0.1, [1, 0], 1e-3, limits=(-3, 2.5))


@pytest.fixture(scope="module")
def tracking():
    return lh.output_feedback(LAG, box(1.0), 0.25, noise=1e-4, limits=(-1, 1), track=[0], tol=0.2)


def replayed(loop, Y, reference=None):
    running = loop.start()
    return np.array([running.step(y, reference) for y in Y])


@pytest.mark.slow
def test_the_report_is_what_simulate_gives(loop):
    report, law = loop.report, lh.regulator(PENDULUM, 4).controller(limits=(-3, 2.5))
    assert (report.order, report.failures, report.converged, report.cause) == (2, 0, True, None)
    found = [
        lh.simulate(PENDULUM, x, (0, 8), loop, seed=k, rtol=1e-4).cost
        / lh.simulate(PENDULUM, x, (0, 8), law, rtol=1e-4).cost
        - 1
        for k, x in enumerate(box(1.5, 0.3)(np.random.default_rng(1), 9))
    ]
    assert report.median / 2.5 < np.median(found) < 2.5 * report.median and report.lqg.median > report.median


@pytest.mark.slow
def test_simulate_samples_adds_noise_and_holds(loop):
    plant = P([[0, 1], [1.05, -0.1]], [0, 0.9])  # a model that is wrong, and linear
    run = lh.simulate(plant, [0.5, 0], (1, 13), loop, seed=3)
    assert run.t == pytest.approx(1 + 0.1 * np.arange(121)) and np.array_equal(run.t, run.sample_times)
    flow = scipy.linalg.expm(0.1 * np.block([[plant.A, plant.B], [np.zeros((1, 3))]]))[:2]
    assert error(np.hstack([run.states, run.inputs])[:-1] @ flow.T, run.states[1:]) < 1e-7
    assert np.std(run.measurements[:, 0] - run.states[:, 0]) == pytest.approx(1e-3, rel=0.2)
    assert (
        np.array_equal(replayed(loop, run.measurements), run.inputs)
        and np.abs(run.estimates - run.states)[-1].max() < 0.02
    )
    again = lh.simulate(plant, [0.5, 0], (1, 1.25), loop, seed=3, t_eval=[1.05, 1.1], inputs=lambda t: 0.0)
    assert again.inputs == pytest.approx(run.inputs[:2]) and len(again.measurements) == 3


def test_on_a_linear_plant_it_is_the_kalman_filter():
    system, sensors = P([[0, 1], [2, -1]], [0, 1]), np.array([[1, 0.5], [0, 1]])
    law = lh.regulator(system, 2).controller()
    loop = lh.output_feedback(law, [[1, 0], [0, 1]], 0.2, sensors, [0.01, 0.02], tol=0.9)
    Y, spread = np.random.default_rng(0).standard_normal((8, 2)), loop._basis @ loop._basis.T
    Y[2, 0], Y[4] = np.nan, np.inf
    A, B = np.hsplit(scipy.linalg.expm(0.2 * np.block([[system.A, system.B], [np.zeros((1, 3))]]))[:2], [2])
    x, covariance = np.zeros(2), spread
    pushed = loop._filter.noise.inputs * system.B @ system.B.T / np.sum(np.linalg.solve(loop._basis, system.B) ** 2)
    for y, found in zip(Y, replayed(loop, Y), strict=True):
        C, R = sensors[seen := np.isfinite(y)], np.diag(loop._filter.variances[seen])
        gain = covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + R)
        x, covariance = x + gain @ (y[seen] - C @ x), covariance - gain @ C @ covariance
        assert found == pytest.approx(law(x), rel=1e-7)
        x, covariance = A @ x + B @ found, A @ covariance @ A.T + 0.2 * loop._filter.noise.process * (spread + pushed)


@pytest.mark.slow
def test_set_points_under_a_load_on_a_wrong_plant_and_beyond_the_limit(tracking):
    plant, wanted = P(-1.3, 0.8, 1, {3: -0.5}), [0.4, 5.0, -0.3]
    options = {"reference": lambda t: wanted[min(2, int(t / 30))], "inputs": lambda t: 0.1, "rtol": 1e-5}
    run = lh.simulate(plant, 0, (0, 90), tracking, **options)
    nearest = np.roots([-0.5, 0, -1.3, 0.8 * 1.1])[-1].real
    assert run.states[[119, 239, 359], 0] == pytest.approx([0.4, nearest, -0.3], abs=1e-3)
    assert np.abs(run.inputs - 0.1).max() <= 1 + 1e-12
    assert run.inputs[242, 0] < 0.8 and run.states[270, 0] < -0.25  # nothing has wound up


@pytest.mark.slow
def test_more_sensors_than_inputs_and_a_spare_input_leave_no_steady_error():
    system = P([[-1, 0.5, 0], [0, -2, 1], [0.3, 0, -1.5]], np.eye(3)[:, 1:])
    loop = lh.output_feedback(lh.regulator(system, 2).controller(), np.eye(3), 0.25, track=[0], tol=0.5)
    run = lh.simulate(P(1.15 * system.A + 0.05, 0.9 * system.B), np.zeros(3), (0, 100), loop, reference=0.2, rtol=1e-5)
    assert run.states[-1, 0] == pytest.approx(0.2, abs=2e-4)


@pytest.mark.slow
def test_bad_samples_leave_the_input_finite_and_within_its_limits(loop):
    Y = np.array([0.3, np.nan, np.inf, -np.inf, 1e300, 1e7, -1e7, *[np.nan] * 400, 0.1, 0.1])[:, None]
    U = replayed(loop, Y)
    assert np.isfinite(U).all() and -3 - 1e-12 <= U.min() <= U.max() <= 2.5 + 1e-12
    assert np.array_equal(U[:5], replayed(loop, [0.3, *[np.nan] * 4]))


@pytest.mark.slow
@needs_compiler
def test_the_c_code_gives_the_same_inputs(loop, tracking, tmp_path):
    for each, plant, x, reference in ((loop, PENDULUM, [1.4, 0], None), (tracking, tracking.system, 0.5, [3.0])):
        Y = lh.simulate(plant, x, (0, 8), each, reference=reference, rtol=1e-4).measurements
        Y[3], Y[7], Y[8] = np.nan, np.inf, 1e300
        assert np.abs(in_c(each, Y, tmp_path, reference) - replayed(each, Y, reference)).max() < 1e-9
    assert np.abs(in_c(tracking, Y, tmp_path) - replayed(tracking, Y)).max() < 1e-9
    header = (tmp_path / "loop.h").read_text()
    assert all(text in header for text in ("LOOP_PERIOD 0.25", "operating point", "bytes of RAM", "LOOP_SENSORS 1"))
    assert "malloc" not in (source := (tmp_path / "loop.c").read_text()) and "static double w" not in source


@pytest.mark.slow
def test_the_header_gives_the_operating_point_also_after_saving(tmp_path):
    system = P(-1, 1, 3, {3: -1}).about(1.0, u=2.0).about(1.0, u=8.0)  # at x = 2, u = 10 and y = 6
    lh.regulator(system, 2).save(tmp_path / "law.h5")
    loop = lh.output_feedback(lh.load_energy(tmp_path / "law.h5").controller(), [[0.1]], 0.01, tol=0.5)
    for each in (loop, lh.hinf_controller(system).sampled(1e-3)):
        each.save(tmp_path / "loop.h5")
        lh.load_result(tmp_path / "loop.h5").export_c(tmp_path)
        header = (tmp_path / "controller.h").read_text()
        assert all(text in header for text in ("point: 2.0.", "added to u: 10.0.", "from a sample: 6.0."))


@pytest.mark.slow
def test_the_first_sample_of_a_nonlinear_sensor_is_inverted():
    plant = lh.NonlinearSystem.from_function(lambda x, u: [x[0] + u[0]], 1, 1, output=np.sin)
    running = lh.output_feedback(lh.regulator(plant, 2).controller(), [[0.8]], 0.05, noise=1e-4, tol=0.5).start()
    running.step(np.sin(0.8))
    assert running.estimate[0] == pytest.approx(0.8, abs=1e-3)


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("backend", ["dense", "tt"])
def test_every_kind_of_term_in_mixed_units(backend, tmp_path):
    old, units = general_system(1, 4, 2), Units(np.logspace(-6, 6, 4), np.logspace(-6, 6, 4), 1e-3, 1.0)
    system = units.system(P(old.A, old.B, old.C, old.F, old.E, old.G, old.H, [[0.3, 0.1], [0, -0.2]], [[1, 2, 0, -1]]))
    X = np.array([[0.3, 0.1, 0.2, 0.5], [-0.3, 0, 0.4, -0.3]]) / 2 / units.states
    loop = lh.output_feedback(lh.future_energy(system, 4, 0.5, backend=backend).controller(), X, 100.0, tol=0.5)
    run = lh.simulate(system, X[0], (0, 4000), loop, rtol=1e-5)
    assert loop.report.order == 3 and np.abs((run.estimates - run.states) * units.states)[-1].max() < 1e-3
    Z = np.linalg.lstsq(units.states[:, None] * loop._basis, (run.states * units.states).T, rcond=None)[0]
    assert error(loop._filter.flow(Z, (run.inputs / loop._filter.input_sizes).T)[:, :-1], Z[:, 1:]) < 0.01
    loop.save(tmp_path / "loop.h5")
    assert error(replayed(lh.load_result(tmp_path / "loop.h5"), run.measurements), run.inputs) < 1e-8
    assert error(in_c(loop, run.measurements, tmp_path), run.inputs) < 1e-9


@pytest.mark.slow
@needs_compiler
def test_a_fitted_law_on_a_mesh_with_one_sensor(tmp_path):
    model, rng = patch(40), np.random.default_rng(3)
    X = rng.uniform(-1, 1, (6, 2)) @ (np.cos(np.outer([0, 1], np.pi * (model.nodes + 1) / 2)) * [[2], [0.5]])
    law = lh.fit_controller(lh.future_energy(model.system, 2, 1.0), X, tol=0.05)
    loop = lh.output_feedback(law, X, 0.1, np.eye(40)[32], 1e-3, tol=0.2)
    run = lh.simulate(model.system, X[0], (0, 8), loop, rtol=1e-4)
    assert loop.report.order <= 8 and run.cost < 1.3 * lh.simulate(model.system, X[0], (0, 8), law, rtol=1e-4).cost
    assert loop.report.lqg.failures or loop.report.lqg.median > 1
    assert np.abs(in_c(loop, run.measurements, tmp_path) - run.inputs).max() < 1e-9


@pytest.mark.slow
@needs_compiler
def test_many_sensors_are_merged(tmp_path):
    model = patch(30)
    law = lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-2, model.x0)).controller()
    loop = lh.output_feedback(law, [model.x0 / 200], 0.1, noise=1e-6, order=4, tol=0.2)
    run = lh.simulate(model.system, model.x0 / 200, (0, 5), loop, rtol=1e-4)
    assert loop.report.order == 4 and np.abs(in_c(loop, run.measurements, tmp_path) - run.inputs).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "law", "states", "options"),
    [
        ("period", lh.future_energy(P(1, 1, 1), 2, 1.0).controller(), [[1.0]], {"period": 0.7}),
        ("noise", LAG, [[0.5]], {"period": 0.1, "noise": 3.0}),
        (
            "sensors",
            lh.regulator(P(-np.eye(2), [1, 0], [1, 0]), 2, 9.0).controller(),
            np.eye(2),
            {"period": 0.05, "sensors": [0, 1]},
        ),
    ],
)
def test_a_miss_names_its_cause(cause, law, states, options):
    with pytest.warns(lh.AccuracyWarning, match=f"The cause is the {cause}"):
        report = lh.output_feedback(law, states, **options).report
    assert report.cause == cause and not report.converged and "NOT converged" in repr(report)


@pytest.mark.parametrize(
    ("changed", "kind", "message"),
    [
        (
            {"law": lh.regulator(P(np.diag([1, -1]), [1, 1]), 2).controller(), "sensors": [0, 1]},
            lh.InfeasibleError,
            "no sensor sees the mode at 1",
        ),
        ({"period": 2.0}, lh.InfeasibleError, "too long for the unstable mode at 1.*from a period of 0.8"),
        ({"track": [0, 1]}, lh.InputError, "no more than 1"),
        ({"track": [1]}, lh.InputError, "no constant input holds"),
        ({"track": [2]}, lh.InputError, "from 0 to 1"),
        ({"track": [0.5]}, lh.InputError, "track must list"),
        ({"period": 0}, lh.InputError, "period"),
        ({"period": 1e-7}, lh.TooLargeError, "longer period"),
        ({"sensors": np.eye(3)}, lh.InputError, "2 columns"),
        ({"noise": [1, 2, 3]}, lh.InputError, "noise"),
        ({"noise": -1}, lh.InputError, "noise"),
        ({"order": 0}, lh.InputError, "order"),
        ({"states": [[1, 2, 3]]}, lh.InputError, "states"),
        ({"law": lh.regulator(PENDULUM, 2)}, lh.InputError, r"controller\(\)"),
        ({"law": lh.future_energy(P(-np.eye(2), [1, 1]), 2, 0.0).controller()}, lh.InputError, "eta > 0"),
    ],
)
def test_refusals(changed, kind, message):
    with pytest.raises(kind, match=message):
        lh.output_feedback(**{"law": UPRIGHT, "states": [[0.5, 0]], "period": 0.1} | changed)


@pytest.mark.slow
def test_misuse_of_a_controller(loop, tmp_path):
    for name in ("*/ int x; /*", "2fast", "int", "", "a b", "né", "a\n", None):
        with pytest.raises(lh.InputError, match="C identifier"):
            loop.export_c(tmp_path / "new", name)
    assert not list(tmp_path.iterdir())
    for call, message in (
        (lambda: loop.start().step([1, 2]), "1 entries"),
        (lambda: loop.start().step("one"), "real number"),
        (lambda: loop.start().step(1.0, 0.5), "track="),
        (lambda: lh.simulate(PENDULUM, [1, 0], (1, 0), loop), "forwards"),
        (lambda: lh.simulate(P(1, 1), 1, (0, 1), loop), "2 states|1 states"),
        (lambda: lh.simulate(PENDULUM, [1, 0], (0, 1), UPRIGHT, reference=1), "track="),
    ):
        with pytest.raises(lh.InputError, match=message):
            call()


@pytest.mark.slow
def test_files_pickles_plots_and_python_control(tracking, tmp_path):
    Y = np.linspace(0.8, 0, 12)[:, None]
    true = replayed(tracking, Y, 0.2)
    tracking.save(tmp_path / "loop.h5")
    for loop in (lh.load_result(tmp_path / "loop.h5"), pickle.loads(pickle.dumps(tracking))):
        assert error(replayed(loop, Y, 0.2), true) < 1e-9 and loop.report == tracking.report
        assert {"filter", "LQG"} <= {line.get_label() for line in loop.plot().axes[0].lines}
    discrete = controller_to_nlsys(tracking)
    found = control.input_output_response(discrete, 0.25 * np.arange(12), np.vstack([Y.T, np.full(12, 0.2)])).outputs
    assert discrete.dt == 0.25 and error(found.ravel(), true[:, 0]) < 1e-9


@pytest.mark.slow
def test_the_command_and_an_executor(tmp_path, capsys):
    energy, states, output = (str(tmp_path / name) for name in ("energy.h5", "states.csv", "loop.h5"))
    lh.future_energy(P(-1, 1, 1, {3: -1}), 2, 1.0).save(energy)
    np.savetxt(states, [0.5, -1.0])
    options = ["--period", "0.1", "--measure", "0", "--noise", "1e-3", "--c", str(tmp_path / "c"), "--name", "lag"]
    assert main(["output-feedback", energy, states, *options, "-o", output]) == 0 and (tmp_path / "c/lag.c").exists()
    capsys.readouterr()
    assert main(["info", output, "--json"]) == 0
    shared = lh.output_feedback(LAG, [[0.5], [-1.0]], 0.1, [1], 1e-3, executor=ThreadPoolExecutor(2))
    assert json.loads(capsys.readouterr().out)["report"]["mean"] == pytest.approx(shared.report.mean, rel=1e-9)
