"""Each field of the report of `output_feedback` against a closed form, and its trials against `simulate`."""

import time

import numpy as np
import pytest
from scipy.integrate import quad

import lowrank_hinf as lh
from lowrank_hinf.closed_loop.common.regulation import Regulation
from lowrank_hinf.closed_loop.estimation.trials import Trial
from lowrank_hinf.solver.energy.polynomial import equation_of

P = lh.PolynomialSystem
UNSTABLE = lh.future_energy(P(1, 1, 1), 2, 1.0)  # x' = x + u, with the feedback -(1 + √2) x and the pole -√2


def test_the_cost_of_holding_the_input():
    """Without noise the filter knows the state, so only sampling costs, and the same share from every state."""
    gain, period, started = 1 + np.sqrt(2), 0.1, time.perf_counter()
    report = lh.output_feedback(UNSTABLE.controller(), [[0.5], [-2.0]], period).report

    def state(t):
        return np.exp(t) - gain * np.expm1(t)

    true = quad(lambda t: state(t) ** 2 + gain**2, 0, period)[0] / (1 - state(period) ** 2) / gain - 1
    for figures in (report, report.lqg):
        assert [figures.mean, figures.median, figures.worst] == pytest.approx(
            [true] * 3, abs=1e-3
        ) and not figures.failures
    assert report.horizon == pytest.approx(1.25 * np.log(50) / np.sqrt(2), rel=0.1)
    assert (report.order, report.basis, report.tol, report.law_failures) == (1, "POD", 0.05, 0)
    assert (report.converged, report.cause, report.warning, report.tracking_error) == (True, None, None, None)
    assert "2 given states only" in report.states and 0 < report.seconds < time.perf_counter() - started


def test_the_states_that_the_law_itself_loses():
    """Under |u| ≤ 1 no input holds a state beyond 1."""
    with pytest.warns(lh.AccuracyWarning, match="loses 2 of 4 states \\(the law itself loses 2\\)") as caught:
        report = lh.output_feedback(UNSTABLE.controller(limits=(-1, 1)), [[0.5], [1.1], [-0.7], [-3.0]], 0.05).report
    assert (report.law_failures, report.failures, report.lqg.failures, report.cause) == (2, 2, 2, "law")
    assert report.warning == str(caught[0].message)


def test_the_order_is_the_cause_where_a_higher_one_converges():
    law = lh.regulator(P([[0, 1], [-4, -0.2]], [0, 1]), 2).controller()
    assert lh.output_feedback(law, np.eye(2), 0.05, [1, 0], order=2, tol=0.3).report.converged
    with pytest.warns(lh.AccuracyWarning, match="The cause is the filter's order of 1"):
        assert lh.output_feedback(law, np.eye(2), 0.05, [1, 0], order=1, tol=0.3).report.cause == "order"


@pytest.mark.slow
def test_the_error_in_tracking():
    """An input without power leaves a set point within ±0.3 less an offset within ±0.2, of a known median size."""
    law, options = lh.future_energy(P(-1, 1, 1), 2, 1.0).controller(), {"period": 0.25, "track": [0], "tol": 0.01}

    def states(rng, count):
        return rng.uniform(-1, 1, (count, 1))

    with pytest.warns(lh.AccuracyWarning, match="tracked sensors stay"):
        report = lh.output_feedback(law, states, limits=(-1e-4, 1e-4), **options).report
    assert report.tracking_error == pytest.approx(0.5 - np.sqrt(0.12), abs=0.04)
    assert lh.output_feedback(law, states, **options | {"tol": 0.9}).report.tracking_error < 2e-3


@pytest.mark.parametrize(("D", "track", "load"), [([[0.2], [0]], None, 0.0), (None, [0], 0.1)])
def test_a_trial_is_the_loop_of_simulate_state_by_state(D, track, load):
    system = P(
        [[0, 1e3], [-1e-3, -1]], [0, 1e-3], np.diag([1, 1e3]), {3: lh.SparseTerm([1], [[0] * 3], [-1e-3], (2, 2))}, D=D
    )
    energy, X = lh.regulator(system, 2), np.array([[1.0, 0], [-0.5, 1e-3]])
    loop = lh.output_feedback(energy.controller(), X, 0.25, limits=(-0.3, 0.4), track=track, tol=0.9)
    regulation = Regulation(equation_of(energy), energy.coefficient(2))
    model, reference = regulation.equation.model, track and [0.1]
    trial = Trial(
        regulation=regulation,
        measurement_model=model,
        linear_loop=None,
        X=regulation.columns(X),
        typical=np.zeros(2),
        input_units=model.scaling.inputs.times(np.ones(1)),
        noise=np.zeros(2),
        period=0.25,
        horizon=3.0,
        rtol=1e-7,
        seed=0,
    )
    samples = trial.samples(loop._filter, 3.0, track and np.full((1, 2), 0.1), loads=np.full((1, 2), load))
    found = np.array(
        [np.vstack([model.scaling.states.times(each.loops.X), each.readings, each.loops.cost]) for each in samples]
    )
    for k, x in enumerate(X):
        run = lh.simulate(system, x, (0, 3), loop, inputs=lambda t: load, reference=reference)
        true = np.column_stack([run.states, run.measurements, run.running_cost])
        assert (np.abs(found[:, :, k] - true).max(axis=0) < 1e-5 * np.abs(true).max(axis=0)).all()
