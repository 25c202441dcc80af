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
