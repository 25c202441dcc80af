"""Models as people have them: structures, operating points, fitted equations and mechanisms."""

import re
from itertools import combinations_with_replacement

import numpy as np
import opinf
import pysindy
import pytest
import scipy.sparse as sp
import sympy
from sklearn.linear_model import Lasso
from support import error, random_matrices
from sympy.physics import mechanics
from test_systems import term_forms

import lowrank_hinf as lh
from lowrank_hinf.plants.systems.system import dynamics_of

x, y = sympy.symbols("x y")


def rate(system, state, u):
    return lh.adapters.control.system_to_nlsys(system).dynamics(0, np.ravel(state), np.ravel(u))


@pytest.mark.parametrize("form", range(6))
@pytest.mark.parametrize("width", [2, 4])
def test_a_structure(form, width):
    rng = np.random.default_rng(form)
    M, D, K, C, state = (
        np.eye(2) + 0.2,
        *rng.standard_normal((2, 2, 2)),
        rng.standard_normal(width),
        rng.standard_normal(4),
    )
    forms = term_forms(rng, 2, (width,) * 2)
    system = lh.PolynomialSystem.from_second_order(
        sp.csr_array(M) if form % 2 else M, D, K, [1, 2], C, {2: forms[form]}
    )
    force = forms[0] @ np.kron(state[:width], state[:width]) + 0.7 * np.array([1, 2]) - D @ state[2:] - K @ state[:2]
    assert error(rate(system, state, 0.7), np.append(state[2:], np.linalg.solve(M, force))) < 1e-13
    assert system.C @ state == pytest.approx(C @ state[:width]) and sp.issparse(system.A) == bool(form % 2)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"M": np.ones((2, 2))}, "M is singular"),
        ({"K": np.eye(3)}, "K must have shape"),
        ({"C": np.ones(3)}, "C must have 2 col"),
        ({"F": {2: np.ones((2, 9))}}, "to act on q"),
    ],
)
def test_a_wrong_structure(change, match):
    with pytest.raises(lh.InputError, match=match):
        lh.PolynomialSystem.from_second_order(**{"M": np.eye(2), "D": None, "K": np.eye(2), "B": [1, 0]} | change)


@pytest.mark.parametrize("form", range(6))
@pytest.mark.parametrize("J", [None, [1, 1, -1]])
def test_a_shifted_system_has_the_same_motion(form, J):
    rng = np.random.default_rng(form)
    A, B, C, _ = random_matrices(0, 3, shift=20)
    F, G, H = (
        {p: term_forms(rng, rows, (3,) * p + last)[form] for p in degrees}
        for rows, last, degrees in ((3, (), (2, 3)), (3, (2,), (2,)), (2, (), (3,)))
    )
    system, u, constant = lh.PolynomialSystem(A, B, C, F, np.eye(3) + 0.1, G, H, np.eye(2), J), [0.5, -0.3], [1.0, 0, 2]
    x_rest = lh.equilibrium(system, u=u, constant=constant)
    moved, delta = system.about(x_rest, u, constant), np.array([0.2, 0.1, 0.3])
    pushed = dynamics_of(system).mass.solve(np.array(constant))
    assert np.abs(rate(system, x_rest, u) + pushed).max() < 1e-13 and np.array_equal(moved.x_rest, x_rest)
    assert error(rate(moved, delta, [1, 2]), rate(system, x_rest + delta, np.add(u, [1, 2])) + pushed) < 1e-12
    outputs = dynamics_of(system).outputs(np.column_stack([x_rest + delta, x_rest]), None) @ [1, -1]
    assert error(dynamics_of(moved).outputs(delta[:, None], None)[:, 0], outputs) < 1e-12 and moved.F[3] is not None
    kind = [np.ndarray, np.ndarray, lh.SparseTerm, lh.SparseTerm, lh.FactoredTerm, lh.FactoredTerm][form]
    assert all(isinstance(term, kind) for term in (moved.F[2], moved.G[1], moved.H[2]))


def test_a_large_stiff_operating_point_stays_sparse():
    model = lh.models.heat(4096)
    x_rest = lh.equilibrium(model.system, u=[0.005, 0, 0, 0])
    moved = model.system.about(x_rest, [0.005, 0, 0, 0])
    assert moved.A.nnz == model.system.A.nnz and moved.F[2].L.shape == model.system.F[3].L.shape
    with pytest.raises(lh.InputError, match="not an equilibrium"):
        model.system.about(1.001 * x_rest, [0.005, 0, 0, 0])


def test_equilibria_that_are_not_there():
    system = lh.PolynomialSystem(-1, 1, F={2: 1})
    assert [lh.equilibrium(system, guess) for guess in (0.3, 4)] == pytest.approx([0, 1], abs=0, rel=1e-14)
    with pytest.raises(lh.SolveError, match="Newton's method found no equilibrium"):
        lh.equilibrium(system, constant=1.1)
    with pytest.raises(lh.InputError, match="breaks the constraint"):
        lh.PolynomialSystem(np.zeros((2, 2)), [1, 0], J=[1, 1]).about([1, 0])
    with pytest.raises(lh.InputError, match="constant must be a vector of 1"):
        lh.equilibrium(system, constant=[1, 2])


def test_each_equation_is_at_rest_by_its_own_measure():
    with pytest.raises(lh.InputError, match="not an equilibrium"):
        lh.PolynomialSystem(np.diag([-1e9, -1e-3]), [1, 1]).about([1, 0], constant=[1e9, 1e-3])
    stiff = lh.PolynomialSystem(np.diag([-1e12, -1e-4]), [1, 1])
    assert lh.equilibrium(stiff, [1, 0], constant=[1e12, 1e-4]) == pytest.approx([1, 1])
    assert lh.equilibrium(stiff, [1, 0], constant=[1e12, 1e-24]) == pytest.approx([1, 1e-20], rel=1e-12, abs=0)
    assert stiff.about([1, 1e-17], constant=[1e12, 0]).x_rest[0] == 1


CUBES = lh.SparseTerm([0, 1], [[0, 0, 0], [1, 1, 1]], [-1, -1], (2, 2))
MOTOR = lh.PolynomialSystem([[0, 1, 0], [0, -0.1, 2], [0, -2, -4]], [0, 0, 1])
TANKS = [[-0.3, 0.3], [0.1 * 3, -0.1 * 3]]


@pytest.mark.parametrize(
    ("system", "options", "rest"),
    [
        (lh.PolynomialSystem(0, 1, F={3: -1}), {"u": 8}, [2]),
        (lh.PolynomialSystem(0, 1, F={3: -1}), {"u": -8e-30}, [-2e-10]),
        (lh.PolynomialSystem(np.zeros((2, 2)), np.eye(2), F={3: CUBES}), {"u": [8, -27]}, [2, -3]),
        (lh.PolynomialSystem.from_second_order(1, 1, 0, 1, F={3: -1}), {"u": 8}, [2, 0]),
        (MOTOR, {"u": 2, "constant": [0, -1, 0], "guess": [0.7, 1, 1]}, [0.7, 0, 0.5]),
        (lh.PolynomialSystem(TANKS, [1, -1]), {"u": 0.6}, [1, -1]),
        (lh.PolynomialSystem(sp.csr_array(TANKS), [1, -1]), {"u": 0.6, "guess": [3, 3]}, [4, 2]),
        (lh.PolynomialSystem(sp.block_diag([TANKS, -1]), [1, -1, 1], J=[0, 0, 1]), {"u": 0.6}, [1, -1, 0]),
    ],
)
def test_equilibria_where_the_jacobian_is_singular(system, options, rest):
    found = lh.equilibrium(system, **options)
    assert found == pytest.approx(rest, rel=1e-7, abs=1e-9 * np.abs(rest).max())
    assert np.array_equal(system.about(found, options["u"], options.get("constant")).x_rest, found)


@pytest.mark.parametrize("system", [MOTOR, lh.PolynomialSystem(TANKS, [1, 0])])
def test_a_model_that_never_comes_to_rest(system):
    with pytest.raises(lh.SolveError, match="found no equilibrium"):
        lh.equilibrium(system, u=1)
    with pytest.raises(lh.InputError, match="not an equilibrium"):
        system.about(np.ones(system.n), u=1)


@pytest.mark.parametrize("degree", [2, 3])
def test_one_column_a_monomial(degree):
    listed, state = list(combinations_with_replacement(range(4), degree)), np.array([2.0, 3, 5, 7])
    matrix = np.random.default_rng(0).standard_normal((4, len(listed)))
    for order, monomials in (("lexicographic", listed), ("colexicographic", sorted(listed, key=lambda m: m[::-1]))):
        system = lh.PolynomialSystem(
            np.zeros((4, 4)), state, F={degree: lh.SparseTerm.from_monomials(matrix, 4, degree, order)}
        )
        assert error(rate(system, state, 0), matrix @ state[monomials].prod(axis=1)) < 1e-13
    with pytest.raises(lh.InputError, match="from_monomials"):
        lh.PolynomialSystem(np.eye(4), state, F={degree: matrix})


def samples(constant):
    a, b, u = data = np.random.default_rng(0).standard_normal((3, 200))
    return data[:2], u, np.array([constant - a + a * b / 2 + u, -2 * b + a**2 / 4 + a * u])


def test_opinf_with_a_constant():
    states, u, rates = samples(0.3)
    fitted = opinf.models.ContinuousModel("cAHBN").fit(states, rates, u)
    system = lh.adapters.opinf.from_model(fitted)
    assert system.x_rest.any()
    assert (
        error(rate(system, [0.3, 0.2], 0.5), fitted.rhs(0, system.x_rest + [0.3, 0.2], lambda t: np.array([0.5])))
        < 1e-12
    )


def test_opinf_takes_a_rom_and_one_input_matrix():
    states, u, rates = samples(0.0)
    rom = opinf.ROM(opinf.models.ContinuousModel("AHBN")).fit(states, rates, u)
    assert np.array_equal(lh.adapters.opinf.from_model(rom).A, rom.model.A_.entries)
    with pytest.raises(lh.InputError, match="inputs of its own"):
        lh.adapters.opinf.from_model(rom.model, B=[1, 0])
    with pytest.raises(lh.InputError, match="discrete time"):
        lh.adapters.opinf.from_model(opinf.ROM(opinf.models.DiscreteModel("A")))


def sindy(library, constant=0.0):
    states, u, rates = samples(constant)
    return pysindy.SINDy(pysindy.STLSQ(0.01, 0), library).fit(states.T, t=1, x_dot=rates.T, u=u[:, None])


@pytest.mark.parametrize("constant", [0.0, 0.3])
@pytest.mark.parametrize("combined", [False, True])
def test_pysindy(constant, combined):
    library = pysindy.PolynomialLibrary(3)
    if combined:
        library = pysindy.ParameterizedLibrary(pysindy.PolynomialLibrary(1), library, num_parameters=1, num_features=2)
    model = sindy(library, constant)
    system = lh.adapters.pysindy.from_model(model)
    true = model.predict(system.x_rest[None] + [0.3, 0.2], np.array([[0.5]]))[0]
    assert error(rate(system, [0.3, 0.2], 0.5), true) < 1e-12 and system.x_rest.any() == bool(constant)


def test_the_advice_for_a_term_that_is_not_linear_in_the_input_can_be_followed():
    model = sindy(pysindy.PolynomialLibrary(2))
    true = model.predict(np.array([[0.3, 0.2]]), np.array([[0.5]]))[0]
    model.optimizer.coef_[0, -1] = 1
    with pytest.raises(lh.InputError) as refusal:
        lh.adapters.pysindy.from_model(model)
    library = eval(re.search(r"feature_library=(.*\)), which", str(refusal.value))[1], vars(pysindy))
    assert error(rate(lh.adapters.pysindy.from_model(sindy(library)), [0.3, 0.2], 0.5), true) < 1e-10


def test_pysindy_with_one_state_and_a_regressor_of_scikit_learn():
    state, u = np.random.default_rng(0).standard_normal((2, 200, 1))
    model = pysindy.SINDy(Lasso(1e-9, fit_intercept=False, tol=1e-12), pysindy.PolynomialLibrary(1, include_bias=False))
    system = lh.adapters.pysindy.from_model(model.fit(state, t=1, x_dot=3 * u - 2 * state, u=u))
    assert [system.A.item(), system.B.item()] == pytest.approx([-2, 3])


def test_pysindy_refusals():
    with pytest.raises(lh.InputError, match="FourierLibrary is not polynomial"):
        lh.adapters.pysindy.from_model(sindy(pysindy.PolynomialLibrary(1) + pysindy.FourierLibrary()))
    with pytest.raises(lh.InputError, match="fit it first"):
        lh.adapters.pysindy.from_model(pysindy.SINDy())
    model = sindy(pysindy.PolynomialLibrary(2))
    model.optimizer.coef_[0, -1] = 1
    with pytest.raises(lh.InputError, match=r"u0\^2 is not linear"):
        lh.adapters.pysindy.from_model(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "expression",
    [
        sympy.sinc(x) - 1,
        (sympy.cos(x) - 1) / x,
        1 / x - 1 / sympy.sin(x),
        sympy.sin(x - y) / (x - y) - 1,
        (1 - sympy.cos(x * y + x)) / x**2 - sympy.Rational(1, 2),
        sympy.sinc(1 + y) * x + sympy.atan2(x, 2 + y),
        (2 + x) ** y - 1 + sympy.sqrt(1 + x) * sympy.tanh(y),
        sympy.Abs(x - 1) * y + sympy.Piecewise((x, y < 1), (0, True)) + sympy.Max(x, -1) + x**2.0,
        sympy.besselj(1, x + y) + sympy.erf(x),
    ],
    ids=str,
)
def test_series_of_functions(expression):
    system = lh.PolynomialSystem.from_sympy([expression, -y], [0, 1], [x], [x, y], 5)
    points = [(sympy.Rational(1, k), sympy.Rational(1, 3 * k)) for k in (50, 100)]
    coarse, fine = (
        abs(rate(system, np.array(p, float), 0)[0] - float(expression.evalf(30, subs={x: p[0], y: p[1]})))
        for p in points
    )
    assert fine < max(coarse / 55, 1e-17)


@pytest.mark.parametrize("expression", [sympy.sin(x) / x**2, x / y, x * sympy.log(x), sympy.sign(x) * x**2])
def test_what_has_no_series(expression):
    with pytest.raises(lh.InputError, match="no real Taylor"):
        lh.PolynomialSystem.from_sympy([expression, -y], [0, 1], [x], [x, y], 3)


def test_a_cart_with_a_double_pendulum():
    q, force = mechanics.dynamicsymbols("q:3"), sympy.Symbol("force")
    speeds = [coordinate.diff() for coordinate in q]
    first = sympy.Matrix([q[0] + sympy.sin(q[1]), -sympy.cos(q[1])])
    second = first + sympy.Matrix([sympy.sin(q[2]), -sympy.cos(q[2])]) / 2
    lagrangian = speeds[0] ** 2 + sum(
        point.diff("t").dot(point.diff("t")) / 2 - 9.81 * point[1] for point in (first, second)
    )
    method = mechanics.LagrangesMethod(lagrangian + force * q[0], q)
    method.form_lagranges_equations()
    rates, about = method.rhs(), [0, sympy.pi, sympy.pi, 0, 0, 0]
    system = lh.PolynomialSystem.from_sympy(rates.subs(force, 0), rates.diff(force), q, q + speeds, 7, about)
    plain = sympy.symbols("s:6")
    exact = sympy.lambdify([*plain, force], rates.xreplace(dict(zip(q + speeds, plain, strict=True))), cse=True)
    coarse, fine = (
        np.linalg.norm(rate(system, d, d[0]) - exact(*(system.x_rest + d), d[0])[:, 0])
        for d in np.outer([0.04, 0.02], np.cos(np.arange(6)))
    )
    assert list(system.F) == [3, 5, 7] and np.log2(coarse / fine) > 8.5


@pytest.mark.filterwarnings("ignore:this simulation is that of a Taylor polynomial")
def test_even_functions_of_a_radius_and_a_wrapped_angle():
    x, v = sympy.symbols("x v")
    r, at = sympy.sqrt(x**2 + v**2), np.array([0.3, 0.4])

    def output(h):
        system = lh.PolynomialSystem.from_sympy([-x, -v], [0, 1], [h], [x, v], 3)
        return lh.simulate(system, at, (0, 1e-3)).outputs[0, 0]

    assert output(x * sympy.sin(r) / r) == pytest.approx(0.3 * (1 - 0.25 / 6))
    assert output(sympy.cos(r) - 1) == pytest.approx(-0.25 / 2)
    assert output(x * (1 - sympy.cos(r)) / r**2) == pytest.approx(0.3 * (1 / 2 - 0.25 / 24))
    assert output(sympy.Mod(x + sympy.pi, 2 * sympy.pi) - sympy.pi) == pytest.approx(0.3)
    for rough in (x * r, sympy.Mod(x, 1)):
        with pytest.raises(lh.InputError, match="not smooth"):
            output(rough)
