"""Models that are hard to solve, each with its right result."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from support import SHARED, error, needs_shared

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.errors import reason_for

EVERY_BACKEND = pytest.mark.parametrize("backend", ["dense", "tucker", "tt"])
BEAM = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
import numpy as np, lowrank_hinf as lh
linear = lh.load_system(sys.argv[1])
i = np.arange(linear.n)
cubic = lh.SparseTerm(i, np.c_[i, i, i], np.full(linear.n, -0.01), (linear.n, linear.n))
energy = lh.future_energy(lh.PolynomialSystem(linear.A, linear.B, linear.C, {3: cubic}), 4, 0.5)
x = np.linalg.solve(linear.A.toarray(), linear.B @ np.ones(1))
print(energy.report.converged, energy.terms(x)[4], energy.check(x)[4])
"""


@pytest.mark.slow
@needs_shared
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_lightly_damped_beam_in_a_limited_address_space():
    done = subprocess.run([sys.executable, "-c", BEAM, SHARED / "models/beam.mat"], capture_output=True, text=True)
    converged, term, checked = done.stdout.split() or pytest.fail(done.stderr)
    assert converged == "True" and float(term) == pytest.approx(-8.54798e7, rel=1e-4)
    assert float(checked) == pytest.approx(abs(float(term) / -8.54798e7 - 1), abs=2e-6)


def polynomial_energy_system():
    """With z = (x₁ + x₂², x₂), z' = -z + √2 u has the past energy |z|² / 2, a quartic in x."""
    F = {2: lh.SparseTerm([0], [[1, 1]], [1], (2, 2))}
    G = {1: lh.SparseTerm([0], [[1, 1]], [-2 * np.sqrt(2)], (2, 2))}
    return lh.PolynomialSystem(-np.eye(2), np.sqrt(2) * np.eye(2), [1, 1], F, G=G)


@pytest.mark.slow
@EVERY_BACKEND
def test_top_terms_that_are_exactly_zero_earn_no_warning(backend):
    energy = lh.past_energy(polynomial_energy_system(), 6, 0.0, backend=backend)
    assert list(energy.terms([0.3, 0.5]).values()) == pytest.approx([0.17, 0.075, 0.03125, 0, 0], abs=1e-5)
    assert energy.report.converged and max(energy.report.feedback_errors.values()) < 1e-3
    assert lh.exact_terms(energy.system, [0.3, 0.5], 6, 0.0, "past")[6] == pytest.approx(0, abs=1e-11)


@pytest.mark.slow
@needs_shared
@EVERY_BACKEND
def test_the_example_of_gray_and_scherpen(backend):
    energy = lh.past_energy(lh.load_system(SHARED / "reference/balancing/gray_scherpen.mat"), 6, 0.0, backend=backend)
    assert energy.report.converged and energy([0.1, 0.2]) == pytest.approx(0.0298, rel=1e-5)


@pytest.mark.parametrize(("epsilon", "warns"), [(1e-5, False), (1e-7, False), (1e-9, True), (1e-12, True)])
def test_a_closed_loop_pole_close_to_the_axis(epsilon, warns):
    A = np.array([[1 + epsilon, 1], [1, 1 + epsilon]])
    poles, modes = np.array([2 + epsilon, A[0, 0] - 1]), np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    weights = poles + np.hypot(poles, epsilon)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        energy = lh.future_energy(lh.PolynomialSystem(A, np.eye(2), epsilon * np.eye(2)), 2, 1.0)
    assert error(energy.hessian([0, 0]), modes * weights @ modes) < 1e-14
    assert abs(energy([1, -1]) / weights[1] - 1) < energy.report.errors[2]
    assert ["lost digits" in str(warning.message) for warning in caught] == [True] * warns


CART = [[0, 1, 0, 0], [0, -0.1, -1, 0], [0, 0, 0, 1], [0, 0.1, 10, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("rest", [0, 700])
@pytest.mark.parametrize(
    ("A", "B", "C", "eta", "match"),
    [
        (CART, [0, 1, 0, -1], [0, 0, 1, 0], 1, r"hidden from the output .*the state x\[0\]\)"),
        (np.diag([-1.0, 2, -3]), [1, 0, 1], [1, 1, 1], 1, r"does not reach .*the state x\[1\]\)"),
        ([[-1, 0, 0], [0, 1, 2], [0, -2, 1]], [1, 1, 1], [1, 1, 1], 0, r"unstable .*the states x\[1\], x\[2\]\)"),
    ],
)
def test_a_refusal_names_the_states_in_the_mode(A, B, C, eta, match, rest):
    """With many more states beside them, the low-rank solver finds the mode."""
    A = sp.block_diag([np.array(A, float), *([-sp.diags_array(np.arange(1.0, rest + 1))] if rest else [])])
    system = lh.PolynomialSystem(A, np.append(B, np.ones(rest)), np.append(C, np.ones(rest)))
    with pytest.raises(lh.InfeasibleError, match=match):
        lh.future_energy(system, 2, eta, backend="tucker")


def test_no_error_has_an_empty_message(monkeypatch, capsys):
    def refuse(*arguments):
        raise MemoryError

    assert reason_for(KeyError()).split(": ")[1] and "memory" in reason_for(MemoryError())
    monkeypatch.setattr("lowrank_hinf.solver.backends.dense.solve_quadratic", refuse)
    with pytest.raises(lh.TooLargeError, match="ran out of memory .*lower the degree"):
        lh.future_energy(lh.models.heat(8).system, 4, 0.5)
    monkeypatch.setattr("lowrank_hinf.cli.commands.read_model", refuse)
    assert main(["info", "heat"]) == 4 and "error: the system refused more memory" in capsys.readouterr().err
