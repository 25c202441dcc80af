"""The terms of an energy at given states, from optimal trajectories and with no coefficient tensor.

Expand the trajectory and its costate in powers of the initial state, with μ_j = E⁻ᵀW₂ x_j + s_j. Then s₁ = 0 and

    Eᵀ s_j' = - A_cᵀ s_j - W₂ E⁻¹ r_j - q_j,  s_j(∞) = 0        E x_j' = A_c x_j + a BBᵀ s_j + r_j,  x_j(0) = 0

where r_j and q_j hold only lower orders. The term of degree j + 1 has the gradient Eᵀ s_j(0). The past energy runs in
reversed time. This module shares no code with the tensor solvers, so it can judge them.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..runtime.checks import Array
from ..runtime.memory import available, require
from ..runtime.progress import progress
from .equation import nonzero_degrees
from .quadratic import Quadratic
from .series import forcing
from .stepping import Stepper, squares

_MOST_PANELS = 20_000
_BATCH_BYTES = 2**31
_NOISE = 1e-13
_SLACK = 30  # a later sweep may exceed the tolerance by this factor before the mesh is refined for it


@dataclass(frozen=True, eq=False)
class Reference:
    """By degree, each term's values (states,) and the part of gᵀE⁻ᵀ∇V of one degree less (states, inputs).

    `defect` is the error of the quadratic term that the Riccati residual causes. `magnitudes` are the sizes that the
    terms would have if nothing cancelled, by which a term that is truly zero can be told from a wrong one.
    """

    values: dict[int, Array]
    inputs: dict[int, Array]
    magnitudes: dict[int, Array]
    defect: Array
    resolved: bool
    gradients: dict[int, Array]  # kept only on request

    def relative_error(self, k: int, values: Array) -> float:
        """The root-mean-square error of `values` for the term of degree k, over that of the term."""
        return relative_norm(values - self.values[k], self.magnitudes[k] if self.vanishes(k) else self.values[k])

    def vanishes(self, k: int) -> bool:
        return relative_norm(self.values[k], self.magnitudes[k]) <= _NOISE


def relative_norm(difference: Array, reference: Array) -> float:
    scale = max(np.abs(reference).max(initial=0), np.abs(difference).max(initial=0))
    if not np.isfinite(scale):
        return np.inf
    return float(np.linalg.norm(difference / scale) / max(np.linalg.norm(reference / scale), 1e-99)) if scale else 0.0


def reference_terms(quadratic: Quadratic, X: Array, degree: int, tol: float, gradients: bool = False) -> Reference:
    """The terms at the rows of X, with a time discretisation that errs by about `tol`."""
    equation = quadratic.equation
    n, m = equation.dynamics.B.shape
    degrees = nonzero_degrees(equation.dynamics, degree, equation.a, equation.b)
    values = {k: np.zeros(len(X)) for k in range(2, degree + 1)}
    inputs = {k: np.zeros((len(X), m)) for k in values}
    magnitudes = {k: np.zeros(len(X)) for k in values}
    kept = {k: np.zeros(X.shape) for k in values} if gradients else {}
    defect, sizes = np.zeros(len(X)), np.abs(X).max(axis=1, initial=0)
    waiting = np.flatnonzero(sizes)
    solver = _Expander(quadratic, [k - 1 for k in degrees[1:]], tol)
    with progress("trajectories", len(waiting)) as advance:
        while len(waiting):
            batch, waiting = np.split(waiting, [solver.batch_size(len(waiting))])
            start = np.ascontiguousarray((X[batch] / sizes[batch, None]).T)
            costates, input_parts, residual = solver.expand(start)
            defect[batch] = residual * sizes[batch] ** 2
            for j, costate in costates.items():
                gradient = (equation.dynamics.mass.apply(costate, transpose=True) * sizes[batch] ** j).T
                values[j + 1][batch] = np.einsum("si,si->s", gradient, X[batch]) / (j + 1)
                inputs[j + 1][batch] = (input_parts[j] * sizes[batch] ** j).T
                magnitudes[j + 1][batch] = solver.magnitudes.get(j, 0.0) * sizes[batch] ** (j + 1)
                if gradients:
                    kept[j + 1][batch] = gradient
            advance(len(batch))
    values[2] = squares(quadratic.Z.T @ X.T) / 2
    return Reference(values, inputs, magnitudes, defect, solver.resolved, kept)


class _Expander:
    """Sweeps over one mesh in time, whose panel lengths are powers of two so that factorisations are reused."""

    def __init__(self, quadratic: Quadratic, orders: list[int], tol: float) -> None:
        self.quadratic, self.equation, self.orders, self.tol = quadratic, quadratic.equation, orders, tol
        self.nodes = 4 if tol >= 1e-7 else 6 if tol >= 1e-10 else 8
        loop = quadratic.loop
        self.forward, self.backward = Stepper(loop, self.nodes), Stepper(loop.T, self.nodes)
        self.rate = loop.slowest_rate()
        self.mesh = [2.0 ** np.floor(np.log2(0.5 / self.rate))]
        self.resolved = True
        self.magnitudes: dict[int, Array] = {}
        self.arrays = max(1, 2 * len(orders) - 1) + (len(orders) > 1)

    def batch_size(self, waiting: int) -> int:
        """Even batches that keep the stored trajectories within bounds."""
        bytes_each = 8 * self.quadratic.loop.n * self.nodes * (self.arrays * max(24, len(self.mesh)) + 12)
        most = int(np.clip(min(_BATCH_BYTES, available() / 3) // bytes_each, 1, 64))
        return -(-waiting // -(-waiting // most))

    def expand(self, start: Array) -> tuple[dict[int, Array], dict[int, Array], Array]:
        """μ_j(0) and the parts of gᵀμ(0) by order, and the integral of the Riccati residual along x₁."""
        for _ in range(8):
            states = {1: self._free_response(start)}
            costates: dict[int, list[Array]] = {}
            at_start = {1: self.quadratic.costates(start)}
            inputs = {1: self.equation.dynamics.B.T @ at_start[1]}
            excess, unfinished = np.zeros(len(self.mesh)), False
            for order in self.orders:
                v = forcing(self.equation, {1: start}, at_start, order, False)[2] if self.equation.dynamics.G else 0
                at_start[order], pushes, gauge = self._sweep_back(order, states, costates)
                inputs[order] = self.equation.dynamics.B.T @ at_start[order] + v
                excess = np.maximum(excess, gauge)
                if order < self.orders[-1]:
                    gauge, tail = self._sweep_forward(order, states, costates[order], pushes)
                    excess, unfinished = np.maximum(excess, gauge), unfinished or tail
            if not (unfinished or excess.max() > _SLACK) or len(self.mesh) > _MOST_PANELS / 2:
                break
            halves = [[h / 2] * 2 if e > 1 else [h] for h, e in zip(self.mesh, excess, strict=True)]
            self.mesh = [h for panel in halves for h in panel]
            self.mesh += self.mesh[-1:] * (unfinished * max(1, round(sum(self.mesh) / self.mesh[-1] / 2)))
        self.resolved &= not (unfinished or excess.max() > _SLACK)
        return at_start, inputs, self._riccati_defect(states[1])

    def _free_response(self, start: Array) -> list[Array]:
        """x₁ on every panel. Splits the panels that are too long for it, and adds more until it has died out."""
        loop, stepper = self.quadratic.loop, self.forward
        # Bessel's inequality bounds ∫|x₁|² from below before any step is taken.
        bound = 2 * self.rate * squares(loop.solver(1.03 * self.rate)(loop.mass(start)))
        pending, mesh, panels = self.mesh[::-1], [], []
        x, total, elapsed = start, np.zeros_like(bound), 0.0
        while pending:
            h = pending.pop()
            values, end, jumps = stepper.step(h, x)
            gauge = (h * jumps / np.maximum(bound, total)).max() / self.tol
            if gauge > 1 and h * loop.rate_floor > 1e-20:
                pending += [h / 2, h / 4, h / 4] if gauge > 4**self.nodes or (gauge > 30 and not mesh) else [h / 2] * 2
                continue
            x, elapsed, total = end, elapsed + h, total + stepper.integral_of_squares(h, values)
            mesh.append(h)
            panels.append(values)
            if not pending and (squares(x) * elapsed > 1e-2 * self.tol * total).any():
                pending.append(2 * h if gauge * 2**self.nodes < 1 else h)
            if len(mesh) > _MOST_PANELS or not np.isfinite(total).all():
                raise SolveError(
                    f"the closed-loop trajectories have not died out after {len(mesh)} steps, so the terms cannot be "
                    "checked along them; the damping is too light, and only the dense backend applies"
                )
            if len(mesh) % 64 == 0:
                require(values.nbytes * (64 + len(mesh) * (self.arrays - 1)), "storing the trajectories")
        self.mesh = mesh
        return panels

    def _sweep_back(
        self, order: int, states: dict[int, list[Array]], costates: dict[int, list[Array]]
    ) -> tuple[Array, list[Array], Array]:
        """s_j(0), the r_j of each panel, and the error gauges. Stores s_j in `costates` if a later order needs it."""
        quadratic, sign, more = self.quadratic, self.equation.direction, order < self.orders[-1]
        s, total, magnitude = np.zeros_like(states[1][0][0]), 0.0, np.zeros(states[1][0].shape[2])
        kept, pushes, jumps = [], [], []
        for panel, h in reversed(list(enumerate(self.mesh))):
            x = {j: _side_by_side(values[panel]) for j, values in states.items()}
            mu = {j: quadratic.costates(x[j]) for j in x}
            for j, values in costates.items():
                mu[j] += _side_by_side(values[panel])
            r, q, _ = forcing(self.equation, x, mu, order, True)
            drift = np.sqrt(squares(q) * squares(x[1]))
            magnitude += h * self.backward.weights @ drift.reshape(self.nodes, -1)
            q += quadratic.Z @ (quadratic.dual.T @ r)
            values, s, jump = self.backward.step(h, s, sign * _by_node(q, self.nodes)[::-1])
            total = total + self.backward.integral_of_squares(h, values)
            jumps.append(h * jump)
            if more:
                kept.append(values[::-1])
                pushes.append(r)
        if more:
            costates[order] = kept[::-1]
        self.magnitudes[order] = magnitude
        noise = (np.sqrt(squares(self.backward.pencil.mass(s))) <= 100 * _NOISE * magnitude).all()
        return s, pushes[::-1], self._gauges(jumps[::-1], total) * (not noise)

    def _sweep_forward(
        self, order: int, states: dict[int, list[Array]], costate: list[Array], pushes: list[Array]
    ) -> tuple[Array, bool]:
        """Stores x_j in `states`. Returns the error gauges, and whether the mesh ends too early."""
        B, a, sign = self.equation.dynamics.B, self.equation.a, self.equation.direction
        x, total = np.zeros_like(costate[0][0]), 0.0
        states[order], jumps = [], []
        for h, s, r in zip(self.mesh, costate, pushes, strict=True):
            values, x, jump = self.forward.step(
                h, x, sign * _by_node(r + a * (B @ (B.T @ _side_by_side(s))), self.nodes)
            )
            total = total + self.forward.integral_of_squares(h, values)
            states[order].append(values)
            jumps.append(h * jump)
        tail = self._gauges([squares(x) * sum(self.mesh)], total)[0]
        return self._gauges(jumps, total), bool(tail > 10 * _SLACK)

    def _gauges(self, jumps: list[Array], total: Array | float) -> Array:
        floor = 1e-6 * np.max(total) + 1e-300  # a state whose term is mere rounding noise must not drive the mesh
        return (np.array(jumps) / np.maximum(total, floor)).max(axis=1) / self.tol

    def _riccati_defect(self, panels: list[Array]) -> Array:
        dynamics, quadratic, equation = self.equation.dynamics, self.quadratic, self.equation
        pulled, reach = dynamics.A.T @ quadratic.dual, dynamics.B.T @ quadratic.dual
        total = 0.0
        for h, values in zip(self.mesh, panels, strict=True):
            x = _side_by_side(values)
            z = quadratic.Z.T @ x
            residual = (z * (pulled.T @ x)).sum(axis=0)
            residual += equation.a / 2 * squares(reach @ z) + equation.b / 2 * squares(dynamics.C @ x)
            total = total + h * self.forward.weights @ residual.reshape(self.nodes, -1)
        return np.abs(total)


def _side_by_side(values: Array) -> Array:
    return values.transpose(1, 0, 2).reshape(values.shape[1], -1)


def _by_node(columns: Array, nodes: int) -> Array:
    return columns.reshape(len(columns), nodes, -1).transpose(1, 0, 2)
