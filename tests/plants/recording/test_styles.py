"""Plants in the styles that people write, against the same functions on real arrays."""

import math
import threading
import time
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import zeros

import lowrank_hinf as lh
from lowrank_hinf.plants.systems.system import dynamics_of

N = lh.NonlinearSystem
A = np.array([[0.0, 1.0], [-2.0, -0.5]])
LOAD = np.array([0.0, -9.81])
STATES = np.array([[0.3, -0.6], [-1.7, 0.4], [2.0, 5.0], [1e-3, 2e-3]])


def rate_of(plant, x, u):
    dynamics = dynamics_of(plant)
    states, inputs = dynamics.scaling.states, dynamics.scaling.inputs
    return states.times(dynamics.rate(states.over(np.c_[x]), inputs.over(np.c_[u])))[:, 0]


def assert_agrees(plant, rate, states=STATES):
    """In the values, and in the first derivatives against central differences."""
    u = np.full(plant.inputs, 0.7)

    def f(x):
        with np.errstate(all="ignore"):
            return np.array(rate(x.copy(), u.copy()), float)

    for x in states:
        assert rate_of(plant, x, u) == pytest.approx(f(x), rel=1e-11, abs=1e-12)
        slopes = np.transpose([(f(x + step) - f(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])
        jacobian = plant.about(x, u, constant=-f(x)).A
        assert jacobian == pytest.approx(slopes, rel=1e-5, abs=1e-6 * (1 + np.abs(f(x)).max()))


def filled(finish, empty=lambda: np.zeros(2)):
    def rate(x, u):
        d = empty()
        d[0] = x[1]
        d[1] = u[0]
        return finish(d, x, u)

    return rate


def falling(d, x, u):
    d[1] -= 9.81
    return d


def read_back(d, x, u):
    d[1] = -x[0] - (0.1 + 0.4 * np.exp(-(d[0] ** 2))) * x[1] + u[0]
    return d


def with_a_filled_matrix(x, u):
    G = np.zeros((2, 2))
    G[1, 0] = np.cos(x[0])
    return (A + G) @ x + [0, u[0]]


def with_a_copied_matrix(x, u):
    G = A.copy()
    G[1, 0] += np.cos(x[0])
    G[1, 0] *= 3
    return G.dot(x) + np.array([0, 1]) * u


def mass_matrix(angle):
    M = zeros((2, 2))
    M[0, 0] = 3 + 2 * np.cos(angle)
    M[0, 1] = M[1, 0] = 1 + np.cos(angle)
    M[1, 1] = 1.5
    return M


def inverted_by_hand(x, u):
    M = mass_matrix(x[1])
    determinant = M[0, 0] * M[1, 1] - M[0, 1] * M[1, 0]
    return np.array([[M[1, 1], -M[0, 1]], [-M[1, 0], M[0, 0]]]) / determinant @ np.array([u[0] - x[0], -x[1]])


@dataclass(frozen=True)
class Arm:
    gravity: float = 9.81

    def forces(self, x, u):
        tau = np.empty(2)
        tau[:] = u[0], 0
        tau -= self.gravity * np.sin(x) + 0.25
        return tau

    def __call__(self, x, u):
        return np.linalg.solve(mass_matrix(x[1]), self.forces(x, u))


def through_asarray(x, u):
    q = np.asarray(x, float)
    return [q[1], u[0] * np.cos(q[0])]


def clipped_in_place(x, u):
    v = 2 * x
    np.clip(v, -1, 1, out=v)
    w = np.array(x, dtype=float)
    w[w > 1] = 1
    return v + w + u


def with_a_local_import(x, u):
    import numpy

    d = numpy.ones(2)
    d[0] = x[1]
    return d + 2 + u


def with_views(x, u):
    d = np.zeros(2)
    first, second = d[:1], d[1:]
    first[:] = x[1]
    second += u - x[0]
    return 0.5 * d - 1


STYLES = {
    "a constant in place": filled(falling),
    "a constant beside it": filled(lambda d, x, u: d + LOAD),
    "read back": filled(read_back),
    "halved": filled(lambda d, x, u: d / 2),
    "unpacked": filled(lambda d, x, u: [a + 1 for a in d]),
    "as a list": filled(lambda d, x, u: [a + 1 for a in d.tolist()]),
    "from a literal": filled(falling, lambda: np.array([0.0, 0.0])),
    "from a row of the identity": filled(falling, lambda: 2 * np.eye(2)[0]),
    "a filled matrix": with_a_filled_matrix,
    "a copied matrix": with_a_copied_matrix,
    "inverted by hand": inverted_by_hand,
    "solved in a callable object": Arm(),
    "solved in a method": Arm().__call__,
    "solved in a partial": partial(Arm.__call__, Arm(1.62)),
    "solved by SciPy": lambda x, u: scipy.linalg.solve(mass_matrix(x[0]), x + u, assume_a="pos"),
    "solved from lists": lambda x, u: np.linalg.solve([[np.sin(x[0]), 2], [3, np.sin(x[1])]], x + u),
    "solved with a constant": lambda x, u: np.linalg.solve(A, x + u),
    "inverse and determinant": lambda x, u: np.linalg.inv(mass_matrix(x[0])) @ x * np.linalg.det(mass_matrix(x[1])) + u,
    "asarray": through_asarray,
    "astype": lambda x, u: x.astype(float) + 1 + (x > 0).astype(int) + u,
    "float and math": lambda x, u: [math.atan2(x[0], 2), float(u[0]) * math.cos(float(x[0])) + math.sqrt(2)],
    "a number as a condition": lambda x, u: np.where(x, np.sin(x) / x, 1) + np.where([2, 0], x, -x) + u,
    "sums of truths": lambda x, u: [(x[0] > 0) + (x[1] < 0), (x[0] > 0) * 1.0 + (x[1] < 0) + u[0]],
    "counts of truths": lambda x, u: [np.sum(x > 0) + sum(x > 0), np.array([x[0] > 0, x[1] > 0]).sum() + u[0]],
    "logic of numbers": lambda x, u: [np.logical_and(x[0], x[1]), np.logical_not(x[0]) + u[0]],
    "clipped in place": clipped_in_place,
    "NaN is ignored": lambda x, u: np.fmax(np.sqrt(x), 0) + np.where(np.log(x) < 1, 1, 2) + u,
    "a table": lambda x, u: np.interp(x, [-1, 0.5, 3], [2, 0, 7]) + u,
    "a local import": with_a_local_import,
    "views": with_views,
    "constants by SciPy": lambda x, u: scipy.linalg.expm(np.eye(2) + A) @ x + u,
    "a mixed array": lambda x, u: np.sin(np.array([x[0], 1.0])) * (np.array([x[1], 1]) > 0) + u,
}


@pytest.mark.parametrize("style", STYLES)
def test_an_ordinary_style_is_recorded_rightly(style):
    assert_agrees(N.from_function(STYLES[style], 2, 1), STYLES[style])
    assert A[1, 0] == -2 and LOAD[1] == -9.81


def test_a_body_falls():
    plant = N.from_function(filled(falling), 2, 1)
    assert lh.simulate(plant, [0, 0], (0, 1)).states[-1] == pytest.approx([-4.905, -9.81])


def test_linearisations():
    assert N.from_function(filled(read_back), 2, 1).A[1, 1] == pytest.approx(-0.5)
    assert N.from_function(through_asarray, 2, 1).B[1, 0] == pytest.approx(1)


@pytest.mark.parametrize("size", [3, 4])
def test_a_solve_that_needs_its_pivots(size):
    """The leading entry is zero at the origin."""
    constant = np.roll(np.eye(size), 1, axis=0)

    def rate(x, u):
        M = constant + 0.2 * np.outer(np.sin(x), np.cos(x))
        return np.linalg.solve(M, u[0] - x) * np.linalg.det(M)

    plant = N.from_function(rate, size, 1)
    assert_agrees(plant, rate, np.random.default_rng(0).standard_normal((2, size)))
    assert pytest.approx(-constant.T * np.linalg.det(constant)) == plant.taylor(2).A


@pytest.mark.parametrize(
    ("function", "x", "value"),
    [
        (lambda x: 1e18 * scipy.special.expit(x - 40), 0, 4.248354255291589),
        (lambda x: 1e17 * scipy.special.erfc(x + 6), 0, 2.151973671249891),
        (lambda x: np.fmax(np.sqrt(x), 0), -1, 0),
        (lambda x: np.arctan2(x, x), 0, 0),
        (np.rint, 2.5, 2),
    ],
)
def test_tails_and_corners(function, x, value):
    plant = N.from_function(lambda x, u: function(x) + u, 1, 1)
    assert rate_of(plant, [x], [0]) == pytest.approx([value], rel=1e-12)


class Table(dict):
    """A container is used as it is, so its arrays are plain ones."""

    def rate(self, x, u):
        self["d"][:] = x[1], u[0]
        return self["finish"](self["d"])


def out_of_reach(finish):
    return Table(d=np.zeros(2), finish=finish).rate


SPLINE = scipy.interpolate.CubicSpline([300, 310, 320], [0, 1, 0], extrapolate=False)
COUNTER = iter(range(1000))


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (out_of_reach(lambda d: [d[0], d[1] - 9.81]), r"entry \[1\] is .* where its record gives .*plain floats"),
        (out_of_reach(lambda d: [d[0], d[1] if d[0] > -1e6 else 0]), "plain floats"),
        (lambda x, u: [x[1] + np.nan_to_num(SPLINE(x[0])), u[0]], "plain floats"),
        (lambda x, u: [x[1], u[0] + next(COUNTER)], r"entry \[1\].*a state of its own"),
        (lambda x, u: [x[1], np.nan * x[0] + u[0]], r"entry \[1\] is NaN at every state"),
        (lambda x, u: x[x > 0], "np.where"),
    ],
)
def test_a_record_that_would_differ_is_refused(rate, message):
    with pytest.raises(lh.InputError, match=message):
        N.from_function(rate, 2, 1)


def test_a_plain_array_may_still_carry_the_result():
    assert pytest.approx(np.eye(2, k=1)) == N.from_function(out_of_reach(lambda d: d), 2, 1).A


def test_a_function_that_is_defined_nowhere_near_comes_with_a_warning():
    with pytest.warns(lh.ModelWarning, match="could not be compared"):
        N.from_function(lambda x, u: np.sqrt(x - 1e5) + u, 1, 1)


@pytest.mark.parametrize(
    "guarded",
    [
        lambda x: np.where(abs(x) < 1e-8, 0, (1 - np.cos(x)) / x),
        lambda x: (1 - np.cos(x)) / np.where(abs(x) < 1e-4, 1, x),
    ],
)
def test_a_guard_that_hides_the_slope(guarded):
    with pytest.warns(lh.ModelWarning, match=r"entry \[0\] in x\[1\] is 0 at the origin, but 0.5 just beside"):
        N.from_function(lambda x, u: [guarded(x[1]) - x[0], u[0]], 2, 1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.where(abs(x) < 1e-8, x / 2, (1 - np.cos(x)) / x),
        lambda x: np.where(abs(x) < 1e-8, 1, np.sin(x) / x),
        lambda x: np.tanh(1e7 * x),
        lambda x: np.clip(x, -1e-9, 1e-9),
        lambda x: x - np.clip(x, -1e-7, 1e-7),
        lambda x: x**3 / (1e-14 + x**2),
    ],
)
def test_a_right_guard_and_a_small_scale_do_not_warn(function):
    with warnings.catch_warnings(action="error"):
        assert N.from_function(lambda x, u: function(x) + u, 1, 1).n == 1


def test_pointwise_functions():
    identity = np.eye(3)
    with pytest.raises(lh.InputError, match="where its record gives 0; it must act entry by entry"):
        lh.PointwiseTerm(identity, lambda z: z - np.asarray(z).mean(), [identity])
    term = lh.PointwiseTerm(identity, lambda z: z * np.ones_like(z), [identity])
    assert pytest.approx(identity) == N(0 * identity, np.ones(3), terms=[term]).A


@pytest.mark.parametrize(("n", "inputs"), [(10**5, 1), (2, 10**12)])
def test_a_size_beyond_the_limit_is_refused_before_the_call(n, inputs):
    with pytest.raises(lh.TooLargeError, match="PointwiseTerm"):
        N.from_function(lambda x, u: pytest.fail("it was called"), n, inputs)


def test_other_threads_keep_the_real_numpy():
    seen = []

    def look():
        seen.append((type(np.zeros(2)), math.sin))

    thread = threading.Thread(target=look)

    def rate(x, u):
        if not seen:
            thread.start()
            while not seen:
                time.sleep(0.001)
        return u - x

    N.from_function(rate, 1, 1)
    assert seen == [(np.ndarray, math.sin)]


STARTS = [
    "np.zeros(2)",
    "np.zeros_like(x)",
    "np.array([0.5, 1.0])",
    "np.asarray(x, float).copy()",
    "A @ x",
    "LOAD.copy()",
    "np.array([x[1], 1.0])",
    "Table(d=np.ones(2))['d']",
    "np.ndarray.copy(np.asarray(LOAD)).view(np.ndarray)",
]
NUMBERS = [
    "x[0]",
    "x[1]",
    "d[0]",
    "d[1]",
    "9.81",
    "np.cos(d[0])",
    "math.sin(x[1])",
    "float(d[1])",
    "np.exp(-d[1] ** 2)",
    "(1.0 * ((x[0] > 0.1) + (d[1] < 0.1)))",
    "np.where(d[0] - 0.123, x[0], 1)",
    "np.fmin(np.sqrt(x[0] + 0.2), 1)",
    "d.sum()",
    "d.dot(x)",
    "np.linalg.norm(d + 7)",
    "scipy.special.erfc(x[0])",
    "max(d[0], 0.123)",
    "d.item(0)",
]
STATEMENTS = [
    "d[{i}] = {a}",
    "d[{i}] = {a} * {b} + 1",
    "d[{i}] += {a}",
    "d[{i}] -= 9.81",
    "d[{i}] *= {a}",
    "d = d / 2",
    "d = d + LOAD",
    "d = A.dot(d)",
    "d = np.tanh(d) + {a}",
    "np.clip(d, -1.234, 1.234, out=d)",
    "d[::-1] = d.copy()",
    "M = np.eye(2); M[{i}, {i}] += np.cos({a}) / 2; d = np.linalg.solve(M, d)",
    "M = np.zeros((2, 2)); M[0, {i}] = {a}; d = (A + M) @ d",
]
statements = st.builds(
    str.format, st.sampled_from(STATEMENTS), i=st.integers(0, 1), a=st.sampled_from(NUMBERS), b=st.sampled_from(NUMBERS)
)


@settings(max_examples=80)
@given(st.sampled_from(STARTS), st.lists(statements, min_size=1, max_size=4))
def test_a_mix_of_styles_is_refused_or_agrees_with_numpy(start, body):
    names = dict(globals())
    exec("\n    ".join(["def rate(x, u):", f"d = {start}", *body, "d[1] += u[0]", "return d"]), names)
    try:
        plant = N.from_function(names["rate"], 2, 1)
    except lh.InputError:
        text = start + " ".join(body)
        assert any(hard in text for hard in ("ndarray", "max(", "item(")), "an ordinary style was refused"
    else:
        assert_agrees(plant, names["rate"], STATES[:3])
