"""Sparse cores at high degrees, and beside the other formats. Name cases on the command line to run only those."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from hard_models import LowModes, shear_flow
from harness import (
    Sines,
    dgemm_rate,
    fresh,
    header,
    isolated,
    peak_gb,
    relative_error,
    row,
    save,
    selected,
    timed,
    verdict,
    warm_up,
)

import lowrank_hinf as lh

DRAWS = 64  # for the check against exact_terms


def allen_cahn(count, fall):
    """On count × count cosines, whose coefficients fall with this power along each side."""
    k = np.arange(count)
    line = np.cos(np.pi * np.outer(k, np.linspace(0, 1, 21))) / (1.0 + k[:, None]) ** fall
    modes = np.kron(line, line)
    return lh.models.allen_cahn_2d(20).system, 1.0, lambda rng, draws: rng.standard_normal((draws, len(modes))) @ modes


def heat(elements=1024):
    model = lh.models.heat(elements)
    return model.system, 0.5, Sines(model.nodes, 30)


def shear(viscosity):
    model = shear_flow(viscosity=viscosity)
    return model.system, 1.0, LowModes(model, False)


class Case(NamedTuple):
    """`seconds` is the target at 100 Gflop/s."""

    problem: Callable
    degree: int
    tol: float
    seconds: float


CASES = {
    "Allen–Cahn, smooth": Case(lambda: allen_cahn(8, 2), 10, 1e-4, 8),
    "Allen–Cahn, rough, 1e-3": Case(lambda: allen_cahn(6, 1), 8, 1e-3, 15),
    "Allen–Cahn, rough, 1e-4": Case(lambda: allen_cahn(6, 1), 8, 1e-4, 60),
    "heat, n = 1023": Case(heat, 12, 1e-3, 300),
    "shear flow, viscosity 0.01": Case(lambda: shear(1e-2), 8, 1e-4, 120),
    "shear flow, viscosity 0.004": Case(lambda: shear(4e-3), 8, 1e-4, 120),
}
BESIDE_TUCKER = {
    "heat": heat,
    "Allen–Cahn, smooth": lambda: allen_cahn(8, 2),
    "Burgers": lambda: (lh.models.burgers(1024).system, 1.0, None),
}


def warm():
    warm_up()
    warnings.simplefilter("ignore", lh.AccuracyWarning)  # the table shows why the search stopped
    for backend in ("sparse", "tt"):
        lh.future_energy(lh.models.heat(64).system, 6, 0.5, backend=backend)


def solve(name):
    warm()
    problem, degree, tol, _ = CASES[name]
    system, eta, states = problem()
    energy, seconds = timed(lambda: lh.future_energy(system, degree, eta, backend=lh.SparseTucker(tol, states)))
    peak, X = peak_gb(), fresh(states, DRAWS)
    true, found = lh.exact_terms(system, X, degree, eta, tol=tol / 20), energy.terms(X)
    return energy.report, seconds, peak, max(relative_error(found[k], true[k]) for k in true)


def targets():
    header(
        "case", "degree", "tol", "rank", "monomials", "reported", "check", "MB", "seconds", "at 100 Gflop/s", "peak GB"
    )
    for name, (_, degree, tol, target) in CASES.items():
        if selected(name):
            rate, (report, seconds, peak, check) = dgemm_rate(), isolated(solve, name)
            errors = f"{max(report.errors.values()):.0e} ({report.stop})", f"{check:.0e}"
            costs = (
                f"{report.nbytes / 1e6:.3g}",
                f"{seconds:.3g}",
                verdict(seconds * rate / 1e11, target),
                f"{peak:.2g}",
            )
            row(name, degree, f"{tol:.0e}", report.rank, f"{report.monomials[degree]:,}", *errors, *costs)


def rule():
    """From which degree "auto" is to take sparse cores."""
    degrees = 4, 6, 8
    header("seconds of sparse cores, over Tucker's", *(f"degree {degree}" for degree in degrees))
    for name, problem in BESIDE_TUCKER.items():
        system, eta, states = problem()
        backends = lh.SparseTucker(1e-4, states), lh.Tucker(1e-4, states)
        times = [[lh.future_energy(system, k, eta, backend=each).report.seconds for each in backends] for k in degrees]
        row(name, *(f"{sparse:.2g} / {packed:.2g}" for sparse, packed in times))


def formats(degree=8):
    """On a model that is small enough for the dense backend."""
    system, eta, states = heat(32)
    X = fresh(states, 4 * DRAWS)
    dense = lh.future_energy(system, degree, eta, backend="dense")
    true = dense.terms(X)[degree]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for backend in (lh.Tucker, lh.TensorTrain, lh.SparseTucker):
        energies = [
            lh.future_energy(system, degree, eta, backend=backend(tol, states)) for tol in (0.1, 1e-2, 1e-3, 1e-4)
        ]
        errors = [relative_error(energy.terms(X)[degree], true) for energy in energies]
        axes[0].loglog([energy.report.nbytes / 1e6 for energy in energies], errors, "o-", label=backend.name)
        axes[1].loglog([energy.report.seconds for energy in energies], errors, "o-")
    axes[0].axvline(dense.report.nbytes / 1e6, color="black", linestyle="--", label="dense (exact)")
    axes[1].axvline(dense.report.seconds, color="black", linestyle="--")
    axes[0].set(xlabel="MB", ylabel=f"error of the term of degree {degree}")
    axes[1].set(xlabel="seconds")
    axes[0].legend()
    save(figure, "formats.png")


if __name__ == "__main__":
    targets()
    warm()
    if selected("rule"):
        rule()
    if selected("formats"):
        formats()
