"""A recorded function against the function itself, its differences, and SymPy's series."""

import math

import numpy as np
import pytest
import scipy.special
import sympy

import lowrank_hinf as lh
from lowrank_hinf.plants.systems.system import dynamics_of

N = lh.NonlinearSystem
M = np.array([[1.0, 2.0], [0.0, -3.0]])
NAMES = "sin cos tan exp expm1 log log1p sqrt sinh cosh tanh arcsin arccos arctan arcsinh arctanh cbrt exp2 log2 log10"
FUNCTIONS = {name: getattr(np, name) for name in (*NAMES.split(), "abs", "sign", "square", "sinc", "floor", "radians")}
FUNCTIONS |= {
    "arccosh": lambda x: np.arccosh(1 + x),
    "bump": lambda x: np.exp(-((100 * (x - 0.8)) ** 2)) + np.arcsinh(1e9 * (1e-2 - x)) + x,
    "special": lambda x: scipy.special.erf(x) + scipy.special.expit(x),
    "powers": lambda x: x**2.5 + x**-2 + 2**x + x ** x[::-1],
    "clip": lambda x: np.clip(M @ x, -1, None) + x.clip(0, 0.5) + np.clip(x[0], -np.inf, 0.5),
    "choices": lambda x: np.where((x > 0.4) & ~(x >= 2), np.sqrt(x - 0.4), np.maximum(x, x[::-1])),
    "angles": lambda x: [np.arctan2(x[0], -x[1]) + np.arctan2(-x[0], x[1]), np.hypot(*x) + (x[0] + 7) % np.pi],
    "sums": lambda x: x * np.linalg.norm(x) + np.sum(x**2) + x.mean() + x.dot(x) * np.array([1, 2]) + x.max(),
    "shapes": lambda x: (
        np.concatenate([np.diff(x), np.sin(np.array([x[0] * x[1]]))]) + np.roll(x, 1) + np.polyval([1, 2, 3], x)
    ),
}


def rate_of(plant, x, u=0.0):
    dynamics = dynamics_of(plant)
    states = dynamics.scaling.states
    return states.times(dynamics.rate(states.over(np.c_[x]), np.c_[[u]]))[:, 0]


@pytest.mark.filterwarnings("ignore:invalid value encountered in sqrt")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_jacobians_and_series(name):
    def f(x):
        return np.array(FUNCTIONS[name](x))

    plant, x = N.from_function(lambda x, u: FUNCTIONS[name](x) + u[0] * np.ones(2), 2, 1), np.array([0.3, 0.6])
    assert rate_of(plant, x) == pytest.approx(f(x), rel=1e-13)
    moved, step = plant.about(x, constant=-f(x)), np.array([0.01, -0.007])
    assert np.transpose([(f(x + d) - f(x - d)) / 2e-6 for d in 1e-6 * np.eye(2)]) == pytest.approx(moved.A, abs=1e-6)
    assert rate_of(moved, step) == pytest.approx(f(x + step) - f(x), abs=1e-13)
    assert rate_of(moved, 50 * step) == pytest.approx(f(x + 50 * step) - f(x), abs=1e-12)
    if name != "special":
        assert rate_of(moved, 1e-30 * step) == pytest.approx(moved.A @ step * 1e-30, rel=1e-12, abs=0)
    assert rate_of(moved.taylor(9), step) == pytest.approx(f(x + step) - f(x), abs=1e-12)


@pytest.mark.parametrize("empty", [lambda x: np.zeros(2), np.zeros_like, lambda x: [0, 0]])
def test_a_result_that_is_filled_in(empty):
    def rate(x, u):
        dx = empty(x)
        dx[0] = x[1]
        dx[1] = -np.sin(x[0])
        dx[1] += u[0] * np.cos(x[0])
        return dx

    assert rate_of(N.from_function(rate, 2, 1), [1.0, 2.0], 3.0) == pytest.approx(rate(np.array([1.0, 2.0]), [3.0]))


def through_floats(change):
    def rate(x, u):
        dx = np.zeros(2)
        dx[0] = x[1]
        dx[1] = change(dx[0])
        return dx

    return rate


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda x, u: [x[1], u[0] if x[0] > 0 else 0], "branches.*np.where"),
        (lambda x, u: [max(x[1], 0), u[0]], "branches"),
        (lambda x, u: [math.gamma(x[1]), u[0]], "use NumPy's functions"),
        (lambda x, u: np.linalg.eigvalsh([[2, np.cos(x[0])], [1, 3]] * x), "compiled code"),
        (lambda x, u: scipy.special.j0(x), "j0 is not among"),
        (through_floats(lambda v: 1.0 if v < -100 else 0.0), "branches"),
        (lambda x, u: [x[1], u[0] ** 2], r"rate\[1\] is not affine in u"),
        (lambda x, u: [np.clip(u[0], -1, 1), x[0]], "not affine.*limits"),
        (lambda x, u: [np.sign(u[0]), x[0]], "not affine"),
        (lambda x, u: [x[1]], "each of the 2 states, not 1"),
        (lambda x, u: [x[2], u[0]], "2 states and 1 inputs.*IndexError"),
        (lambda x: x, "TypeError"),
        (lambda x, u: None, "real number"),
        (lambda x, u: 1j * x, "real number"),
        (3.0, "must be a function"),
    ],
)
def test_what_cannot_be_recorded_is_named(rate, message):
    with pytest.raises(lh.InputError, match=message):
        N.from_function(rate, 2, 1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y: y * y.sum(), "cannot be recorded"),
        (np.cumsum, "entry by entry"),
        (lambda y: y * np.ones(4), "3 of them"),
    ],
)
def test_a_pointwise_function_must_be_one(function, message):
    with pytest.raises(lh.InputError, match=message):
        lh.PointwiseTerm(np.eye(3), function, [np.eye(3)])


@pytest.mark.parametrize(
    "f",
    [
        np.abs,
        np.sign,
        np.sqrt,
        lambda x: np.maximum(x, 0),
        lambda x: np.sin(x) / x,
        lambda x: 1 / x,
    ],
)
def test_a_kink_or_a_pole_at_the_origin_has_no_series(f):
    plant = N.from_function(lambda x, u: f(x) - 3 * x + u, 1, 1)
    for call in (lambda: lh.regulator(plant, 2), lambda: plant.taylor(3), lambda: lh.balance(plant, 3, 0.5)):
        with pytest.raises(lh.InputError, match="kink.*plant.about"):
            call()
    assert lh.simulate(plant, 2.0, (0, 0.1)).states[-1, 0] < 2


def test_sympy_gives_the_series_of_the_polynomial_system():
    a, b = sympy.symbols("a b")
    f = [
        b * sympy.sec(a) + sympy.Min(a, 1),
        sympy.Piecewise((sympy.atan2(a, 2 + b), b < 1), (0, True)) - sympy.sinc(a) * b,
    ]
    g, h = [sympy.exp(a * b), sympy.Abs(b - 2)], [a + sympy.asinh(b) ** 2]
    plant, polynomial = N.from_sympy(f, g, h, [a, b]), lh.PolynomialSystem.from_sympy(f, g, h, [a, b], 5)
    terms = [lh.future_energy(system, 6, 1.0).terms([0.2, 0.1]) for system in (plant, plant.taylor(5), polynomial)]
    assert terms[0] == pytest.approx(terms[2], rel=1e-10) and terms[1] == pytest.approx(terms[2], rel=1e-10)
    for bad, message in ((sympy.besselj(1, a), "besselj"), (sympy.Symbol("k") * a, "free symbols k")):
        with pytest.raises(lh.InputError, match=rf"f\[1\].*{message}"):
            N.from_sympy([b, bad], g, None, [a, b])


def test_a_kink_in_a_higher_derivative_leaves_the_linearisation():
    drag = N.from_function(lambda x, u: u - x - x * abs(x), 1, 1)
    true = (2 - math.log(3)) / 2  # of x² / 2 along x' = -x - x², from 2
    assert lh.optimal_trajectory(lh.future_energy(drag, 2, 0.0), -2.0).value == pytest.approx(true, rel=1e-6)
    with pytest.raises(lh.InputError, match="kink.*degree 2"):
        lh.future_energy(drag, 3, 0.0)
