"""`hinfsyn`, against published limits, closed forms, and the textbook's formulas written out apart from it."""

import control
import hinfsyn_reference as reference
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import error, in_c, needs_compiler

import lowrank_hinf as lh
from lowrank_hinf.adapters.control import to_state_space

P = lh.PolynomialSystem
Plant, true_norm = reference.Plant, reference.norm
s = control.tf("s")
G = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
W1 = (s / 1.5 + 10) / (s + 0.001)
SCHERER = P(
    [[0, 10, 2], [-1, 1, 0], [0, 2, -5]],
    [[1, 0], [0, 1], [1, 0]],
    [[1, 0, 0], [0, 0, 0], [0, 1, 0]],
    D=[[0, 0], [0, 1], [2, 0]],
)
FULL = Plant(  # every block of D is nonzero
    np.array([[0, 1], [1, -0.5]]),
    np.array([[0.3, 0.1, 0], [1, 0, 1]]),
    np.array([[1, 0], [0, 0.2], [1, 0.5]]),
    np.array([[0.2, 0.3, 0.1], [0.4, -0.5, 1], [0.1, 0.6, 0.7]]),
    1,
    1,
)

pytestmark = pytest.mark.filterwarnings("ignore:connect\\(\\) is deprecated")  # which control.augw itself calls


def weighted(plant, on_error, on_control=1):
    return control.augw(plant, on_error, on_control and control.tf(on_control, 1))


def as_plant(model):
    return Plant(model.A, model.B, model.C, model.D, 1, 1)


@pytest.fixture(scope="module")
def K():
    return lh.hinfsyn(*FULL.arguments, gamma=1.3 * reference.limit(FULL))


@pytest.mark.parametrize(
    ("plant", "limit"),
    [
        (lambda: SCHERER, 9.508085),
        (lambda: weighted(G, W1), 1.365925),
        (lambda: weighted(G, (s / np.sqrt(1.5) + 10) ** 2 / (s + 0.001) ** 2), 2.208266),
    ],
)
def test_the_published_limits(plant, limit):
    K = lh.hinfsyn(plant := plant(), 1, 1)
    assert K.report.limit == pytest.approx(limit, abs=6e-7)
    assert K.gamma == pytest.approx(true_norm(as_plant(plant), K), rel=1e-6)
    assert K.report.limit <= K.gamma <= K.report.aim == pytest.approx(1.05 * limit)


def test_a_zero_in_the_right_half_plane_sets_the_limit():
    """S is 1 at the zero, so the norm of W₁ S is at least W₁ there."""
    K = lh.hinfsyn(weighted((s - 2) / (s + 1), W1, None), 1, 1)
    assert K.report.limit == pytest.approx(W1(2).real, rel=1e-7)


def test_an_error_that_only_an_infinite_gain_removes():
    """The central controller would have a singular loop with the plant's feedthrough."""
    plant = weighted((s + 2) / (s + 1), W1, None)
    K = lh.hinfsyn(plant, 1, 1, gamma=0.1)
    assert K.report.limit == 0 and K.gamma == pytest.approx(true_norm(as_plant(plant), K), rel=1e-6) and K.gamma <= 0.1
    assert lh.hinfsyn(plant, 1, 1).gamma < 1e-2


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 4, 5, 50))])
def test_random_plants_with_a_full_feedthrough_in_mixed_units(seed):
    plain, mixed = reference.random_plant(seed)
    K = lh.hinfsyn(*mixed.arguments)
    assert K.report.limit == pytest.approx(reference.limit(plain), rel=1e-6)
    assert K.gamma == pytest.approx(true_norm(mixed, K), rel=1e-5) and K.gamma <= 1.05 * K.report.limit


def test_hinf_controller_solves_the_same_problem_with_its_own_noise_and_weight():
    spring = P([[0, 1], [2, -0.5]], [[0.3, 0], [0, 1]], [1, 0])
    D = [[0, 0, 0], [0, 0, 1], [0, 0.5, 0]]
    own = lh.hinf_controller(spring, disturbances=[0], noise=0.5)
    given = lh.hinfsyn(P(spring.A, [[0.3, 0, 0], [0, 0, 1]], [[1, 0], [0, 0], [1, 0]], D=D), 1, 1)
    assert not own.D.any() and own.D.shape == (1, 1) and given.gamma == pytest.approx(own.gamma, rel=1e-6)
    assert given.sampled(0.005).gamma == pytest.approx(own.sampled(0.005).gamma, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["ours", "python-control's"])
def test_a_weighted_sparse_plant_with_a_feedthrough(form):
    n, points = 130, np.linspace(0, 1, 130)
    rod = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * 200 + 0.2 * sp.eye_array(n)
    system = P(rod, (points < 0.3) * 1.0, (points > 0.5) / n, E=sp.eye_array(n))
    whole, *sizes = reference.weighted_rod(system)
    plant = Plant(whole.A.toarray(), whole.B, whole.C, whole.D + 0.05, *sizes)
    K = lh.hinfsyn(P(whole.A, *plant[1:3], D=plant.D) if form == "ours" else control.ss(*plant[:4]), *sizes)
    assert sp.issparse(K.system.A) and K.report.order <= 6 and K.D.any()
    loop = control.ss(*plant[:4]).lft(to_state_space(K))
    gains = np.linalg.norm(loop(1j * np.geomspace(1e-4, 1e2, 80)), 2, axis=(0, 1))
    assert gains.max() == pytest.approx(K.gamma, rel=1e-3) and loop.poles().real.max() < 0
    if form == "ours":
        steps = (-1e-4, 1e-4)
        assert [reference.is_feasible(plant, K.report.limit * (1 + step)) for step in steps] == [False, True]


def test_a_given_order():
    plant = weighted(G, W1)
    K = lh.hinfsyn(plant, 1, 1, gamma=2.0, order=3)
    assert len(K.A) == 3 and true_norm(as_plant(plant), K) == pytest.approx(K.gamma, rel=1e-6) and K.gamma <= 2
    with pytest.warns(lh.AccuracyWarning, match="order 1 .*raise order"):
        assert not lh.hinfsyn(plant, 1, 1, order=1).report.converged


def test_a_weight_that_integrates_beyond_float64_warns():
    with pytest.warns(lh.AccuracyWarning, match="rounding alone may raise the norm.*further from zero"):
        lh.hinfsyn(weighted(G, (s / np.sqrt(1.5) + 10) ** 2 / (s + 1e-6) ** 2), 1, 1)


@pytest.mark.parametrize(
    ("plant", "options", "kind", "message"),
    [
        (lambda: weighted(G, W1, None), {}, lh.InputError, "control at input 1 has no weight.*z = ε u"),
        (
            lambda: P(-1, [[1, 1]], [[1], [1]], D=[[0, 1], [0, 0]]),
            {},
            lh.InputError,
            "output 1 has no noise.*y \\+ ε v",
        ),
        (
            lambda: P(-1, [[1, 1, 2]], [[1], [1], [1]], D=[[0, 1, 1e6], [0, 2, 2e6], [1, 0, 0]]),
            {"controls": 2},
            lh.InputError,
            "combination of the controls at inputs 1, 2",
        ),
        (lambda: weighted(G, (s + 10) / s), {}, lh.InfeasibleError, "no sensor sees the mode at 0.*pole of a weight"),
        (lambda: weighted(1 / (s * s + 4), W1), {}, lh.InfeasibleError, "no disturbance reaches the mode at 0 ± 2i"),
        (lambda: weighted(s / (s + 1), W1, None), {}, lh.InfeasibleError, "controls to z has a zero.*at 0 "),
        (
            lambda: weighted((s * s + 9) * (s - 2) / (s * s + s + 1) / (s + 3), W1, None),
            {},
            lh.InfeasibleError,
            "controls to z has a zero.*± 3i",
        ),
        (
            lambda: P(-1, [[1, 1]], [[1], [0], [-1]], D=[[0, 0], [0, 1], [1, 0]]),
            {},
            lh.InfeasibleError,
            "w to the measurements has a zero.*at 0 ",
        ),
        (
            lambda: P(0, [[1, 1]], [[0], [1]], D=[[0, 1], [1, 0]]),
            {},
            lh.InfeasibleError,
            "at 0.*hidden from the outputs",
        ),
        (
            lambda: P(1, [[1, 0]], [[1], [1]], D=[[0, 1], [1, 0]]),
            {},
            lh.InfeasibleError,
            "no control reaches the mode at 1",
        ),
        (lambda: weighted(G, W1), {"gamma": 0.5}, lh.InfeasibleError, "limit 1.365925.*D₁₁.*0.6666667"),
        (lambda: SCHERER, {"gamma": 9.5}, lh.InfeasibleError, "limit 9.50808[56].*coupling"),
        (
            lambda: control.tf([[[1, 1], [1]], [[1], [1]]], [[[1], [1]], [[1], [1, 1]]]),
            {},
            lh.InputError,
            "improper.*1 more",
        ),
        (lambda: G, {}, lh.InputError, "control.ss"),
        (lambda: control.ss(0.5, [[1, 1]], [[1], [1]], [[0, 1], [1, 0]], dt=0.1), {}, lh.InputError, "discrete time"),
        (lambda: np.eye(2), {}, lh.InputError, "plant must be"),
        (lambda: SCHERER, {"measurements": 3}, lh.InputError, "leaves none.*as z"),
        (lambda: SCHERER, {"controls": 2}, lh.InputError, "leaves none.*as w"),
        (lambda: SCHERER, {"controls": 0}, lh.InputError, "controls"),
    ],
)
def test_refusals(plant, options, kind, message):
    with pytest.raises(kind, match=message):
        lh.hinfsyn(plant(), **{"measurements": 1, "controls": 1} | options)


def test_python_control_and_poles_see_the_same_loop(K):
    adapted = to_state_space(K)
    true = np.sort_complex(control.ss(*FULL[:4]).lft(adapted).poles())
    assert (adapted.input_labels, adapted.output_labels) == (["y[2]"], ["u[2]"]) and K.D.any()
    assert np.sort_complex(lh.poles(K.system, 9, controller=K)[0]) == pytest.approx(true) and true.real.max() < 0


def test_a_sampled_loop_is_the_continuous_one_for_a_short_period(K):
    sampled, w = K.sampled(0.002), [0.3, -1.0]
    assert sampled.gamma == pytest.approx(K.gamma, rel=0.02)
    run = lh.simulate(K.system, [1, 0], (0, 0.5), sampled, inputs=lambda t: [*w, 0], rtol=1e-6)
    loop = control.ss(*FULL[:4]).lft(to_state_space(K))
    flow = scipy.linalg.expm(0.5 * np.vstack([np.hstack([loop.A, loop.B]), np.zeros((2, loop.nstates + 2))]))
    assert error(run.states[-1], (flow @ [1, 0, *np.zeros(len(K.A)), *w])[:2]) < 0.01
    assert run.measurements.shape == (251, 1) and run.estimates.shape == (251, 2)


def test_the_sampled_norm_against_a_response_to_held_disturbances():
    """All of w is measured here, and so held. The gain of the exact discrete loop then needs no parts."""
    plant, period = weighted((s + 3) / (s - 1), W1, 0.3), 0.01
    sampled = lh.hinfsyn(plant, 1, 1, gamma=20.0).sampled(period)
    n, count, running = plant.nstates, 3000, sampled.start()
    rates = np.vstack([np.hstack([plant.A, plant.B]), np.zeros((2, n + 2))])
    halves = [scipy.linalg.expm(share * period * rates) for share in (0.5, 1)]
    x, u, Z = np.zeros(n), 0.0, []
    for w in np.eye(1, count)[0]:
        (_, u) = running.step(plant.C[-1] @ x + plant.D[-1] @ [w, u])
        middle, end = (flow @ [*x, w, u] for flow in halves)
        x = end[:n]
        Z.append(np.hstack([plant.C, plant.D])[:-1] @ middle)
    assert np.linalg.norm(np.fft.rfft(Z, axis=0), axis=1).max() == pytest.approx(sampled.gamma, rel=0.01)


@needs_compiler
def test_the_feedthrough_in_c_and_in_files(K, tmp_path):
    Y, sampled = np.sin(np.arange(1.0, 41))[:, None], K.sampled(0.002)
    Y[5:9], running = np.nan, sampled.start()
    U = np.array([running.step(y) for y in Y])
    assert np.isfinite(U).all() and not U[:, :2].any() and error(in_c(sampled, Y, tmp_path), U) < 1e-12
    sampled.save(path := tmp_path / "K.h5")
    loaded, running = lh.load_result(path), lh.load_result(path).start()
    assert np.array_equal([running.step(y) for y in Y], U) and np.array_equal(loaded.continuous.D, K.D)
    assert loaded.report == K.report and b"\nformat 2\n" in path.read_bytes()[:512]
    lh.hinf_controller(P(0, 1, 1)).save(path)
    assert b"\nformat 1\n" in path.read_bytes()[:512]


def test_a_nonlinear_plant_is_measured_by_its_last_outputs():
    plant = P(
        SCHERER.A, SCHERER.B, SCHERER.C, H={2: lh.SparseTerm([0, 2], [[1, 1], [0, 0]], [5, 1], (3, 3))}, D=SCHERER.D
    )
    K = lh.hinfsyn(plant, 1, 1, gamma=15.0)
    run = lh.simulate(plant, [0.1, 0.2, 0], (0, 0.01), K.sampled(0.001))
    assert K.report.limit == pytest.approx(9.508085) and run.measurements[0] == pytest.approx([0.2 + 0.1**2])
