"""The exact path against closed forms, a naive solve and published numbers."""

import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from hypothesis import given
from hypothesis import strategies as st
from support import ENERGY, error, general_system, kron_power, naive_coefficients, random_matrices, term_errors

import lowrank_hinf as lh
from lowrank_hinf.numerics.kronecker import small
from lowrank_hinf.numerics.kronecker.packed import solve_packed
from lowrank_hinf.numerics.tensors.packed_algebra import PackedAlgebra
from lowrank_hinf.solver.hjb.equation import Equation
from lowrank_hinf.solver.hjb.recursion import exact_coefficients, higher_terms
from lowrank_hinf.solver.hjb.solve_quadratic import solve_quadratic
from lowrank_hinf.solver.hjb.subspace import Subspace

# Small tensors go to LAPACK, and with no entries allowed for that, to the back substitution of the large ones.
SOLVERS = [small.MOST_ENTRIES, 0]


def coefficients(system, kind, eta, most_entries):
    quadratic = solve_quadratic(Equation(system, kind, eta))
    return exact_coefficients(quadratic, 5, partial(solve_packed, by_lapack_up_to=most_entries))[0]


HEAT_FUTURE = {
    4: (5.783110022347e-2, 5.879396099202e-2),
    8: (6.171852309390e-2, 6.289238537674e-2),
    16: (6.742408581987e-2, 6.876244011950e-2),
    32: (6.991128686693e-2, 7.130094917576e-2),
    64: (7.086151815457e-2, 7.226154059774e-2),
    128: (7.125327685749e-2, 7.265444643485e-2),
}
HEAT_PAST = {
    4: (7.506983573542e-3, 7.371604808389e-3),
    8: (9.989490456359e-2, 9.975545056200e-2),
    16: (1.228978710, 1.087119681),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "elements", "expected", "tol"),
    [("future", *row, 1e-9) for row in HEAT_FUTURE.items()] + [("past", *row, 1e-8) for row in HEAT_PAST.items()],
)
@pytest.mark.usefixtures("threads")
def test_heat_table(kind, elements, expected, tol):
    model = lh.models.heat(elements)
    energy = ENERGY[kind](model.system, degree=4, eta=0.5, backend="dense")
    assert (energy.truncate(3)(model.x0), energy(model.x0)) == pytest.approx(expected, rel=tol)


def test_heat_quadratic_term_through_the_sign_function():
    model = lh.models.heat(256)
    assert lh.future_energy(model.system, 3, 0.5, backend="dense")(model.x0) == pytest.approx(
        7.142713774389e-2, rel=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["future", "past"])
@pytest.mark.parametrize(("A", "eta"), [(-2, 0.5), (-2, 1), (-2, -0.1), (1, 0.5), (-2, 3)])
def test_scalar_closed_form(kind, A, eta):
    x, weight = sympy.Symbol("x"), sympy.Rational(str(eta))
    (a, b), branch = ((-weight, 1), -1) if kind == "future" else ((1, -weight), 1)
    slope = x * (-(A + x) + branch * sympy.sqrt((A + x) ** 2 - 16 * a * b)) / (4 * a)  # B = C = 2
    series = sympy.integrate(sympy.series(slope, x, 0, 8).removeO(), x)
    terms = ENERGY[kind](lh.PolynomialSystem(A, 2, 2, F={2: 1}), 8, eta).terms([1.0])
    assert terms == pytest.approx({k: float(series.coeff(x, k)) for k in range(2, 9)}, rel=1e-10, abs=1e-16)


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 4),
    degrees=st.sets(st.integers(2, 4), min_size=1),
    eta=st.sampled_from([0.0, 0.5, 1.0, -0.002]),
    kind=st.sampled_from(["future", "past"]),
)
@pytest.mark.parametrize("most_entries", SOLVERS)
def test_naive_kronecker_solve(most_entries, seed, n, degrees, eta, kind):
    A, B, C, F = random_matrices(seed, n, n + 1, degrees)
    found = coefficients(lh.PolynomialSystem(A, B, C, F), kind, eta, most_entries)
    true = naive_coefficients(A, B, C, F, 5, eta, kind)
    rounding = 1e-15 * max(map(np.linalg.norm, true.values()))  # all that is left of a term that vanishes
    for k, w in true.items():
        assert np.linalg.norm((found[k].to_kron() if k in found else 0) - w) <= 1e-8 * np.linalg.norm(w) + rounding


@pytest.mark.parametrize(
    "A",
    [
        [[-1, 1, 0], [0, -1, 1], [0, 0, -1]],
        [[-0.1, 5, 0, 0], [-5, -0.1, 0, 0], [1, 0, -0.1, 5], [0, 1, -5, -0.1]],
        [[-1, 1, 0], [-1e-14, -1, 0], [1, 1, -2]],
    ],
    ids=["defective", "complex and defective", "barely complex"],
)
@pytest.mark.parametrize("most_entries", SOLVERS)
def test_hard_spectra(A, most_entries):
    A = np.array(A, float)
    _, B, C, F = random_matrices(1, len(A))
    found = coefficients(lh.PolynomialSystem(A, B, C, F), "future", 0.0, most_entries)
    assert error(found[5].to_kron(), naive_coefficients(A, B, C, F, 5, 0.0)[5]) < 1e-10


@pytest.mark.parametrize("kind", ["future", "past"])
@pytest.mark.parametrize("degree", [2, 3, 4, 6])
def test_residual_falls_at_the_next_order(kind, degree):
    energy = ENERGY[kind](general_system(), degree, 0.6)
    x = np.random.default_rng(0).standard_normal((8, 3)) * (0.02 if kind == "future" else 0.005)
    coarse, fine = (np.linalg.norm(energy.hjb_residual(x / s)) for s in (1, 2))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize("kind", ["future", "past"])
@pytest.mark.parametrize("units", [1.0, 1e5])
def test_change_of_coordinates_and_mass_matrix(kind, units):
    A, B, C, F = random_matrices(3, 4, 4)
    rng = np.random.default_rng(1)
    T = (np.eye(4) + 0.3 * rng.standard_normal((4, 4))) * units ** np.linspace(-1, 1, 4)
    changed = lh.PolynomialSystem(A @ T, B, C @ T, {p: Fp @ kron_power(T, p) for p, Fp in F.items()}, E=T)
    X = rng.standard_normal((5, 4))
    first, second = ENERGY[kind](lh.PolynomialSystem(A, B, C, F), 5, 0.5), ENERGY[kind](changed, 5, 0.5)
    assert error(sum(second.terms(np.linalg.solve(T, X.T).T).values()), sum(first.terms(X).values())) < 1e-9
    assert error(second.feedback(np.linalg.solve(T, X.T).T), first.feedback(X)) < 1e-9


@pytest.mark.usefixtures("threads")
def test_threaded_blocks_with_complex_poles_and_a_term_that_is_not_stored():
    n, i = 84, np.arange(83)
    A = sp.diags([-2.0, -1.0, 2.5], [-1, 0, 1], (n, n))
    F = {
        2: lh.SparseTerm(i, np.c_[i, i + 1], np.cos(i), (n, n)),
        3: lh.SparseTerm(i + 1, np.c_[i, i, i + 1], np.sin(i), (n, n)),
    }
    rng = np.random.default_rng(0)
    system = lh.PolynomialSystem(A, rng.standard_normal((n, 2)), rng.standard_normal((2, n)), F)
    energy = lh.future_energy(system, 4, 0.5, backend="dense")
    assert max(term_errors(energy, rng.standard_normal((3, n))).values()) < 1e-8
    again = lh.future_energy(system, 4, 0.5, backend="dense")
    assert np.array_equal(energy.gradient(np.ones(n)), again.gradient(np.ones(n)))


def test_degree_ten_and_vanishing_degrees():
    model = lh.models.heat(8)
    energy = lh.future_energy(model.system, 10, 0.5)
    assert max(term_errors(energy, model.x0).values()) < 1e-8
    assert [energy.coefficient(k).nbytes for k in (3, 5, 7, 9)] == [0] * 4
    assert not energy.coefficient(3).to_kron().any()


def test_past_energy_warns_and_then_refuses():
    model = lh.models.heat(32)
    with pytest.warns(lh.AccuracyWarning, match="lost digits"):
        energy = lh.past_energy(model.system, 2, 0.5)
    assert energy(model.x0) == pytest.approx(3.480e2, rel=1e-3)
    assert not energy.report.converged
    for elements, backend in ((64, "dense"), (64, "tucker"), (1024, "auto"), (2**14, "tt")):
        with pytest.raises(np.linalg.LinAlgError, match="cannot reach every state"):
            lh.past_energy(lh.models.heat(elements).system, 4, 0.5, backend=backend)


def test_past_energy_marks_what_cancellation_costs_at_high_degree():
    A, B, C, F = random_matrices(8, 10, 4, shift=-1)
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0]
    system = lh.PolynomialSystem(Q.T @ A @ Q, Q.T @ B / 10, C @ Q * 100, {2: Q.T @ F[2] @ np.kron(Q, Q)})
    X = np.random.default_rng(1).standard_normal((4, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lh.AccuracyWarning)
        energy = lh.past_energy(system, 5, 0.5)
        true = term_errors(energy, X)[5]
    assert true < 10 * energy.report.errors[5]
    assert energy.report.converged == (energy.report.errors[5] <= 1e-7)


def test_past_energy_of_an_unstable_mode_is_free():
    energy = lh.past_energy(lh.PolynomialSystem(np.diag([1.0, -2]), np.eye(2), [1, 1]), 2, 0.0)
    assert energy.hessian([0, 0]) == pytest.approx(np.diag([0, 4.0]), abs=1e-12)


def test_terms_that_are_not_stored_meet_every_other_kind_of_field():
    """With a feedthrough, H meets the gradients of its own degree, on either side of a product."""
    rng, n, identity = np.random.default_rng(0), 24, sp.eye_array(24)  # enough for several tiles
    A, B, C, _ = random_matrices(0, n)
    F, H = ({2: lh.FactoredTerm(rng.standard_normal((rows, n)), [identity] * 2)} for rows in (n, len(C)))
    system, X = lh.PolynomialSystem(A, B, C, F, H=H, D=0.3 * np.ones((len(C), B.shape[1]))), np.eye(n) + 0.3
    quadratic = solve_quadratic(equation := Equation(system, "future", 0.5))
    space, true = Subspace.full(quadratic).in_schur_form(), lh.exact_terms(system, X[:3], 6, 0.5, tol=1e-9)
    cores = dict(higher_terms(equation, space, PackedAlgebra(n, stored_bytes=0), solve_packed, 6))
    Z = equation.solved_at(X[:3]) @ space.factor(quadratic)
    assert max(error(cores[k].values(Z) / 2, true[k]) for k in range(3, 7)) < 1e-8
