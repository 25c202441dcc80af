"""A kind of term that the package does not know, in one class, against closed forms."""

from dataclasses import dataclass
from math import factorial

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import lowrank_hinf as lh
from lowrank_hinf.closed_loop.fitting.symmetry import has_odd_feedback
from lowrank_hinf.closed_loop.optimal.formulations import formulation_of
from lowrank_hinf.numerics.tensors.factored import FactoredMap
from lowrank_hinf.plants.recording.operations import NUMPY
from lowrank_hinf.plants.systems.fingerprint import fingerprint
from lowrank_hinf.plants.systems.nonlinear_system import with_terms
from lowrank_hinf.plants.systems.protocol import Term, Terms


@dataclass(frozen=True, eq=False)
class Sine(Term):
    """L (sin(P x) - P x)."""

    L: np.ndarray
    P: np.ndarray

    def __call__(self, X, ops=NUMPY):
        angles = ops.product(self.P, X)
        return ops.product(self.L, ops.functions.sin(angles) - angles)

    def jacobian(self, x):
        return self.L * (np.cos(self.P @ x) - 1) @ self.P

    def taylor(self, degree, at):
        waves = np.sin(self.P @ at), np.cos(self.P @ at)
        derivatives = {k: (-1) ** (k // 2) * waves[k % 2] - (k == 1) for k in range(1, degree + 1)}
        return [FactoredMap(self.L * d / factorial(k), (self.P,), (k,)) for k, d in derivatives.items()]


def scalar(gain=2.0):
    """x' = gain sin(x) + u, y = x."""
    return with_terms(lh.PolynomialSystem(gain, 1, 1), Terms((Sine(np.array([[gain]]), np.eye(1)),)))


def gradient(x):
    """Of the future energy of `scalar` at eta = 1."""
    return 2 * np.sin(x) + np.sign(x) * np.hypot(2 * np.sin(x), x)


def pendulum(unit):
    """Hanging, with a mass matrix, and with its speed in this unit."""
    linear = lh.PolynomialSystem([[0, unit], [-9.0, -0.4 * unit]], [0, 1], [1, 0], E=np.diag([1, 3 * unit]))
    return with_terms(linear, Terms((Sine(np.array([[0], [-9.0]]), np.eye(1, 2)),)))


def swing(t, x, u=0.0):
    return [x[1], (u - 9 * np.sin(x[0]) - 0.4 * x[1]) / 3]


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_it_is_simulated(unit):
    run = lh.simulate(pendulum(unit), [3.0, 0], (0, 5), t_eval=[5])
    true = solve_ivp(swing, (0, 5), [3.0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    assert run.states[-1] * [1, unit] == pytest.approx(true, rel=1e-4)


def test_its_series_is_that_of_the_true_energy():
    energy = lh.future_energy(scalar(), 8, 1.0)
    misses = [abs(energy.gradient(x)[0] - gradient(x)) for x in (0.2, 0.4)]
    assert misses[1] < 1e-7 and np.log2(misses[1] / misses[0]) == pytest.approx(9, abs=0.3)
    assert max(energy.check([0.5]).values()) < 1e-6


def test_it_is_optimised_far_beyond_its_series():
    best = lh.optimal_trajectory(lh.future_energy(scalar(), 2, 1.0), 5.0)
    assert best.value == pytest.approx(quad(gradient, 0, 5)[0], rel=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_it_is_exported(unit):
    pytest.importorskip("casadi")
    from lowrank_hinf.adapters.casadi import to_function

    rate = to_function(pendulum(unit))([2.5, 0.7 / unit], 0.3).full()[:, 0]
    assert rate * [1, unit] == pytest.approx(swing(0, [2.5, 0.7], 0.3), rel=1e-12)


def test_it_is_moved_to_an_equilibrium_and_saved(tmp_path):
    rest = lh.equilibrium(pendulum(1.0), u=[4.5])
    assert rest == pytest.approx([np.pi / 6, 0])
    lh.future_energy(pendulum(1.0).about(rest, u=[4.5]), 4, 1.0).save(tmp_path / "energy.h5")
    energy = lh.load_energy(tmp_path / "energy.h5")
    lh.save_system(energy.system, tmp_path / "system.npz")
    run = lh.simulate(lh.load_system(tmp_path / "system.npz"), [1.0, 0], (0, 2), t_eval=[2])
    true = solve_ivp(swing, (0, 2), [1 + np.pi / 6, 0], args=(4.5,), rtol=1e-11, atol=1e-12).y[:, -1]
    assert run.states[-1] + rest == pytest.approx(true, rel=1e-4)


def test_a_fingerprint_sees_it():
    other = with_terms(lh.PolynomialSystem(2, 1, 1), Terms((Sine(np.array([[2.0]]), 2 * np.eye(1)),)))
    assert fingerprint(scalar()) == fingerprint(scalar()) != fingerprint(other)


def test_its_symmetry_is_tried_and_not_assumed():
    moved = scalar().about([1.0], u=[-2 * np.sin(1)])
    odd, other = (
        has_odd_feedback(formulation_of(lh.future_energy(system, 2, 1.0), None).regulation)
        for system in (scalar(), moved)
    )
    assert odd and not other
