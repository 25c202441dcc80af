"""Independent references and small builders that the tests share."""

from functools import reduce
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import lowrank_hinf as lh

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder of reference models is absent")
ENERGY = {"future": lh.future_energy, "past": lh.past_energy}


def kron_power(x, k):
    return reduce(np.kron, [x] * k)


def kronecker_sum(A, k, E=None):
    E = np.eye(len(A)) if E is None else E
    return sum(reduce(np.kron, [A if j == i else E for j in range(k)]) for i in range(k))


def symmetrise(tensor):
    return np.mean([tensor.transpose(order) for order in permutations(range(tensor.ndim))], axis=0)


def naive_coefficients(A, B, C, F, degree, eta, kind="future"):
    """The published recursion with explicit Kronecker matrices, on SciPy's Riccati solver."""
    n = len(A)
    dual = (A, B, C) if kind == "future" else (A.T, C.T, B.T)
    if eta:
        X = scipy.linalg.solve_continuous_are(dual[0], dual[1], dual[2].T @ dual[2], np.eye(dual[1].shape[1]) / eta)
    else:
        X = scipy.linalg.solve_continuous_lyapunov(dual[0].T, -dual[2].T @ dual[2])
    W, a = (X, -eta) if kind == "future" else (np.linalg.inv(X), 1.0)
    w = {2: W.ravel()}
    for k in range(3, degree + 1):
        rhs = np.zeros(n**k)
        for p, Fp in F.items():
            if (i := k + 1 - p) >= 2:
                rhs -= kronecker_sum(Fp, i, np.eye(n)).T @ w[i]
        for i in range(3, k):
            j = k + 2 - i
            rhs -= a / 4 * i * j * (w[i].reshape(-1, n) @ B @ B.T @ w[j].reshape(n, -1)).ravel()
        solution = np.linalg.solve(kronecker_sum(A + a * B @ B.T @ W, k).T, rhs)
        w[k] = symmetrise(solution.reshape((n,) * k)).ravel()
    return w


def random_matrices(seed, n, m=2, degrees=(2, 3), shift=2.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() + shift / 2) * np.eye(n)
    F = {p: rng.standard_normal((n, n**p)) / n ** (p / 2) for p in degrees}
    return A, rng.standard_normal((n, m)), rng.standard_normal((2, n)), F


def general_system(seed=0, n=3, m=3):
    """Every kind of term, and a mass matrix that is not symmetric."""
    rng = np.random.default_rng(seed + 100)
    A, B, C, F = random_matrices(seed, n, m)
    G = {q: rng.standard_normal((n, n**q * m)) / (2 * n**q) for q in (1, 2)}
    E = np.eye(n) + rng.standard_normal((n, n)) / (4 * n)
    return lh.PolynomialSystem(A, B, C, F=F, E=E, G=G, H={2: rng.standard_normal((2, n * n)) / n})


def sine_states(nodes, length, decay=2):
    k = np.arange(1, 41)
    waves = np.sin(np.outer(k, nodes) * np.pi / length)
    return lambda rng, count: (rng.standard_normal((count, len(k))) / k**decay) @ waves


def draws(states, count=20):
    return states(np.random.default_rng(2024), count)


def error(found, true):
    return np.linalg.norm(np.asarray(found) - true) / (np.linalg.norm(true) or 1.0)


def term_errors(energy, X):
    true = lh.exact_terms(energy.system, X, energy.degree, energy.eta, energy.kind)
    return {k: error(found, true[k]) for k, found in energy.terms(X).items()}
