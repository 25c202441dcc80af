"""Speed and memory of the dense backend. Name cases on the command line to run only those.

The yardstick for (n, k) is the time of 4 k n^(k+1) flops at the DGEMM rate of the same run: what the published
algorithm spends on changing basis alone.
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from harness import dgemm_rate, header, isolated, peak_gb, relative_error, row, selected, timed, verdict, warm_up

import lowrank_hinf as lh


def oscillating(n):
    """A sparse quadratic drift whose poles are nearly all complex."""
    rng, i = np.random.default_rng(0), np.arange(n - 1)
    A = sp.diags([-2.0, -1.0, 2.0], [-1, 0, 1], (n, n))
    F2 = lh.SparseTerm(np.r_[i, i + 1], np.c_[np.r_[i, i], np.r_[i + 1, i]], rng.standard_normal(2 * n - 2), (n, n))
    system = lh.PolynomialSystem(A, rng.standard_normal((n, 4)) / n**0.5, rng.standard_normal((4, n)) / n**0.5, {2: F2})
    return lh.models.Model(system, rng.standard_normal(n) / n**0.5, np.arange(n))


def solve(name, n, degree):
    warm_up()
    model = lh.models.heat(n + 1) if name == "heat" else oscillating(n)
    energy, seconds = timed(lambda: lh.future_energy(model.system, degree, 0.5, backend="dense"), 3 if n < 200 else 1)
    peak, true = peak_gb(), lh.exact_terms(model.system, model.x0, degree, 0.5, tol=1e-10)
    return seconds, peak, max(relative_error(term, true[k]) for k, term in energy.terms(model.x0).items())


def scipy_riccati(n):
    system = lh.models.heat(n + 1).system
    A, B = (np.linalg.solve(system.E.toarray(), M) for M in (system.A.toarray(), system.B))
    return timed(lambda: scipy.linalg.solve_continuous_are(A, B, system.C.T @ system.C, 2 * np.eye(4)))[1]


def solves():
    header("case", "seconds", "time against the yardstick", "peak GB", "error against exact_terms")
    cases = [("heat", 127, 4, 0.1, 1), ("complex poles", 128, 4, 0.15, 1), ("heat", 255, 4, 0.1, 4)]
    for name, n, k, ratio, memory in [
        *cases,
        ("complex poles", 1023, 3, 0.2, 5),
        ("heat", 7, 10, None, 1),
        ("heat", 15, 10, None, 1),
        ("heat", 1023, 3, 0.2, None),
    ]:
        if selected(label := f"{name}, n = {n}, degree {k}"):
            rate, (seconds, peak, error) = dgemm_rate(), isolated(solve, name, n, k)
            if memory is None:
                share = f"{verdict(seconds / isolated(scipy_riccati, n), ratio)} of SciPy's Riccati solve"
            else:
                share = (
                    f"{verdict(seconds * rate / (4 * k * n ** (k + 1)), ratio)} at {rate / 1e9:.0f} Gflop/s"
                    if ratio
                    else ""
                )
            row(label, f"{seconds:.2f}", share, verdict(peak, memory) if memory else f"{peak:.2g}", f"{error:.0e}")


def evaluation():
    energy = lh.future_energy(lh.models.heat(128).system, 4, 0.5, backend="dense")
    X = np.random.default_rng(0).standard_normal((1000, 127))
    header("heat, n = 127, degree 4", "one state", "1000 states")
    for label, function in (("value", energy), ("gradient", energy.gradient)):
        row(label, *(f"{1e3 * timed(lambda f=function, x=x: f(x), 3)[1]:.0f} ms" for x in (X[0], X)))


def start_up():
    def seconds(command, cache):
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True, "capture_output": True}
        return timed(lambda: subprocess.run([sys.executable, *command], **options))[1]

    header("from starting Python to a first result", "cold cache, seconds", "cached", "--help")
    for elements in (8, 32):
        script = f"import lowrank_hinf as lh; m = lh.models.heat({elements}); lh.future_energy(m.system, 4, 0.5)(m.x0)"
        commands = ["-c", script], ["-c", script], ["-m", "lowrank_hinf", "--help"]
        with tempfile.TemporaryDirectory() as cache:
            cold, *others = (seconds(command, cache) for command in commands)
        row(f"heat, n = {elements - 1}", verdict(cold, 6), *(f"{value:.2f}" for value in others))


if __name__ == "__main__":
    solves()
    for part in (evaluation, start_up):
        if selected(part.__name__):
            part()
