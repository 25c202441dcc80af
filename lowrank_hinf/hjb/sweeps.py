"""The forward and backward sweeps that expand an optimal trajectory, on a mesh in time that adapts itself.

Expand the trajectory and its costate in powers of the initial state, with μ_j = E⁻ᵀW₂ x_j + s_j. Then s₁ = 0 and

    Eᵀ s_j' = - A_cᵀ s_j - W₂ E⁻¹ r_j - q_j,  s_j(∞) = 0        E x_j' = A_c x_j + a BBᵀ s_j + r_j,  x_j(0) = 0

where r_j and q_j hold only lower orders. The past energy runs in reversed time.
"""

from typing import TypeAlias

import numpy as np

from ..errors import SolveError
from ..runtime.checks import Array
from ..runtime.memory import available, require
from .quadratic import Quadratic
from .series import forcing
from .stepping import Stepper, squares

NOISE = 1e-13  # a term this far below the size of its parts has cancelled
_MOST_PANELS = 20_000
_BATCH_BYTES = 6 * 2**30
_SLACK = 30  # a later sweep may exceed the tolerance by this factor before the mesh is refined for it

Path: TypeAlias = list[Array]  # the nodal values on each panel


class Expander:
    """Panel lengths are powers of two, so that factorisations are reused. States are columns."""

    def __init__(self, quadratic: Quadratic, orders: list[int], tol: float) -> None:
        self.quadratic, self.equation, self.orders, self.tol = quadratic, quadratic.equation, orders, tol
        self.nodes = 4 if tol >= 1e-7 else 6 if tol >= 1e-10 else 8
        loop = quadratic.loop
        self.forward, self.backward = Stepper(loop, self.nodes), Stepper(loop.T, self.nodes, backwards=True)
        self.rate = loop.slowest_rate()
        self.mesh = [2.0 ** np.floor(np.log2(0.5 / self.rate))]
        self.resolved = True
        self.magnitudes: dict[int, Array] = {}
        self.paths = max(1, 2 * len(orders) - 1) + (len(orders) > 1)

    def batch_size(self, waiting: int) -> int:
        """Even batches that keep the stored trajectories within bounds."""
        n = self.quadratic.loop.n
        bytes_each = 8 * n * self.nodes * (self.paths * max(24, len(self.mesh)) + 8)
        budget = min(_BATCH_BYTES, max(2**29, 9000 * n), available() / 3)
        most = int(np.clip(budget // bytes_each, 1, 64))
        return -(-waiting // -(-waiting // most))

    def expand(self, start: Array) -> tuple[dict[int, Array], dict[int, Array], Array]:
        """μ_j(0) and the parts of gᵀμ(0) by order, and the integral of the Riccati residual along x₁."""
        B = self.equation.dynamics.B
        for _ in range(8):
            states: dict[int, Path] = {}
            costates: dict[int, Path] = {}
            states[1] = self._free_response(start)
            defect = self._riccati_defect(states[1])
            at_start = {1: self.quadratic.costates(start)}
            inputs = {1: B.T @ at_start[1]}
            excess, unfinished = np.zeros(len(self.mesh)), False
            for order in self.orders:
                v = forcing(self.equation, {1: start}, at_start, order)[2] if self.equation.dynamics.G else 0
                at_start[order], pushes, gauges = self._sweep_back(order, states, costates)
                inputs[order] = B.T @ at_start[order] + v
                excess = np.maximum(excess, gauges)
                if order < self.orders[-1]:
                    states[order], gauges, tail = self._sweep_forward(costates[order], pushes, np.zeros_like(start))
                    excess, unfinished = np.maximum(excess, gauges), unfinished or tail
            if not (unfinished or excess.max() > _SLACK) or len(self.mesh) > _MOST_PANELS / 2:
                break
            halves = [[h / 2] * 2 if e > 1 else [h] for h, e in zip(self.mesh, excess, strict=True)]
            self.mesh = [h for panel in halves for h in panel]
            self.mesh += self.mesh[-1:] * (unfinished * max(1, round(sum(self.mesh) / self.mesh[-1] / 2)))
        self.resolved &= not (unfinished or excess.max() > _SLACK)
        return at_start, inputs, defect

    def _free_response(self, start: Array) -> Path:
        """x₁. Splits the panels that are too long for it, and adds more until it has died out."""
        loop, stepper = self.quadratic.loop, self.forward
        # Bessel's inequality bounds ∫|x₁|² from below before any step is taken.
        bound = 2 * self.rate * squares(loop.solver(1.03 * self.rate)(loop.mass(start)))
        pending, self.mesh = self.mesh[::-1], []
        path: Path = []
        x, total, elapsed = start, np.zeros_like(bound), 0.0
        while pending:
            h = pending.pop()
            values, end, jumps = stepper.step(h, x)
            gauge = (h * jumps / np.maximum(bound, total)).max() / self.tol
            if gauge > 1 and h * loop.rate_floor > 1e-20:
                far_off = gauge > 4**self.nodes or (gauge > 30 and not path)
                pending += [h / 2, h / 4, h / 4] if far_off else [h / 2] * 2
                continue
            x, elapsed, total = end, elapsed + h, total + stepper.integral(h, squares(values))
            self.mesh.append(h)
            path.append(values)
            if not pending and (squares(x) * elapsed > 1e-2 * self.tol * total).any():
                pending.append(2 * h if gauge * 2**self.nodes < 1 else h)
            if len(path) > _MOST_PANELS or not np.isfinite(total).all():
                raise SolveError(
                    f"the closed-loop trajectories have not died out after {len(path)} steps, so the terms cannot be "
                    "checked along them; the damping is too light, and only the dense backend applies"
                )
            if len(path) % 16 == 0:
                require(values.nbytes * (16 + len(path) * (self.paths - 1)), "storing the trajectories")
        return path

    def _sweep_back(self, order: int, states: dict[int, Path], costates: dict[int, Path]) -> tuple[Array, Path, Array]:
        """s_j(0), r_j, and the error gauges. Stores s_j in `costates` if a later order needs it."""
        quadratic, stepper, more = self.quadratic, self.backward, order < self.orders[-1]
        s = np.zeros_like(states[1][0][:, :: self.nodes], order="C")
        total, magnitude = np.zeros((2, s.shape[1]))
        kept, pushes, jumps = [], [], []
        for panel, h in reversed(list(enumerate(self.mesh))):
            x = {j: path[panel] for j, path in states.items()}
            mu = {j: quadratic.costates(x[j]) for j in x}
            for j, path in costates.items():
                mu[j] += path[panel]
            r, q, _ = forcing(self.equation, x, mu, order)
            magnitude += stepper.integral(h, np.sqrt(squares(q) * squares(x[1])))
            q += quadratic.Z @ (quadratic.dual.T @ r)
            values, s, jump = stepper.step(h, s, q, self.equation.direction)
            total += stepper.integral(h, squares(values))
            jumps.append(h * jump)
            if more:
                kept.append(values)
                pushes.append(r)
        if more:
            costates[order] = kept[::-1]
        self.magnitudes[order] = magnitude
        cancelled = (np.sqrt(squares(stepper.pencil.mass(s))) <= 100 * NOISE * magnitude).all()
        return s, pushes[::-1], self._gauges(jumps[::-1], total) * (not cancelled)

    def _sweep_forward(self, costate: Path, pushes: Path, x: Array) -> tuple[Path, Array, bool]:
        """x_j, the error gauges, and whether the mesh ends too early."""
        B, a, stepper = self.equation.dynamics.B, self.equation.a, self.forward
        path, jumps, total = [], [], np.zeros(x.shape[1])
        for h, s, r in zip(self.mesh, costate, pushes, strict=True):
            values, x, jump = stepper.step(h, x, r + B @ (a * (B.T @ s)), self.equation.direction)
            total += stepper.integral(h, squares(values))
            path.append(values)
            jumps.append(h * jump)
        tail = self._gauges([squares(x) * sum(self.mesh)], total)[0]
        return path, self._gauges(jumps, total), bool(tail > 10 * _SLACK)

    def _gauges(self, jumps: list[Array], total: Array) -> Array:
        floor = 1e-6 * total.max() + 1e-300  # a state whose term is mere rounding noise must not drive the mesh
        return (np.array(jumps) / np.maximum(total, floor)).max(axis=1) / self.tol

    def _riccati_defect(self, path: Path) -> Array:
        dynamics, quadratic, equation = self.equation.dynamics, self.quadratic, self.equation
        pulled, reach = dynamics.A.T @ quadratic.dual, dynamics.B.T @ quadratic.dual
        parts = []
        for h, x in zip(self.mesh, path, strict=True):
            z = quadratic.Z.T @ x
            residual = (z * (pulled.T @ x)).sum(axis=0)
            residual += equation.a / 2 * squares(reach @ z) + equation.b / 2 * squares(dynamics.C @ x)
            parts.append(self.forward.integral(h, residual))
        return np.abs(np.sum(parts, axis=0))
