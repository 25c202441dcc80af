"""Mechanical models."""

import numpy as np
import scipy.sparse as sp

from ..numerics.runtime.checks import Array, integer, real_number
from ..numerics.runtime.memory import require
from ..plants.systems.nonlinear_system import NonlinearSystem
from ..plants.systems.polynomial_system import PolynomialSystem
from ..plants.systems.terms import FactoredTerm, SparseTerm
from .model import Model


def f8_aircraft(affine: bool = True) -> Model[PolynomialSystem]:
    """The F-8 Crusader in pitch (Garrard and Jordan, 1977): angle of attack, pitch angle and pitch rate.

    The input is the tail deflection, and h(x) = x / 2. `affine=False` drops the term G₂ by which the angle of attack
    weakens the tail. `x0` is a stall at 25 degrees.

    Parameters
    ----------
    affine : bool

    Returns
    -------
    Model
    """
    A = [[-0.877, 0, 1], [0, 0, 1], [-4.208, 0, -0.396]]
    F2 = SparseTerm([0, 0, 0, 2], [[0, 0], [0, 2], [1, 1], [0, 0]], [0.47, -0.088, -0.019, -0.47], (3, 3))
    F3 = SparseTerm([0, 0, 2], [[0, 0, 0], [0, 0, 2], [0, 0, 0]], [3.846, -1, -3.564], (3, 3))
    G = {2: SparseTerm([0, 2], [[0, 0, 0], [0, 0, 0]], [0.28, 6.265], (3, 3))} if affine else None
    system = PolynomialSystem(A, [-0.215, 0, -20.967], np.eye(3) / 2, F={2: F2, 3: F3}, G=G)
    return Model(system, np.array([np.radians(25), 0, 0]), np.arange(3.0))


def cart_pole() -> Model[NonlinearSystem]:
    """A pole that stands on a cart, as in example 22 of Corbin's PPR repository. The state is (x, x', θ, θ').

    ``(2/3) x'' - cos θ θ'' / 15 = u - x' / 10 - θ'² sin θ / 15`` and ``(2/75) θ'' - cos θ x'' / 15 = 0.6 sin θ``.
    The outputs are √3 x and √3 θ. `x0` is the cart at 10, from where the linear regulator lets the pole fall.

    Returns
    -------
    Model
    """

    def rate(x: Array, u: Array) -> list[Array]:
        _, speed, angle, spin = x
        force, torque = u[0] - speed / 10 - spin**2 * np.sin(angle) / 15, 0.6 * np.sin(angle)
        mass, inertia, coupling = 2 / 3, 2 / 75, np.cos(angle) / 15
        determinant = mass * inertia - coupling**2
        return [
            speed,
            (inertia * force + coupling * torque) / determinant,
            spin,
            (coupling * force + mass * torque) / determinant,
        ]

    system = NonlinearSystem.from_function(rate, 4, 1, lambda x: np.sqrt(3) * x[::2])
    return Model(system, np.array([10.0, 0, 0, 0]), np.arange(4.0))


def duffing_chain(masses: int = 8, damping: float = 0.2) -> Model[PolynomialSystem]:
    """Unit masses between two walls, discretising a string of unit length: n = 2 masses, positions then velocities.

    With h = 1 / (masses + 1), a spring with the strain e = Δq / h pulls with (e + e³) / h. The damping is
    `damping` times the velocity, plus a hundredth of the stiffness. Two inputs push the halves of the chain, and the
    two outputs are their mean positions.

    Parameters
    ----------
    masses : int
    damping : float

    Returns
    -------
    Model
    """
    require(1000 * integer("masses", masses, 1), f"a chain of {masses} masses")
    h, identity = 1 / (masses + 1), sp.eye_array(masses)
    strain = (sp.eye_array(masses + 1, masses) - sp.eye_array(masses + 1, masses, k=-1)) / h
    stiffness = strain.T @ strain
    friction = real_number("damping", damping) * identity + 0.01 * stiffness
    A = sp.block_array([[None, identity], [-stiffness, -friction]], format="csr")
    s = h * np.arange(1, masses + 1)
    halves, zeros = np.stack([s <= 0.5, s > 0.5]).astype(float), np.zeros((2, masses))
    of_positions = sp.hstack([strain, sp.csr_array(strain.shape)], format="csr")
    springs = FactoredTerm(sp.vstack([sp.csr_array(strain.T.shape), -strain.T], format="csr"), [of_positions] * 3)
    system = PolynomialSystem(A, np.hstack([zeros, halves]).T, np.hstack([2 * h * halves, zeros]), F={3: springs})
    return Model(system, np.append(0.05 * np.sin(np.pi * s), np.zeros(masses)), np.tile(s, 2))
