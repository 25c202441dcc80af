"""A plain dense H∞ computation that shares no code with the package, and random plants to compare on."""

import numpy as np
import scipy.linalg
from reference_searches import least_gamma, peak

import lowrank_hinf as lh


def random_plant(seed):
    """The matrices A, B_w, B_u, C and S, and the same plant with its arguments in units that span eight decades."""
    rng = np.random.default_rng(seed)
    n, (w, u, p, s) = rng.integers(1, 9), rng.integers(1, 4, 4)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - rng.uniform(0, 1) * np.eye(n)
    Bw, Bu, C, S = (rng.standard_normal(shape) for shape in ((n, w), (n, u), (p, n), (s, n)))
    x, rows, noise, time = (10 ** rng.uniform(-4, 4, size) for size in (n, n, s, 1))
    E = (rows[:, None] * x / time) * np.eye(n)
    system = lh.PolynomialSystem(rows[:, None] * A * x, rows[:, None] * np.hstack([Bw, Bu]), C * x, E=E)
    options = {"disturbances": list(range(w)), "sensors": noise[:, None] * S * x, "noise": noise}
    return (time * A, time * Bw, time * Bu, C, S), system, options


def is_feasible(plant, gamma):
    """The three conditions of Doyle, Glover, Khargonekar and Francis, by the eigenvectors of the Hamiltonians."""
    (A, Bw, Bu, C, S), found = plant, []
    for F, against, acting, weight in ((A, Bw, Bu, C), (A.T, C.T, S.T, Bw.T)):
        G, Q = against @ against.T / gamma**2 - acting @ acting.T, weight.T @ weight
        scale = np.sqrt(np.abs(Q).max() / np.abs(G).max())
        values, vectors = np.linalg.eig(np.block([[F, scale * G], [-Q / scale, -F.T]]))
        if np.abs(values.real).min() < 1e-8 * np.abs(values).max():
            return False
        first, second = np.split(vectors[:, values.real < 0], 2)
        found.append(X := scale * (second @ np.linalg.inv(first)).real)
        if np.linalg.eigvals(F - acting @ acting.T @ X).real.max() >= 0:
            return False
    return np.abs(np.linalg.eigvals(found[0] @ found[1])).max() < gamma**2


def limit(plant):
    return least_gamma(lambda gamma: is_feasible(plant, gamma))


def norm(plant, K, noise=1.0):
    """Of the closed loop, by a grid of frequencies and a search about the highest points. S is over the noise."""
    (A, Bw, Bu, C, S), B = plant, K.B * noise
    A = np.block([[A, Bu @ K.C], [B @ S, K.A]])
    B, C, poles = scipy.linalg.block_diag(Bw, B), scipy.linalg.block_diag(C, K.C), np.linalg.eigvals(A)
    if poles.real.max() >= 0:
        return np.inf

    def gain(frequency):
        return np.linalg.norm(C @ np.linalg.solve(1j * frequency * np.eye(len(A)) - A, B), 2)

    grid = np.union1d([0, *np.abs(poles.imag)], np.geomspace(np.abs(poles).min() / 100, 10 * np.abs(poles).max(), 150))
    return peak(gain, grid)
