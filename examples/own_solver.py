"""A solver of one's own: the fast cosine transform, for reaction and diffusion in an insulated cube.

The transform diagonalises diffusion with a constant coefficient. Here the coefficient varies by a factor of two, so the
solver is inexact. That costs a few more calls, and the energy is as accurate as with sparse factors.
"""

from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
import scipy.fft
import scipy.sparse as sp

import lowrank_hinf as lh

CELLS = 12, 18, 27, 40  # along a side
MEAN_DIFFUSIVITY = 0.25


def layered_cube(cells):
    """The built-in cube, with a diffusivity that rises from bottom to top."""
    model = lh.models.reaction_diffusion_3d(cells)
    uniform, line = model.system, sp.eye_array(cells)
    across = cells * (sp.eye_array(cells - 1, cells, k=1) - sp.eye_array(cells - 1, cells))
    A = sp.eye_array(uniform.n)
    for axis in range(3):
        slopes = reduce(sp.kron, [across if j == axis else line for j in range(3)])
        heights = abs(slopes) @ model.nodes[:, 2] / (2 * cells)
        A = A - slopes.T @ sp.diags_array(MEAN_DIFFUSIVITY * (1 + heights) / 1.5) @ slopes
    return lh.PolynomialSystem(A, uniform.B, uniform.C, uniform.F), model.x0


def cosine_solver(cells):
    """For the mean diffusivity. That matrix is symmetric, so `transpose` changes nothing."""
    line = (2 * cells * np.sin(np.pi * np.arange(cells) / (2 * cells))) ** 2
    poles = 1 - MEAN_DIFFUSIVITY * (line[:, None, None] + line[:, None] + line)

    def solver(shift):
        def solve(R, transpose):
            waves = scipy.fft.dctn(R.T.reshape(-1, cells, cells, cells), axes=(1, 2, 3), workers=-1)
            return scipy.fft.idctn(waves / (poles - shift), axes=(1, 2, 3), workers=-1).reshape(R.T.shape).T

        return solve

    return solver


def study(sizes):
    """By solver, the seconds and the value of the energy on each mesh."""
    found = {"sparse factors": [], "cosine transform": []}
    for cells in sizes:
        system, x0 = layered_cube(cells)
        for name, solver in zip(found, ("direct", cosine_solver(cells)), strict=True):
            energy = lh.future_energy(system.with_solver(solver), 4, 1.0, backend=lh.Tucker(states=x0))
            found[name].append((energy.report.seconds, energy(x0)))
    return {name: np.transpose(rows) for name, rows in found.items()}


if __name__ == "__main__":
    study(CELLS[:1])  # compiles the kernels
    found, n = study(CELLS), np.array(CELLS) ** 3
    figure, (times, differences) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for name, (seconds, _) in found.items():
        times.loglog(n, seconds, "o-", label=name)
    times.set(xlabel="states", ylabel="seconds, at degree 4")
    times.legend()
    differences.loglog(n, abs(found["cosine transform"][1] / found["sparse factors"][1] - 1), "o-", color="black")
    differences.axhline(1e-4, color="grey", linestyle="--", label="tol")
    differences.set(xlabel="states", ylabel="relative difference of the energies")
    differences.legend()
    for ax in (times, differences):
        ax.set_xticks(n, [f"{size:,}" for size in n])
        ax.set_xticks([], minor=True)
    figure.savefig("own_solver.png", dpi=90)
