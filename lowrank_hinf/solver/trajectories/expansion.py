"""The forward and backward sweeps that expand an optimal trajectory, on a mesh in time that adapts itself.

Expand the trajectory and its costate in powers of the initial state, with μ_j = E⁻ᵀW₂ x_j + s_j. Then s₁ = 0 and

    Eᵀ s_j' = - A_cᵀ s_j - W₂ E⁻¹ r_j - q_j,  s_j(∞) = 0        E x_j' = A_c x_j + a BR⁻¹Bᵀ s_j + r_j,  x_j(0) = 0

where r_j and q_j hold only lower orders. Of the highest order only a few products may be wanted, and these need no
backward sweep: along any free response y with the costate ν = E⁻ᵀW₂ y,

    y(0)ᵀ Eᵀ s_j(0) = ∫ yᵀ q_j + νᵀ r_j dt.

The past energy runs in reversed time.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from ...numerics.linalg.tall import absolute_dots, column_dots
from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import available, require
from ...plants.systems.point_series import Series
from ..hjb.input_series import InputSeries
from .coordinates import Coordinates
from .free_response import MOST_STEPS, first_mesh, free_response
from .series import forcing
from .stepping import Stepper, squares

NOISE = 1e-13  # a term this far below the size of its parts has cancelled
_MOST_PASSES = 8  # each halves the steps that were too long for a higher order
_SLACK = 30  # a higher order may exceed the tolerance by this factor before the mesh is refined for it
_TYPICAL_STEPS = 24  # for the size of a batch, before any mesh is known
_MOST_BATCH = 64  # states; wider arrays gain no speed
BATCH_BYTES = 2**28  # for a batch of trajectories, or as much as the next two take
_STORED_VECTORS = 540  # of the coordinates, for the stored paths
_STEP_VECTORS = 160  # of the state, for the nonlinear terms in one step

Path: TypeAlias = list[Array]  # the nodal values on each step


@dataclass(frozen=True, eq=False)
class Expansion:
    """By order j, for each initial state x: xᵀEᵀμ_j, the part of u / a, and μ_j itself where it was found.

    `magnitudes` bound the first if nothing cancelled, and `defect` is the Riccati residual's integral along x₁.
    """

    defect: Array
    products: Series = field(default_factory=dict)
    inputs: Series = field(default_factory=dict)
    costates: Series = field(default_factory=dict)
    magnitudes: Series = field(default_factory=dict)


class Expander:
    """Step lengths differ by powers of two, so that factorisations are reused. States are columns.

    With `by_duality`, the highest order is integrated against free responses, and its costate is not found. The
    steps then suit the `motion`: late in a decay they are coarser if that is the only order, and in waves they resolve
    the harmonics, which no backward sweep is there to see.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        orders: list[int],
        tol: float,
        nodes: int,
        by_duality: bool,
        motion: Literal["decay", "waves"] | None = None,
    ) -> None:
        self.coordinates, self.equation, self.tol = coordinates, coordinates.quadratic.equation, tol
        self.orders, self.by_duality = orders, by_duality and bool(orders)
        self.swept = orders[:-1] if by_duality else orders
        loop = coordinates.loop
        self.forward, self.backward = Stepper(loop, nodes), Stepper(loop.T, nodes, backwards=True)
        self.mesh = first_mesh(coordinates)
        self.resolved = True
        self._power = orders[0] + 1 if motion == "decay" and self.by_duality and not self.swept else 2
        self._waves = motion == "waves" and self.by_duality
        self._paths = 2 * len(orders) if len(orders) > 1 else len(self.swept)

    def batch_size(self, waiting: int) -> int:
        """Even batches that keep the stored trajectories, and the full model's arrays for one step, within bounds."""
        n, size = self.equation.dynamics.n, self.coordinates.loop.n
        stored = size * self._paths * max(_TYPICAL_STEPS, len(self.mesh))
        bytes_each = 8 * self.forward.nodes * (stored + n * (6 + 2 * len(self.orders)))
        budget = min(max(BATCH_BYTES, 8 * (size * _STORED_VECTORS + n * _STEP_VECTORS)), available() / 3)
        most = int(np.clip(budget // bytes_each, 1, _MOST_BATCH))
        return -(-waiting // -(-waiting // most))

    def free_path(self, X: Array) -> Iterator[Array]:
        """The nodal values of the free response, step by step."""
        return (values for _, values in self._free_response(self.coordinates.of(X)))

    def expand(self, X: Array, bends: Series) -> Expansion:
        """With `bends`, the initial state is the series X t + Σ bends[j] t^j, and `products` follow its energy.

        They then leave out the part Xᵀ W₂ bends[j], and `inputs` and `costates` leave out those of W₂ bends[j].
        """
        for _ in range(_MOST_PASSES):
            expansion, excess, unfinished = self._one_pass(X, bends)
            if not (unfinished or excess.max() > _SLACK) or len(self.mesh) > MOST_STEPS / 2:
                break
            halves = [[h / 2] * 2 if e > 1 else [h] for h, e in zip(self.mesh, excess, strict=True)]
            self.mesh = [h for step in halves for h in step]
            if unfinished:  # half as long again
                self.mesh += self.mesh[-1:] * max(1, round(sum(self.mesh) / self.mesh[-1] / 2))
        self.resolved &= not (unfinished or excess.max() > _SLACK)
        return expansion

    def _one_pass(self, X: Array, bends: Series) -> tuple[Expansion, Array, bool]:
        """The result on the present mesh, each step's error over the tolerance, and whether the mesh ends too early."""
        coordinates, start = self.coordinates, self.coordinates.of(X)
        out = Expansion(np.zeros(X.shape[1]))
        out.costates[1] = coordinates.quadratic.costates(X)
        out.inputs[1] = self.equation.over_weight(self.equation.linear_v(X, out.costates[1]))
        free = self._free_response(start)
        if not self.swept:  # nothing needs x₁ twice, so it is never stored
            self._integrate(out, X, ((h, {1: z}, {}) for h, z in free))
            return out, np.zeros(len(self.mesh)), False
        states: dict[int, Path] = {1: [z for _, z in free]}
        corrections: dict[int, Path] = {}
        excess, unfinished = np.zeros(len(self.mesh)), False
        for order in self.swept:
            s, pushed, estimates = self._sweep_back(out, order, states, corrections)
            out.inputs[order] = self.equation.over_weight(coordinates.B.T @ s) + self._input_terms(out, X, order)
            out.products[order] = column_dots(coordinates.loop.mass(start), s)
            out.costates[order] = coordinates.corrections(s)
            excess = np.maximum(excess, estimates)
            if order < self.orders[-1]:
                first = coordinates.of(bends[order]) if order in bends else np.zeros_like(start)
                states[order], estimates, tail = self._sweep_forward(corrections[order], pushed, first)
                excess, unfinished = np.maximum(excess, estimates), unfinished or tail
        self._integrate(out, X, ((h, _at(states, i), _at(corrections, i)) for i, h in enumerate(self.mesh)))
        self._add_bends(out, bends)
        return out, excess, unfinished

    def _add_bends(self, out: Expansion, bends: Series) -> None:
        """The derivative of the energy in t is the product of the series of Eᵀμ with the derivative of the state's."""
        quadratic = self.coordinates.quadratic
        for j in self.swept if bends else ():
            costate = out.costates[j] + (quadratic.costates(bends[j]) if j in bends else 0.0)
            for i in (i for i in bends if i + j - 1 in out.products):
                out.products[i + j - 1] += i * column_dots(quadratic.loop.mass(bends[i]), costate)

    def _free_response(self, start: Array) -> Iterator[tuple[float, Array]]:
        """x₁, step by step, on a mesh that refines the present one."""
        steps = free_response(
            self.coordinates, self.forward, start, self.mesh, self.tol, self.orders, self._power, self._waves
        )
        self.mesh = []
        for h, values in steps:
            self.mesh.append(h)
            if self._paths and len(self.mesh) % 16 == 0:
                require(values.nbytes * (16 + len(self.mesh) * (self._paths - 1)), "storing the trajectories")
            yield h, values

    def _input_terms(self, out: Expansion, X: Array, order: int) -> Array:
        """What the nonlinear terms add to the part of u / a of this order, at time zero."""
        return InputSeries(self.equation, {1: X}, out.costates, order).series[order]

    def _integrate(self, out: Expansion, X: Array, steps: Iterable[tuple[float, Series, Series]]) -> None:
        """The integrals along x₁: the Riccati residual and, by duality, the highest order."""
        coordinates, stepper, equation = self.coordinates, self.forward, self.equation
        product, magnitude = np.zeros((2, X.shape[1]))
        inputs = np.zeros_like(out.inputs[1])
        impulses = coordinates.impulses() if self.by_duality and equation.a else None
        responses = np.zeros((coordinates.loop.n, 0))
        for h, z, s in steps:
            if not self.by_duality:
                out.defect[:] += stepper.integral(h, coordinates.defect(z[1]))
                continue
            if impulses is not None:
                responses, impulses, _ = stepper.step(h, impulses)
            found = coordinates.integrands(z, s, self.orders[-1], responses)
            out.defect[:] += stepper.integral(h, found.defect)
            product += stepper.integral(h, found.products)
            magnitude += stepper.integral(h, found.sizes)
            if impulses is not None:
                inputs += stepper.integrals_of_pairs(h, found.pairs)
        if self.by_duality:
            order = self.orders[-1]
            out.products[order], out.magnitudes[order] = equation.direction * product, magnitude
            out.inputs[order] = equation.direction * equation.over_weight(inputs) + self._input_terms(out, X, order)

    def _sweep_back(
        self, out: Expansion, order: int, states: dict[int, Path], corrections: dict[int, Path]
    ) -> tuple[Array, Path, Array]:
        """s_j(0), r_j, and the steps' errors. Stores s_j in `corrections` if a later order needs it."""
        coordinates, stepper, more = self.coordinates, self.backward, order < self.orders[-1]
        s = np.zeros_like(states[1][0][:, :: stepper.nodes], order="C")
        total, magnitude = np.zeros((2, s.shape[1]))
        kept, pushed, jumps = [], [], []
        for i, h in reversed(list(enumerate(self.mesh))):
            x, mu = coordinates.lifted(_at(states, i), _at(corrections, i))
            r, q, _ = forcing(self.equation, x, mu, order)
            magnitude += stepper.integral(h, absolute_dots(x[1], q))
            if more:
                coordinates.observe(order, h, r, q)
                pushed.append(coordinates.state_forcing(r))
            values, s, jump = stepper.step(h, s, coordinates.costate_forcing(r, q), self.equation.direction)
            total += stepper.integral(h, squares(values))
            jumps.append(h * jump)
            kept += [values] if more else []
        if more:
            corrections[order] = kept[::-1]
        out.magnitudes[order] = magnitude
        cancelled = (np.sqrt(squares(stepper.pencil.mass(s))) <= 100 * NOISE * magnitude).all()
        return s, pushed[::-1], np.zeros(len(jumps)) if cancelled else self._excess(jumps[::-1], total)

    def _sweep_forward(self, corrections: Path, pushed: Path, x: Array) -> tuple[Path, Array, bool]:
        """x_j, the steps' errors, and whether the mesh ends too early."""
        B, a, stepper = self.coordinates.B, self.equation.a, self.forward
        path, jumps, total = [], [], np.zeros(x.shape[1])
        for h, s, r in zip(self.mesh, corrections, pushed, strict=True):
            values, x, jump = stepper.step(
                h, x, r + B @ (a * self.equation.over_weight(B.T @ s)), self.equation.direction
            )
            total += stepper.integral(h, squares(values))
            path.append(values)
            jumps.append(h * jump)
        tail = self._excess([squares(x) * sum(self.mesh)], total)[0]
        return path, self._excess(jumps, total), bool(tail > 10 * _SLACK)

    def _excess(self, jumps: list[Array], total: Array) -> Array:
        floor = 1e-6 * total.max() + 1e-300  # a state whose term is mere rounding noise must not drive the mesh
        return (np.array(jumps) / np.maximum(total, floor)).max(axis=1) / self.tol


def _at(paths: dict[int, Path], step: int) -> Series:
    return {order: path[step] for order, path in paths.items()}
