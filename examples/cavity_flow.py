"""Feedback for the lid-driven cavity: Navier–Stokes in Taylor–Hood elements, assembled with scikit-fem.

Two body forces near the bottom bring the flow back to its steady state after it has been stirred. The cost is the
kinetic energy of the disturbance, plus that of the forces. Run it with the number of cells along a side.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import ddot, div, dot, grad

import lowrank_hinf as lh

REYNOLDS, FORCE_WEIGHT = 400, 1e-3


class Cavity:
    """`system` is that of the velocity's deviation from the steady flow `steady`, on the free degrees of freedom."""

    def __init__(self, cells):
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        self.basis = basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=5)
        self.free = free = basis.complement_dofs(basis.get_dofs())
        self.mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)
        viscous = skfem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v)) / REYNOLDS).assemble(basis)
        J = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(basis, basis.with_element(skfem.ElementTriP1()))
        B = np.column_stack(
            [self.load(lambda x, y, c=centre: vortex(x - c, y - 0.35, 0.15)) for centre in (0.35, 0.65)]
        )

        # The lid moves at speed 1 in its middle. Stokes flow carries that into the cavity, and the rest is zero on it.
        x, y = basis.doflocs
        self.lift = np.where((y == 1) & (np.arange(basis.N) % 2 == 0), 1 - (2 * x - 1) ** 8, 0.0)
        stokes = sp.bmat([[viscous[free][:, free], J[1:, free].T], [J[1:, free], None]], format="csc")
        pushed = np.concatenate([(viscous @ self.lift)[free], J[1:] @ self.lift])
        self.lift[free] = -sp.linalg.spsolve(stokes, pushed)[: len(free)]

        # -(u·∇)u = L ((values u) ∘ (slopes u)), with one point for each quadrature point and pair of directions.
        pairs, weights = [(i, j) for i in range(2) for j in range(2)], sp.diags_array(basis.dx.ravel())
        velocity = [self.at_points(lambda shape, i=i: shape[i]) for i in range(2)]
        L = sp.hstack([-velocity[i].T @ weights for i, _ in pairs], format="csr")[free]
        values = sp.vstack([velocity[j] for _, j in pairs], format="csr")
        slopes = sp.vstack([self.at_points(lambda shape, ij=ij: shape.grad[ij]) for ij in pairs], format="csr")
        carried, sheared = values @ self.lift, slopes @ self.lift
        A = (
            -viscous[free][:, free]
            + (L @ (sp.diags_array(carried) @ slopes + sp.diags_array(sheared) @ values))[:, free]
        )
        constant = L @ (carried * sheared) - (viscous @ self.lift)[free]
        convection = lh.FactoredTerm(L, [values[:, free], slopes[:, free]])

        flow = lh.PolynomialSystem(A, B, F={2: convection}, E=self.mass[free][:, free], J=J[:, free])
        self.steady = lh.equilibrium(flow, constant=constant)
        self.system = flow.about(self.steady, constant=constant)
        self.stirred = sp.linalg.spsolve(sp.csc_array(flow.E), self.load(lambda x, y: vortex(x - 0.45, y - 0.5, 0.22)))

    def load(self, field):
        return skfem.LinearForm(lambda v, w: dot(field(*w.x), v)).assemble(self.basis)[self.free]

    def at_points(self, part):
        """The matrix from the degrees of freedom to this part of the velocity at the quadrature points."""
        basis, points = self.basis, self.basis.dx.size
        entries = np.concatenate([np.ravel(part(shape[0])) for shape in basis.basis])
        dofs = np.repeat(basis.element_dofs.ravel(), basis.dx.shape[1])
        matrix = sp.csr_array((entries, (np.tile(np.arange(points), basis.Nbfun), dofs)), shape=(points, basis.N))
        matrix.eliminate_zeros()
        return matrix

    def draw(self, ax, title, state, lid):
        velocity, line = lid * self.lift, np.linspace(0.002, 0.998, 60)
        velocity[self.free] += state
        grid = np.array(np.meshgrid(line, line)).reshape(2, -1)
        u, v = ((scalar.probes(grid) @ part).reshape(60, 60) for part, scalar in self.basis.split(velocity))
        ax.figure.colorbar(ax.contourf(line, line, np.hypot(u, v), 16), ax=ax, label="speed")
        ax.streamplot(line, line, u, v, color="white", linewidth=0.6, arrowsize=0.6)
        ax.set(title=title, aspect="equal")


def vortex(x, y, radius):
    return np.array([-y, x]) / radius * np.exp(-(x**2 + y**2) / radius**2)


def solve(cavity):
    backend = lh.Tucker(tol=1e-4, states=cavity.stirred)
    return lh.regulator(cavity.system, 3, Q=cavity.system.E, R=FORCE_WEIGHT, backend=backend)


def compare(cavity, value, size=0.5, end=12):
    """The disturbance's decay without feedback, and under the linear and the quadratic one."""
    laws = {"no feedback": None, "linear": value.controller(1), "quadratic": value.controller(2)}
    options = {"t_eval": np.linspace(0, end, 61), "rtol": 1e-4, "cost": value}
    runs = {
        name: lh.simulate(cavity.system, size * cavity.stirred, (0, end), law, **options) for name, law in laws.items()
    }
    figure, (steady, stirred, costs) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    cavity.draw(steady, f"steady flow at Re = {REYNOLDS}", cavity.steady, lid=1)
    cavity.draw(stirred, "disturbance at t = 0", runs["linear"].states[0], lid=0)
    for name, run in runs.items():
        costs.plot(run.t, run.running_cost, label=f"{name}: {run.cost:.4e}")
    costs.set(xlabel="t", ylabel="cost so far")
    costs.legend()
    return runs, figure


if __name__ == "__main__":
    cavity = Cavity(int(sys.argv[1]) if len(sys.argv) > 1 else 16)
    value = solve(cavity)
    runs, figure = compare(cavity, value)
    print(value, *(f"{name}: cost {run.cost:.6e}" for name, run in runs.items()), sep="\n")
    figure.savefig("cavity_flow.png", dpi=90)
