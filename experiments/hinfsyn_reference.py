"""The standard H∞ problem by the textbook's formulas, sharing no code with the package, and plants to compare on."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from reference_searches import least_gamma, peak

import lowrank_hinf as lh


class Plant(NamedTuple):
    """Its last `measurements` outputs are y, and its last `controls` inputs are u."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    measurements: int
    controls: int

    @property
    def arguments(self):
        """Those of `lh.hinfsyn`."""
        return lh.PolynomialSystem(self.A, self.B, self.C, D=self.D), self.measurements, self.controls

    @property
    def T(self):
        return Plant(self.A.T, self.C.T, self.B.T, self.D.T, self.controls, self.measurements)


def random_plant(seed):
    """One with a full D, and the same with its states, u, y and time in units that span eight decades.

    Both have the same limit. In a third of them D₁₂ is square, and so is D₂₁ in another third.
    """
    rng = np.random.default_rng(seed)
    n, u, y = rng.integers(1, 9), *rng.integers(1, 4, 2)
    z = u + rng.integers(1, 3) * (seed % 3 != 1)
    w = y + rng.integers(1, 3) * (seed % 3 != 2)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - rng.uniform(0, 1) * np.eye(n)
    B, C, D = (rng.standard_normal(shape) for shape in ((n, w + u), (z + y, n), (z + y, w + u)))
    x, time = 10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-4, 4)
    inputs = np.append(np.ones(w), 10 ** rng.uniform(-4, 4, u))
    outputs = np.append(np.ones(z), 10 ** rng.uniform(-4, 4, y))[:, None]
    mixed = time * A * x / x[:, None], time * B * inputs / x[:, None], outputs * C * x, outputs * D * inputs
    return Plant(A, B, C, D, int(y), int(u)), Plant(*mixed, int(y), int(u))


def _riccati(plant, gamma):
    """X of Glover and Doyle, from the eigenvectors of its Hamiltonian, or None if it is not there or is indefinite."""
    A, B, C, D = plant.A, plant.B, plant.C[: -plant.measurements], plant.D[: -plant.measurements]
    n, w = len(A), B.shape[1] - plant.controls
    R = D.T @ D - gamma**2 * np.diag(np.arange(B.shape[1]) < w)
    if (np.linalg.eigvalsh(R) < 0).sum() != w:
        return None
    H = np.block([[A, 0 * A], [-C.T @ C, -A.T]]) - np.vstack([B, -C.T @ D]) @ np.linalg.solve(
        R, np.hstack([D.T @ C, B.T])
    )
    values, vectors = np.linalg.eig(H)
    if (np.abs(values.real) < 1e-9 * np.abs(values).max()).any() or (values.real < 0).sum() != n:
        return None
    first, second = np.split(vectors[:, values.real < 0], 2)
    X = (second @ np.linalg.inv(first)).real
    return X if np.linalg.eigvalsh(X + X.T)[0] > -1e-8 * max(1, np.abs(X).max()) else None


def is_feasible(plant, gamma):
    X, Y = _riccati(plant, gamma), _riccati(plant.T, gamma)
    return X is not None and Y is not None and np.abs(np.linalg.eigvals(X @ Y)).max() < gamma**2


def limit(plant):
    """For a plant whose numbers are near 1."""
    return least_gamma(lambda gamma: is_feasible(plant, gamma))


def response(system, s):
    return system.C @ np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B) + system.D


def closed_poles(plant, K):
    y, u = plant.measurements, plant.controls
    # The outputs (y, u) of both, as a matrix on the states of both.
    loop = np.block([[np.eye(y), -plant.D[-y:, -u:]], [-K.D, np.eye(u)]])
    signals = np.linalg.solve(loop, scipy.linalg.block_diag(plant.C[-y:], K.C))
    entering = scipy.linalg.block_diag(plant.B[:, -u:], K.B) @ np.vstack([signals[y:], signals[:y]])
    return np.linalg.eigvals(scipy.linalg.block_diag(plant.A, K.A) + entering)


def norm(plant, K):
    """Of the closed loop, from the responses of the plant and of K: on a grid, and about its highest points."""
    y, u = plant.measurements, plant.controls
    poles = closed_poles(plant, K)
    if poles.real.max() >= 0:
        return np.inf

    def gain(frequency):
        P, law = response(plant, 1j * frequency), response(K, 1j * frequency)
        fed_back = law @ np.linalg.solve(np.eye(y) - P[-y:, -u:] @ law, P[-y:, :-u])
        return np.linalg.norm(P[:-y, :-u] + P[:-y, -u:] @ fed_back, 2)

    sizes = np.abs(poles)
    grid = np.union1d(np.abs(poles.imag[poles.imag != 0]), np.geomspace(sizes.min() / 1e4, 1e4 * sizes.max(), 300))
    return peak(gain, grid)


def weighted_rod(system):
    """The problem of `hinf_controller` on this system, with a first-order weight on each output and on each control.

    Those are (s/2 + 0.05) / (s + 0.005) and (s + 0.1) / (s/2 + 1). Its arguments for `lh.hinfsyn` are returned.
    """
    B, C = sp.csr_array(system.B), sp.csr_array(system.C)
    m, p = B.shape[1], C.shape[0]
    one_p, one_m = sp.eye_array(p), sp.eye_array(m)
    A = sp.block_array([[system.A, None, None], [C, -0.005 * one_p, None], [None, None, -2 * one_m]], format="csr")
    E = sp.block_diag([system.E, one_p, one_m], format="csr")
    inputs = sp.block_array([[B, None, B], [None, 0 * one_p, None], [None, None, one_m]])
    outputs = sp.block_array([[C / 2, 0.0475 * one_p, None], [None, None, -3.8 * one_m], [C, None, None]])
    D = np.zeros((2 * p + m, 2 * m + p))
    D[p : p + m, -m:] = 2 * np.eye(m)
    D[-p:, m : m + p] = np.eye(p)
    return lh.PolynomialSystem(A, inputs.toarray(), outputs.toarray(), E=E, D=D), p, m
