"""States that are far, slow or unseen: the search finds their trajectories, or says that it gave up."""

import warnings

import numpy as np
import pytest
from scipy.integrate import quad

import lowrank_hinf as lh

P = lh.PolynomialSystem


def monomial(row, indices, value):
    return {len(indices): lh.SparseTerm([row], [indices], [value], (2, 2))}


def check(best, value):
    assert abs(best.value / value - 1) <= max(best.report.error, 1e-11) <= best.report.tol


@pytest.mark.parametrize(("power", "x"), [(3, 5.0), (3, -9.0), (2, 30.0)])
def test_a_drift_that_the_linear_feedback_cannot_hold(power, x):
    value = quad(lambda x: x**power - x + np.hypot(x**power - x, x), 0, abs(x), epsrel=1e-13)[0]
    check(lh.optimal_trajectory(lh.future_energy(P(-1, 1, 1, {power: 1}), 2, 1.0), x), value)


@pytest.mark.slow
def test_a_long_arc_at_a_limit():
    """x' = u moves at speed 1 down to x = 1, from where the cost is 1/2."""
    best = lh.optimal_trajectory(lh.future_energy(P(0, 1, 1), 2, 1.0), 300, limits=(-1, 1))
    assert best.value == pytest.approx((300**3 - 1) / 6 + 299 / 2 + 1 / 2, rel=1e-7)


@pytest.mark.slow
def test_light_damping():
    """All of the energy 3/4 is dissipated, at the rate damping * y²."""
    damping = 1e-2
    system = P([[0, 1], [-1, -damping]], [0, 1], [0, 1], monomial(1, [0, 0, 0], -1))
    check(lh.optimal_trajectory(lh.future_energy(system, 2, 0.0), [1, 0]), 0.75 / (2 * damping))


def test_a_slow_state_that_only_the_nonlinear_term_moves():
    slow = 1e-4
    system = P(np.diag([-1, -slow]), [1, 0], None, monomial(1, [0, 0], slow))
    value = 1 / 4 + (slow / (2 - slow)) ** 2 * (1 / (2 * slow) - 2 / (2 + slow) + 1 / 4) / 2
    check(lh.optimal_trajectory(lh.future_energy(system, 2, 0.0), [1, 0]), value)


@pytest.mark.parametrize("eta", [0.0, 1.0])
def test_a_state_that_the_output_cannot_see(eta):
    R = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    energy = lh.future_energy(P(R @ np.diag([-1.0, -2, -3]) @ R.T, np.ones(3), R[:, 0]), 2, eta)
    assert lh.optimal_trajectory(energy, R[:, 1]).value == 0 == lh.truncation_error(energy, R[:, 2])


@pytest.mark.slow
@pytest.mark.parametrize(("coupling", "large"), [(0.0, 3000), (1e-5, 3e6)])
def test_a_small_state_that_escapes_beside_a_large_one(coupling, large):
    system = P([[-1, coupling], [0, -0.01]], [1, 0], np.diag([1, 0.01]), monomial(1, [1, 1, 1], 0.01))
    with pytest.raises(lh.SolveError, match=r"gave up.*only up to 0\.6[56]"):
        lh.optimal_trajectory(lh.future_energy(system, 2, 1.0), [large, 1.5])


BISTABLE = P(-1, 1, 1, {3: 0.2})  # also at rest at √5


@pytest.mark.slow
def test_a_cost_that_falls_for_as_long_as_the_state_lingers():
    with pytest.raises(lh.SolveError, match="gave up.*unbounded below"):
        lh.optimal_trajectory(lh.past_energy(BISTABLE, 2, -0.5), 2.0, tol=1e-2)


def test_a_least_cost_that_takes_for_ever_has_an_error_that_covers_it():
    with warnings.catch_warnings(action="ignore", category=lh.AccuracyWarning):
        best = lh.optimal_trajectory(lh.past_energy(BISTABLE, 2, 0.0), 4.0)
    assert abs(best.value / 2.5 - 1) <= best.report.error < 1e-3


@pytest.mark.parametrize("x", [1e200, 1e-160])
def test_a_state_whose_cost_float64_cannot_hold(x):
    with pytest.raises(lh.InputError, match="float64"):
        lh.optimal_trajectory(lh.future_energy(P(-1, 1, 1, {3: -1}), 2, 1.0), x)
