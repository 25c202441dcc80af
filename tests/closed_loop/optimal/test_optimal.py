"""`optimal_trajectory` and `truncation_error`, against closed forms, other solvers' optima and the series."""

import json
import time
import warnings
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from control_models import patch
from scipy.integrate import quad
from scipy.optimize import brentq
from support import SHARED, error, general_system, needs_shared, van_der_pol

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.closed_loop.optimal.sweeps import marched, swept_forwards
from lowrank_hinf.plants.systems.system import dynamics_of

P = lh.PolynomialSystem
TRAP = [1.17881511, -3.03497067]  # the linear feedback leads from here to a local minimum of the oscillator


def integral(slope, x):
    return quad(slope, 0, x, epsabs=0, epsrel=1e-12)[0]


def drift(x):
    return -2 * x + 0.4 * x**2 - x**3


STABLE = P(-2, 1, 1, {2: 0.4, 3: -1})


def future_slope(eta):
    return lambda x: x * x / (-drift(x) + np.sign(x) * np.sqrt(drift(x) ** 2 + eta * x * x))


def past_slope(eta):
    return lambda x: -drift(x) + np.sign(x) * np.sqrt(drift(x) ** 2 + eta * x * x)


def check(best, value, slope, tol=1e-6):
    assert abs(best.value / value - 1) <= max(best.report.error, 1e-12) <= tol
    assert best.gradient[0] == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x", [0.3, -2.0, 6.0])
@pytest.mark.parametrize("eta", [1.0, 0.0, -1.0])
def test_future_and_past_energy_in_one_state(eta, x):
    for solve, slope in ((lh.future_energy, future_slope(eta)), (lh.past_energy, past_slope(eta))):
        best = lh.optimal_trajectory(solve(STABLE, 2, eta), x)
        check(best, integral(slope, x), slope(x))
        assert best.states[np.argmin(np.abs(best.t)), 0] == pytest.approx(x)
        assert (np.diff(best.t) > 0).all() and (best.t[0] if solve is lh.future_energy else best.t[-1]) == 0


@pytest.mark.parametrize("eta", [0.5, 0.0, -1.0])
def test_dual_and_reach_energy_in_one_state(eta):
    x, slope = 1.5, past_slope(eta)
    past = integral(slope, x)
    check(lh.optimal_trajectory(lh.dual_past_energy(STABLE, 2, eta), slope(x)), slope(x) * x - past, x)
    check(lh.optimal_trajectory(lh.reach_energy(STABLE, 2, eta, of=[[3.0]]), 3 * x), past, slope(x) / 3)


def test_regulator_with_every_weight_in_one_state():
    """With g = 1 + x/5, R = 2 + x², N = 0.3 and the state cost 3x² + x⁴."""

    def slope(x):
        f, g, R = x - x**3, 1 + x / 5, 2 + x * x
        a, b, c = -g * g / (2 * R), f - 0.3 * x * g / R, (3 * x * x + x**4 - 0.09 * x * x / R) / 2
        return (-b - np.sqrt(b * b - 4 * a * c)) / (2 * a)

    energy = lh.regulator(P(2, 2, F={3: -2}, E=2, G={1: 0.4}), 2, 3, 2, 0.3, q={4: 1}, r={2: 1})
    check(lh.optimal_trajectory(energy, 2.0), integral(slope, 2.0), slope(2.0))


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_limited_input_in_one_state(tol):
    """x' = x + u with |u| ≤ 1: where the input is at its limit, V' follows from the equation at u = -1."""
    kink = 1 / (1 + np.sqrt(2))
    value = kink / 2 + quad(lambda x: (x * x + 1) / (2 * (1 - x)), kink, 0.9)[0]
    best = lh.optimal_trajectory(lh.future_energy(P(1, 1), 2, 1.0), 0.9, limits=(-1, 3), tol=tol)
    assert best.value == pytest.approx(value, rel=tol)
    assert best.inputs.min() == best.input(np.linspace(0, 5, 999)).min() == -1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "multiple", "value"),
    [
        (lambda: lh.models.heat(1024), 6, 3.013107),
        (lambda: lh.models.heat(12), 4, 0.8987718),
        (lambda: lh.models.heat(12), 8, 7.100060),
        (lambda: patch(128), 1, 3.057739),
        (lambda: patch(32), 1, 3.060875),
    ],
)
def test_values_that_collocation_and_midpoint_steps_gave(model, multiple, value):
    model = model()
    energy = lh.future_energy(model.system, 2, 1.0, backend="tucker" if model.system.n > 200 else "dense")
    best = lh.optimal_trajectory(energy, multiple * model.x0)
    assert best.value == pytest.approx(value, rel=1e-6)
    assert best.report.converged


@pytest.mark.slow
def test_patch_model_with_a_limit():
    model = patch(32)
    best = lh.optimal_trajectory(lh.future_energy(model.system, 2, 1.0), model.x0, limits=(-0.5, 0.5), tol=1e-5)
    assert best.value == pytest.approx(3.73335, rel=1e-5)
    assert np.abs(best.inputs).max() == 0.5


def test_it_recovers_from_a_local_minimum_and_says_so():
    best = lh.optimal_trajectory(van_der_pol(), TRAP)
    assert best.value == pytest.approx(13.6157, abs=1e-4)
    assert best.report.disagreed and "disagreed" in repr(best.report)
    assert best.report.starts["linear feedback"] == pytest.approx(22.02, rel=1e-2)


def test_the_report_counts_the_trials_of_the_optimiser(monkeypatch):
    """Each sweep starts from a guess, or is the trial of a step."""
    spies = {"optimiser.marched": Mock(wraps=marched), "descent.swept_forwards": Mock(wraps=swept_forwards)}
    for name, spy in spies.items():
        monkeypatch.setattr(f"lowrank_hinf.closed_loop.optimal.{name}", spy)
    started = time.perf_counter()
    report = lh.optimal_trajectory(lh.future_energy(STABLE, 2, 1.0), 6.0, tol=1e-5).report
    assert (
        report.sweeps == sum(spy.call_count for spy in spies.values())
        and 0 < report.seconds < time.perf_counter() - started
    )
    assert (report.tol, report.converged, report.warning, report.disagreed) == (1e-5, True, None, False)
    assert report.starts["linear feedback"] == pytest.approx(integral(future_slope(1.0), 6.0), rel=1e-2)


def test_a_series_that_meets_a_local_minimum_by_chance_does_not_end_the_search():
    assert lh.optimal_trajectory(van_der_pol(), [-0.39779296, 1.53576236]).value < 8.27


@pytest.mark.slow
@needs_shared
def test_the_published_optima_of_the_oscillator():
    stored, energy = scipy.io.loadmat(SHARED / "models/oscillator_optima.mat"), van_der_pol()
    first = stored["t"].ravel() == 0
    found = [lh.optimal_trajectory(energy, x, limits=(-1, 1), tol=3e-4) for x in stored["X"].T[first]]
    assert len(found) == 50
    assert (np.array([best.value for best in found]) <= stored["V"].ravel()[first] * (1 + 1e-3)).all()
    assert max(np.abs(best.inputs).max() for best in found) == 1


@pytest.mark.slow
@pytest.mark.parametrize("solve", [lh.future_energy, lh.past_energy, lh.dual_past_energy, lh.reach_energy])
def test_gradient_against_differences_with_every_term(solve):
    energy = solve(general_system(), 2, 0.5)
    x, direction = np.random.default_rng(1).uniform(-0.1, 0.1, (2, energy.coefficient(2).shape[0]))
    above, below = (lh.optimal_trajectory(energy, x + h * direction, tol=1e-10).value for h in (1e-3, -1e-3))
    slope = lh.optimal_trajectory(energy, x, tol=1e-10).gradient @ direction
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-5)


def constrained():
    rng = np.random.default_rng(3)
    A, F2 = rng.standard_normal((4, 4)) / 2 - 2 * np.eye(4), rng.standard_normal((4, 16)) / 2
    B, C = rng.standard_normal((4, 2)), rng.standard_normal((2, 4))
    return P(A, B, C, {2: F2}, E=np.diag([1.0, 2, 1, 3]), D=[[0.2, 0], [0.1, -0.3]], J=[[1.0, 1, 0, -1]])


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("system", [general_system, constrained])
@pytest.mark.parametrize("solve", [lh.future_energy, lh.past_energy])
def test_the_error_of_the_series_falls_with_its_order(solve, system, degree):
    energy = solve(system(), degree, 0.5)
    x = np.linspace(1, -0.5, energy.system.n)
    coarse, fine = lh.truncation_error(energy, np.outer([0.01, 0.005], x), tol=1e-11)
    assert np.log2(coarse / fine) == pytest.approx(degree - 1, abs=0.15)


def test_the_input_attains_the_value_in_a_simulation():
    model = lh.models.heat(12)
    energy = lh.future_energy(model.system, 2, 1.0)
    best = lh.optimal_trajectory(energy, 2 * model.x0)
    run = lh.simulate(model.system, 2 * model.x0, (0, best.t[-1]), inputs=best.input, t_eval=best.t[:60], cost=energy)
    assert error(run.states, best.states[:60]) < 1e-4
    assert error(run.outputs, best.outputs[:60]) < 1e-4
    assert run.cost == pytest.approx(best.value, rel=1e-4)


@pytest.mark.slow
def test_units_do_not_matter():
    """The oscillator with its position in micrometres, its speed in kilometres a second, and a thousandth of u."""
    s = np.array([1e6, 1e-3])
    F = {3: lh.SparseTerm([1], [[0, 0, 1]], [-2 / s[0] ** 2], (2, 2))}
    system = P(s[:, None] * [[0, 1], [-1, 2]] / s, [0, 1.5e-3 * s[1]], F=F)
    energy = lh.regulator(system, 2, np.diag([0.5, 1] / s**2), 4e-6)
    found = lh.optimal_trajectory(energy, s * [2.0, 3.0], limits=(-700, 700))
    true = lh.optimal_trajectory(van_der_pol(), [2.0, 3.0], limits=(-0.7, 0.7))
    assert found.value == pytest.approx(true.value, rel=2e-6)
    assert found.gradient * s == pytest.approx(true.gradient, rel=2e-3)
    assert np.abs(found.inputs).max() == 700


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_a_large_sparse_model_agrees_with_its_series_near_rest():
    model = lh.models.allen_cahn_2d(40)
    energy = lh.future_energy(model.system, 4, 1.0, backend=lh.Tucker(1e-6, model.x0))
    assert (
        abs(lh.truncation_error(energy, model.x0 / 10)) < 1e-5 < lh.truncation_error(energy.truncate(2), model.x0 / 10)
    )


def test_the_compiled_map_agrees_with_sparse_products():
    rng = np.random.default_rng(0)
    L, first, second = (
        sp.csr_array(sp.random(*shape, 0.01, "csr", float, rng)) for shape in [(300, 9000), *[(9000, 300)] * 2]
    )
    term = P(-sp.eye_array(300), np.ones(300), F={3: lh.FactoredTerm(L, [first, second, first])})
    term = dynamics_of(term).terms.F[0]
    X, W = rng.standard_normal((2, 300, 9))
    assert error(term(X), L @ ((first @ X) ** 2 * (second @ X))) < 1e-13
    assert (
        error(term.adjoint(X, W), np.column_stack([term.jacobian(x).T @ w for x, w in zip(X.T, W.T, strict=True)]))
        < 1e-13
    )


def test_rest():
    best = lh.optimal_trajectory(van_der_pol(), [0, 0])
    assert best.value == 0 and not best.gradient.any() and not best.input(1.0).any()
    assert lh.truncation_error(van_der_pol(), [0, 0]) == 0


def fraction_in(failure):
    return float(str(failure.value).split("only up to ")[1].split()[0])


def test_beyond_what_a_limited_input_can_hold():
    with pytest.raises(lh.SolveError, match="limited inputs") as failure:
        lh.optimal_trajectory(lh.future_energy(P(1, 1), 2, 1.0), 2.0, limits=(-1, 1))
    assert 0.48 < fraction_in(failure) <= 0.5


@pytest.mark.slow
def test_where_the_worst_disturbance_has_no_bound():
    """x' = -2x + x² + u at eta = -1 has an energy up to where (2 - x)² = 1."""
    edge = brentq(lambda x: (2 - x) ** 2 - 1, 0, 2)
    with pytest.raises(lh.SolveError, match="disturbance") as failure:
        lh.optimal_trajectory(lh.future_energy(P(-2, 1, 1, {2: 1}), 2, -1.0), 1.6)
    assert fraction_in(failure) == pytest.approx(edge / 1.6, abs=0.03)


def test_a_batch_keeps_the_states_that_have_a_trajectory():
    energy = lh.future_energy(P(-1, 1, 1, {2: 1}), 2, 0.0)
    with pytest.warns(lh.AccuracyWarning, match=r"2 of 4 states give NaN \(rows 1, 3\)") as caught:
        found = lh.truncation_error(energy, [[[0.5], [2.0]], [[0.0], [3.0]]])
    assert len(caught) == 1
    np.testing.assert_allclose(found, [[0.0625 / (0.5 * np.log(2) - 0.25) - 1, np.nan], [0, np.nan]], rtol=1e-5)
    with pytest.raises(lh.SolveError):
        lh.truncation_error(energy, [2.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (0, 1)}, "lower < 0 < upper"),
        ({"limits": (-1, np.nan)}, "lower < 0 < upper"),
        ({"limits": 1}, r"\(lower, upper\)"),
        ({"limits": ([-1, -1], [1, 1])}, r"shape \(1,\)"),
        ({"tol": 0}, "tol"),
        ({"x": [1, 2, 3]}, "x"),
        ({"x": [1, np.inf]}, "x"),
        ({"energy": STABLE}, "energy must be"),
        ({"energy": lh.past_energy, "x": 1, "limits": (-1, 1)}, "not to a past energy"),
    ],
)
def test_bad_input(options, message):
    options = {"energy": van_der_pol(), "x": [1, 1]} | options
    if options["energy"] is lh.past_energy:
        options["energy"] = lh.past_energy(STABLE, 2, 1.0)
    with pytest.raises(lh.InputError, match=message):
        lh.optimal_trajectory(**options)


UNSTABLE = P(1, 1, 1, {3: -1})


@pytest.mark.parametrize(
    ("solve", "warns"),
    [
        (lambda: lh.future_energy(UNSTABLE, 4, 1.0), True),
        (lambda: lh.dual_past_energy(STABLE, 4, 0.0), True),
        (lambda: lh.regulator(UNSTABLE, 4, 2, 1, 0.5, q={4: 0.1}), True),
        (lambda: lh.regulator(UNSTABLE, 4, -0.1, 1), False),
        (lambda: lh.regulator(UNSTABLE, 4, 1, 1, -2), False),
        (lambda: lh.regulator(UNSTABLE, 4, 1, 1, q={4: -0.1}), False),
    ],
)
def test_a_negative_value_warns_if_the_cost_rules_it_out(solve, warns):
    energy = solve()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert energy([0.1]) > 0 and not caught
        assert energy([[30.0], [0.1], [40.0]])[0] < 0
    assert ["2 of 3 states" in str(w.message) and "truncation_error" in str(w.message) for w in caught] == [
        True
    ] * warns


def test_rounding_at_a_state_that_the_output_cannot_see_is_quiet():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
    system = P(rotation @ np.diag([-1.0, -2, -3, -4, -5]) @ rotation.T, np.ones(5), rotation[:, 0])
    values = lh.future_energy(system, 2, 1.0)(np.random.default_rng(1).standard_normal((50, 4)) @ rotation.T[1:])
    assert np.abs(values).max() < 1e-13


@pytest.mark.slow
def test_plots_draw_the_true_values_and_stay_quiet():
    plt = pytest.importorskip("matplotlib.pyplot")
    energy = lh.future_energy(UNSTABLE, 4, 1.0)
    drawn = {line.get_label(): line.get_ydata() for line in lh.plot_energy(energy, [1.0], 4, true=5).lines}
    assert drawn["degree 4"].min() < 0
    np.testing.assert_allclose(drawn["true"], [1.799335, 1.400217, 0, 1.400217, 1.799335], rtol=1e-3)
    assert lh.validity_radius(energy, [1.0]) < 1
    assert "true" in lh.plot_energy(van_der_pol(4), np.eye(2), 2, true=3).get_title()
    best = lh.optimal_trajectory(van_der_pol(), [2, 3], limits=(-0.7, 0.7))
    assert np.abs(best.plot().axes[2].lines[0].get_ydata()).max() == 0.7
    plt.close("all")


def test_the_command(tmp_path, capsys):
    lh.future_energy(UNSTABLE, 4, 1.0).save(energy := str(tmp_path / "energy.h5"))
    np.save(states := str(tmp_path / "states.npy"), [[1.0], [4.0]])
    assert main(["evaluate", energy, states]) == 5
    assert "truncation_error" in capsys.readouterr().err
    assert main(["evaluate", energy, states, "--true", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["true"] == pytest.approx([0.8238968, 1.799335], rel=1e-6)
    assert found["truncation_error"] == pytest.approx(np.divide(found["energy"], found["true"]) - 1)
