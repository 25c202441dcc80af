"""Independent references and small builders that the tests share."""

import os
import shutil
import subprocess
from functools import reduce
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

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


def second_difference(m):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2


def square(m):
    s = np.arange(1, m + 1) / (m + 1)
    return np.stack(np.meshgrid(s, s, indexing="ij"), axis=-1).reshape(-1, 2)


def bump(nodes, centre):
    return np.exp(-30 * ((nodes - centre) ** 2).sum(axis=1))


def convection(m, peclet=30):
    """Two-dimensional Burgers about a uniform stream."""
    nodes, line = square(m), sp.eye_array(m)
    slope = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(m, m)) * (m + 1)
    diffusion = second_difference(m) / peclet
    A = sp.kron(diffusion - slope, line) + sp.kron(line, diffusion - slope / 2)
    F = {2: lh.FactoredTerm(-sp.kron(slope, line) / 2, [sp.eye_array(m * m)] * 2)}
    system = lh.PolynomialSystem(A, bump(nodes, [0.2, 0.3]), 20 * bump(nodes, [0.8, 0.7]) / m**2, F)
    return lh.models.Model(system, bump(nodes, [0.4, 0.4]), nodes)


def oscillator(K, damping, nodes):
    """q'' + D q' + K q + q³ = b u, observed in its positions."""
    m = len(nodes)
    A = sp.block_array([[None, sp.eye_array(m)], [-K, -damping[0] * sp.eye_array(m) - damping[1] * K]])
    F = {3: lh.FactoredTerm(-sp.eye_array(2 * m, m, k=-m), [sp.eye_array(m, 2 * m)] * 3)}
    push, sensor = bump(nodes, 0.3), bump(nodes, 0.65)
    system = lh.PolynomialSystem(A, np.append(0 * push, push), np.append(10 * sensor / m, 0 * sensor), F)
    return lh.models.Model(system, np.append(push, 0 * push), np.vstack([nodes, nodes]))


def string(m, damping=(0.1, 1e-3)):
    return oscillator(-second_difference(m), damping, np.arange(1, m + 1)[:, None] / (m + 1))


def membrane(m):
    return oscillator(-sp.kronsum(second_difference(m), second_difference(m)), (0.3, 2e-3), square(m))


def ring(n):
    """Transport around a ring, with point inputs and outputs: nothing in it smooths a state."""

    def shift(k):
        return sp.eye_array(n, k=k) + sp.eye_array(n, k=k - np.sign(k) * n)

    points, difference = np.eye(n)[:: n // 4], shift(1) - shift(-2)
    F = {2: lh.FactoredTerm(sp.eye_array(n), [difference, shift(-1)])}
    return lh.PolynomialSystem(0.7 * difference - sp.eye_array(n), points.T, points, F)


FEW = [[2.0, 1.0], [-1.0, 2.0], [0.5, -1.5]]  # states of the oscillator


def van_der_pol(degree=2):
    """The regulator of x₁' = x₂, x₂' = 2 (1 - x₁²) x₂ - x₁ + 1.5 u."""
    F = {3: lh.SparseTerm([1], [[0, 0, 1]], [-2], (2, 2))}
    return lh.regulator(lh.PolynomialSystem([[0, 1], [-1, 2]], [0, 1.5], F=F), degree, np.diag([0.5, 1]), 4)


def padded(system, n):
    """With further states up to n, which decay by themselves. Methods for large models then meet a known result."""
    more, inside = n - system.n, sp.eye_array(n, system.n, format="csr")
    rest = sp.diags_array(np.append(np.zeros(system.n), np.full(more, 1.0 if system.E is None else system.E.max())))
    A, E, J = (M if M is None else sp.csr_array(M) @ inside.T for M in (system.A, system.E, system.J))
    F = {k: lh.FactoredTerm(inside @ f.L, [P @ inside.T for P in f.factors]) for k, f in system.F.items()}
    C = None if system.outputs == system.n else system.C @ inside.T
    return lh.PolynomialSystem(inside @ A - rest, inside @ system.B, C, F, E if E is None else inside @ E + rest, J=J)


def widened(M, *shape):
    """With zeros, up to that shape."""
    if sp.issparse(M):
        return sp.eye_array(shape[0], M.shape[0]) @ M @ sp.eye_array(M.shape[1], shape[1])
    return np.pad(M, [(0, size - own) for size, own in zip(shape, np.shape(M), strict=True)])


needs_compiler = pytest.mark.skipif(not (shutil.which("cc") or os.environ.get("CI")), reason="there is no C compiler")
_DRIVER = """
#include <stdio.h>
#include "loop.h"
int main(void) {
    double y[LOOP_SENSORS], u[LOOP_INPUTS];
    const double *reference = %s;
    loop_state state;
    loop_init(&state);
    while (fread(y, sizeof y, 1, stdin)) {
        loop_step(&state, y, reference, u);
        fwrite(u, sizeof u, 1, stdout);
    }
    return 0;
}
"""


def in_c(controller, samples, folder, reference=None):
    """The inputs that its exported code gives for these rows."""
    controller.export_c(folder, "loop")
    (folder / "main.c").write_text(_DRIVER % ("NULL" if reference is None else f"(double[]){{{str(reference)[1:-1]}}}"))
    subprocess.run(
        ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O1", "main.c", "loop.c", "-lm"],
        cwd=folder,
        check=True,
    )
    done = subprocess.run([folder / "a.out"], input=np.array(samples, float).tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout).reshape(len(samples), -1)


def known_game(gamma=2.0):
    """A plant with the inputs (u, w) and its Q, built around the value (x₁² + x₂²) / 2 + x₂⁴ / 4."""

    def rate(x, u):
        slope, k = x[1] + x[1] ** 3, 0.5 + x[0] / 2
        drift = -(x[0] + x[1] / 2) / (1 + x[1] ** 2) + slope / 2 - (2 * x[0] * k + slope * k**2) / (2 * gamma**2)
        return [x[1] - x[0] + u[1], drift + u[0] + k * u[1]]

    return lh.NonlinearSystem.from_function(rate, 2, 2), np.diag([2 - gamma**-2, 1])
