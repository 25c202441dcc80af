"""Models on which a linear feedback is far from optimal."""

import numpy as np
import scipy.sparse as sp

import lowrank_hinf as lh


def patch(n):
    """z_t = 0.2 z_ξξ + z - z³ + χ u / √0.1 on (-1, 1) in n insulated cells, with χ the share of each in (-0.5, 0.2).

    It is the Allen–Cahn example of the TT-HJB package by Dolgov, in other coordinates.
    """
    h = 2 / n
    nodes, identity = -1 + h * (np.arange(n) + 0.5), sp.eye_array(n, format="csr")
    across = (sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)) / h
    share = np.clip((np.minimum(nodes + h / 2, 0.2) - np.maximum(nodes - h / 2, -0.5)) / h, 0, 1)
    F = {3: lh.FactoredTerm(-identity, [identity] * 3)}
    system = lh.PolynomialSystem(identity - 0.2 * across.T @ across, share / np.sqrt(0.1), np.sqrt(h) * identity, F)
    return lh.models.Model(system, 2 + np.cos(2 * np.pi * nodes) * np.cos(np.pi * nodes), nodes)


OSCILLATOR_WEIGHTS = {"Q": np.diag([0.5, 1]), "R": 4}


def oscillator():
    """Van der Pol's: x₁' = x₂, x₂' = 2 (1 - x₁²) x₂ - x₁ + 1.5 u. Its limit is |u| ≤ 1."""
    return lh.PolynomialSystem([[0, 1], [-1, 2]], [0, 1.5], F={3: lh.SparseTerm([1], [[0, 0, 1]], [-2], (2, 2))})


class PatchStates:
    """A mean between -2.5 and 2.5, and six cosines with normal coefficients of size 1 / k."""

    def __init__(self, nodes):
        self.modes = np.cos(np.outer(np.arange(1, 7), np.pi * (nodes + 1) / 2)) / np.arange(1, 7)[:, None]

    def __call__(self, rng, count):
        return rng.uniform(-2.5, 2.5, (count, 1)) + rng.standard_normal((count, 6)) @ self.modes


class HeatStates:
    """Eight sines on [0, 30] with normal coefficients of size 0.3 / k^1.5."""

    def __init__(self, nodes):
        self.modes = 0.3 * np.sin(np.outer(np.arange(1, 9), np.pi * nodes / 30)) / np.arange(1, 9)[:, None] ** 1.5

    def __call__(self, rng, count):
        return rng.standard_normal((count, 8)) @ self.modes


def box(*sizes):
    return lambda rng, count: rng.uniform(-1, 1, (count, len(sizes))) * sizes


def ginzburg_landau(points=120):
    """q_t = -(2 + 0.4i) q_s + (1 - i) q_ss + (0.37 - s² / 200) q - (1 + 3i) |q|² q + b u, on (-30, 30).

    Its linear part is the globally unstable flow of Bagheri, Henningson, Hœpffner and Schmid (2009). The input is
    complex and acts near s = -1. The states are the real parts of q, and then the imaginary ones.
    """
    h, identity = 60 / (points + 1), sp.eye_array(points, format="csr")
    s, up = -30 + h * np.arange(1, points + 1), sp.eye_array(points, k=1)
    A = (
        -(2 + 0.4j) * (up - up.T) / (2 * h)
        + (1 - 1j) * (up + up.T - 2 * identity) / h**2
        + sp.diags_array(0.37 - s**2 / 200)
    )
    parts, turned = [sp.eye_array(points, 2 * points, k=k) for k in (0, points)], sp.kron([[-1, 3], [-3, -1]], identity)
    terms = [
        lh.PointwiseTerm(turned @ parts[0].T, lambda a, b: (a * a + b * b) * a, parts),
        lh.PointwiseTerm(turned @ parts[1].T, lambda a, b: (a * a + b * b) * b, parts),
    ]
    A = sp.block_array([[A.real, -A.imag], [A.imag, A.real]])
    B = np.kron(np.eye(2), np.exp(-((s + 1) ** 2) / 0.8)[:, None])
    system = lh.NonlinearSystem(A, B, np.sqrt(h) * sp.eye_array(2 * points), terms=terms)
    return lh.models.Model(system, np.append(np.exp(-(s**2) / 20), 0 * s), np.tile(s, 2))


class WavePackets:
    """Three bumps at s = -8, -2 and 4, with complex normal heights of this size."""

    def __init__(self, nodes, size):
        s = nodes[: len(nodes) // 2]
        self.modes = size * np.kron(np.eye(2), np.exp(-((s - np.array([[-8], [-2], [4]])) ** 2) / 20))

    def __call__(self, rng, count):
        return rng.standard_normal((count, 6)) @ self.modes


def faster_reactor(system, factor):
    """`lh.models.tubular_reactor` with its rate constant times a factor, in the deviations of the given one."""
    cells = system.n // 2
    c0, T0 = np.split(system.x_rest, 2)
    r0, identity = 0.172 * c0 * np.exp(25 - 25 / T0), sp.eye_array(cells)

    def beyond_its_linear_part(c, T):
        return factor * 0.172 * (c0 + c) * np.exp(25 - 25 / (T0 + T)) - r0 * (1 + c / c0 + 25 * T / T0**2)

    picks = [sp.eye_array(cells, 2 * cells, k=k) for k in (0, cells)]
    term = lh.PointwiseTerm(sp.vstack([-identity, identity / 2]), beyond_its_linear_part, picks)
    return lh.NonlinearSystem(system.A, system.B, system.C, terms=[term])
