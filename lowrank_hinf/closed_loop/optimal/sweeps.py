"""The optimality conditions as they are: a sweep forwards for the state, and one backwards for the costate.

The input is the linear feedback plus an offset v(t), clipped to its limits. Both sweeps solve the equations of all
steps at once, from the trajectory before. The backward steps are the adjoint of the forward ones, so ∂H/∂u at the nodes
is the exact gradient of the discrete objective in v.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.threads import Team
from ...numerics.tensors.packed import spans
from ...solver.hjb.equation import Equation
from ...solver.hjb.limits import Limits
from .linearised import Linearisation, Linearised
from .mesh import BACKWARD, FORWARD, NODES, Mesh, Transfer
from .newton import solve_steps

_BATCH_ENTRIES = 2**18  # that are evaluated at one time, and then stay in the cache
_LEAST_BATCH = 24  # columns, which are enough for vector units


@dataclass(frozen=True, eq=False)
class BoundaryProblem:
    """The least  `sense` ∫ (running cost) + end_cost  from `start`, within `limits`, which are two columns.

    The steps run in the direction of time of `linear`. The end cost may be `stiffness` times as curved as the energy.
    """

    equation: Equation
    linear: Linearisation
    start: Array
    end_cost: Callable[[Array], tuple[float, Array]]  # what the last state adds to the objective, and its gradient
    limits: Limits | None = None
    stiffness: float = 1.0

    @property
    def sense(self) -> float:
        """The sign that makes the input's own cost positive."""
        return -1.0 if self.equation.a > 0 else 1.0

    def clipped(self, U: Array) -> Array:
        """Bring inputs within the limits."""
        return U if self.limits is None else np.minimum(np.maximum(U, self.limits[0]), self.limits[1])

    def inputs(self, path: "Path", X: Array | None = None) -> Array:
        """Give the inputs of a path, at its own states or at others."""
        return self.clipped(self._wanted(path, X))

    def free_inputs(self, path: "Path", X: Array | None = None) -> Array | None:
        """Tell which of those are not cut by a limit. None stands for all."""
        if self.limits is None:
            return None
        wanted = self._wanted(path, X)
        return wanted == self.clipped(wanted)

    def forces(self, X: Array, U: Array) -> Array:
        """Give f + g u."""
        return _in_batches(self.equation.model.forces, X, U)

    def _wanted(self, path: "Path", X: Array | None) -> Array:
        return self.linear.feedback(path.X if X is None else X, path.gains) + path.offsets


@dataclass(frozen=True, eq=False)
class Path:
    """Nodal values, which are only a guess until they are swept. `size` is the objective if nothing in it cancelled.

    `gradients` are the objective's in the inputs for a unit of time, with the feedback acting on later ones.
    The offsets are from the linear feedback, or from that of `gains`, which has a matrix for each node.
    """

    mesh: Mesh
    offsets: Array
    X: Array
    costates: Array
    objective: float = np.nan
    size: float = np.nan
    gradients: Array = field(default_factory=lambda: np.zeros(0))
    linearised: Linearised | None = None
    gains: Array | None = None

    @property
    def end(self) -> Array:
        return self.X[:, -NODES:] @ FORWARD.at_end

    @property
    def first_costate(self) -> Array:
        return self.costates[:, :NODES] @ BACKWARD.at_end

    def moved(self, transfer: Transfer) -> "Path":
        """Give the same path on another mesh, as a guess."""
        offsets, X, costates = (transfer.applied(values) for values in (self.offsets, self.X, self.costates))
        return Path(transfer.mesh, offsets, X, costates, self.objective, self.size)

    def under(self, linear: Linearisation, gains: Array | None) -> "Path":
        """Give the same inputs as offsets from another feedback."""
        if gains is self.gains:
            return self
        offsets = self.offsets + linear.feedback(self.X, self.gains) - linear.feedback(self.X, gains)
        return replace(self, offsets=offsets, gains=gains, linearised=None)

    def window(self, first: int, last: int) -> "Path":
        """Give some of its steps, as a guess."""
        nodes = slice(NODES * first, NODES * last)
        mesh = Mesh(self.mesh.lengths[first:last])
        gains = None if self.gains is None else self.gains[nodes]
        return Path(mesh, self.offsets[:, nodes], self.X[:, nodes], self.costates[:, nodes], gains=gains)


def swept_forwards(problem: BoundaryProblem, guess: Path, accuracy: float) -> Path | None:
    """Give the path with the states that its offsets lead to, and with its objective. None if none are found."""
    mesh = guess.mesh
    mass = problem.equation.model.mass
    direction = problem.linear.direction

    def residual(X: Array) -> Array:
        forces = problem.forces(X, problem.inputs(guess, X))
        return (forces if direction > 0 else -forces) - mass.apply(mesh.derivative(X, problem.start))

    def linearise(X: Array) -> Linearised:
        return problem.linear.about(mesh, X, problem.inputs(guess, X), problem.free_inputs(guess, X), guess.gains)

    found = solve_steps(residual, linearise, guess.X, guess.linearised, accuracy / problem.stiffness, backwards=False)
    if found is None:
        return None
    costs = mesh.weights * problem.equation.running_cost(found.before, problem.inputs(guess, found.before))
    end_cost, _ = problem.end_cost(found.before[:, -NODES:] @ FORWARD.at_end)
    # This is the Lagrangian, in which what is left of the residual counts only times the error of the costates.
    correction = direction * np.einsum("is,is->s", guess.costates, found.residual) @ mesh.weights
    objective = problem.sense * (costs.sum() + correction) + end_cost
    if not np.isfinite(objective):
        return None
    size = np.abs(costs).sum() + abs(end_cost)
    return replace(guess, X=found.after, objective=objective, size=size, linearised=found.linearised)


def marched(problem: BoundaryProblem, guess: Path, accuracy: float) -> Path | None:
    """Sweep forwards by windows of steps, where the guess is too far off for all at once, as after many periods."""
    X = guess.X.copy()
    count = len(guess.mesh)
    first = 0
    width = count
    start = problem.start
    while width:
        found = swept_forwards(replace(problem, start=start), guess.window(first, first + width), accuracy)
        if found is None:
            width //= 4 if width > 3 else 2
        elif width == count:
            return found
        else:
            X[:, NODES * first : NODES * (first + width)] = found.X
            start = found.end
            first += width
            width = min(2 * width, count - first)
    return swept_forwards(problem, replace(guess, X=X, linearised=None), accuracy) if first == count else None


def swept_backwards(problem: BoundaryProblem, path: Path, accuracy: float) -> Path | None:
    """Give a path that has been swept forwards its costates and its gradients. None if none are found."""
    equation = problem.equation
    linear = problem.linear
    U = problem.inputs(path)
    free = problem.free_inputs(path)
    last = last_costate(problem, path)

    def input_gradients(costates: Array) -> Array:
        return equation.input_gradient(path.X, U, costates) if equation.a else 0 * U

    def residual(costates: Array) -> Array:
        of_states = _in_batches(equation.state_gradient, path.X, U, costates)
        of_inputs = input_gradients(costates)
        of_states += linear.feedback_adjoint(of_inputs if free is None else of_inputs * free, path.gains)
        rates = path.mesh.derivative(costates, last, backwards=True)
        return linear.direction * of_states - equation.model.mass.apply(rates, transpose=True)

    def linearise(_: Array) -> Linearised:
        return linear.about(path.mesh, path.X, U, free, path.gains)

    if linear.is_exact:  # the equation is linear, so a Jacobian of this very path solves it at once
        linearised = linearise(path.X)
        costates = path.costates + linearised.solve(residual(path.costates), backwards=True)
    else:
        found = solve_steps(residual, linearise, path.costates, path.linearised, accuracy, backwards=True)
        if found is None:
            return None
        linearised = found.linearised
        costates = found.after
    if not np.isfinite(costates).all():
        return None
    return replace(path, costates=costates, gradients=problem.sense * input_gradients(costates), linearised=linearised)


def last_costate(problem: BoundaryProblem, path: Path) -> Array:
    """Give the costate that the end cost prescribes at the end of the path."""
    gradient = problem.sense * problem.linear.direction * problem.end_cost(path.end)[1]
    return problem.equation.model.mass.solve(gradient, transpose=True)


def _in_batches(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function of columns, whose result has the shape of its first argument, on several threads."""
    n, count = arrays[0].shape
    if n * count <= _BATCH_ENTRIES:
        return function(*arrays)
    found = np.empty((n, count))

    def fill(span: tuple[int, int]) -> None:
        columns = slice(*span)
        with np.errstate(all="ignore"):  # a trial may overflow, and each thread has its own setting
            found[:, columns] = function(*(np.ascontiguousarray(array[:, columns]) for array in arrays))

    width = max(_LEAST_BATCH, min(count // 2 + 1, _BATCH_ENTRIES // n))
    Team().run(fill, list(spans(count, width)))
    return found
