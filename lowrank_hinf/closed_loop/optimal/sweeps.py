"""The optimality conditions as they are: a sweep forwards for the state, and one backwards for the costate.

The input is the linear feedback plus an offset v(t), clipped to its limits. Both sweeps solve the equations of all
steps at once, by Newton's method or its accelerated chord form, from the trajectory before. The backward steps are the
adjoint of the forward ones, so ∂H/∂u at the nodes is the exact gradient of the discrete objective in v.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...numerics.runtime.checks import Array
from ...numerics.runtime.threads import Team
from ...numerics.tensors.packed import spans
from ...solver.hjb.equation import Equation
from .linearised import Linearisation, Linearised
from .mesh import BACKWARD, FORWARD, NODES, Mesh, Transfer

_MOST_ITERATIONS = 30
_SLOW_NEWTON, _SLOW_CHORD, _CHORD_PATIENCE = 0.05, 0.6, 3  # contractions that ask for a new Jacobian, and when
_MOST_JACOBIANS = {True: 12, False: 3}  # in one sweep, by whether they are exact, and so cheap
_LONGEST_MOVE = 1.0  # of the largest state: a correction is cut to this
_HOPELESS = 1e3  # of the largest state: a correction that large is given up
_ROUNDING = 1e-9  # corrections this small that no longer fall are rounding, as on a fine mesh
_REMEMBERED = 4  # corrections, for Anderson's acceleration
_ENTRIES, _LEAST_COLUMNS = 2**18, 24  # evaluated at one time: few enough for the cache, and enough for vector units


@dataclass(frozen=True, eq=False)
class BoundaryProblem:
    """The least  `sense` ∫ (running cost) + end_cost  from `start`, within `limits`, which are two columns.

    The steps run in the direction of time of `linear`. The end cost may be `stiffness` times as curved as the energy.
    """

    equation: Equation
    linear: Linearisation
    start: Array
    end_cost: Callable[[Array], tuple[float, Array]]  # what the last state adds to the objective, and its gradient
    limits: tuple[Array, Array] | None = None
    stiffness: float = 1.0

    @property
    def sense(self) -> float:
        """The sign that makes the input's own cost positive."""
        return -1.0 if self.equation.a > 0 else 1.0

    def inputs(self, offsets: Array, X: Array, gains: Array | None = None) -> tuple[Array, Array | None]:
        """And which of them are free of their limits."""
        wanted = self.linear.feedback(X, gains) + offsets
        if self.limits is None:
            return wanted, None
        U = np.minimum(np.maximum(wanted, self.limits[0]), self.limits[1])
        return U, wanted == U

    def forces(self, X: Array, U: Array) -> Array:
        """f + g u."""
        return in_batches(self.equation.model.forces, X, U)


@dataclass(frozen=True, eq=False)
class Path:
    """Nodal values, which are only a guess until swept. `size` is the objective if nothing in it cancelled.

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

    def moved(self, mesh: Mesh, transfer: Transfer) -> "Path":
        return Path(mesh, transfer(self.offsets), transfer(self.X), transfer(self.costates), self.objective, self.size)

    def under(self, linear: Linearisation, gains: Array | None) -> "Path":
        """The same inputs, as offsets from another feedback."""
        if gains is self.gains:
            return self
        offsets = self.offsets + linear.feedback(self.X, self.gains) - linear.feedback(self.X, gains)
        return replace(self, offsets=offsets, gains=gains, linearised=None)

    def window(self, first: int, last: int) -> "Path":
        """Some of its steps, as a guess."""
        nodes = slice(NODES * first, NODES * last)
        mesh, gains = Mesh(self.mesh.lengths[first:last]), None if self.gains is None else self.gains[nodes]
        return Path(mesh, self.offsets[:, nodes], self.X[:, nodes], self.costates[:, nodes], gains=gains)


def swept_forwards(problem: BoundaryProblem, guess: Path, accuracy: float) -> Path | None:
    """With the states that its offsets lead to, and the objective. None if Newton's method finds none."""
    mesh, mass, direction = guess.mesh, problem.equation.model.mass, problem.linear.direction

    def residual(X: Array) -> Array:
        forces = problem.forces(X, problem.inputs(guess.offsets, X, guess.gains)[0])
        return (forces if direction > 0 else -forces) - mass.apply(mesh.derivative(X, problem.start))

    def linearise(X: Array) -> Linearised:
        return problem.linear.about(mesh, X, *problem.inputs(guess.offsets, X, guess.gains), guess.gains)

    if (found := _solved(residual, linearise, guess.X, guess.linearised, accuracy / problem.stiffness, False)) is None:
        return None
    U = problem.inputs(guess.offsets, found.before, guess.gains)[0]
    costs = mesh.weights * problem.equation.running_cost(found.before, U)
    at_end, _ = problem.end_cost(found.before[:, -NODES:] @ FORWARD.at_end)
    # The Lagrangian: what is left of the residual then counts only times the error of the costates.
    correction = direction * np.einsum("is,is->s", guess.costates, found.residual) @ mesh.weights
    objective, size = problem.sense * (costs.sum() + correction) + at_end, np.abs(costs).sum() + abs(at_end)
    if not np.isfinite(objective):
        return None
    return replace(guess, X=found.after, objective=objective, size=size, linearised=found.linearised)


def marched(problem: BoundaryProblem, guess: Path, accuracy: float) -> Path | None:
    """The same by windows of steps, where the guess is too far off for all at once, as after many periods."""
    X, count, first, width, start = guess.X.copy(), len(guess.mesh), 0, len(guess.mesh), problem.start
    while width:
        found = swept_forwards(replace(problem, start=start), guess.window(first, first + width), accuracy)
        if found is None:
            width //= 4 if width > 3 else 2
        elif width == count:
            return found
        else:
            X[:, NODES * first : NODES * (first + width)], start, first = found.X, found.end, first + width
            width = min(2 * width, count - first)
    return swept_forwards(problem, replace(guess, X=X, linearised=None), accuracy) if first == count else None


def swept_backwards(problem: BoundaryProblem, path: Path, accuracy: float) -> Path | None:
    """With the costates and the gradients, for a path that has been swept forwards."""
    equation, mesh, X, direction = problem.equation, path.mesh, path.X, problem.linear.direction
    (U, free) = problem.inputs(path.offsets, X, path.gains)
    mass = equation.model.mass
    last = last_costate(problem, path)

    def input_gradients(costates: Array) -> Array:
        return equation.input_gradient(X, U, costates) if equation.a else 0 * U

    def residual(costates: Array) -> Array:
        of_states, of_inputs = in_batches(equation.state_gradient, X, U, costates), input_gradients(costates)
        of_states += problem.linear.through_feedback(of_inputs if free is None else of_inputs * free, path.gains)
        return direction * of_states - mass.apply(mesh.derivative(costates, last, True), True)

    def linearise(_: Array) -> Linearised:
        return problem.linear.about(mesh, X, U, free, path.gains)

    if problem.linear.is_exact:  # the equation is linear, so a Jacobian of this very path solves it at once
        linearised = linearise(X)
        costates = path.costates + linearised.solve(residual(path.costates), backwards=True)
    elif found := _solved(residual, linearise, path.costates, path.linearised, accuracy, backwards=True):
        costates, linearised = found.after, found.linearised
    else:
        return None
    gradients = problem.sense * input_gradients(costates)
    return (
        replace(path, costates=costates, gradients=gradients, linearised=linearised)
        if np.isfinite(costates).all()
        else None
    )


def last_costate(problem: BoundaryProblem, path: Path) -> Array:
    gradient = problem.sense * problem.linear.direction * problem.end_cost(path.end)[1]
    return problem.equation.model.mass.solve(gradient, transpose=True)


def in_batches(function: Callable[..., Array], *arrays: Array) -> Array:
    """A function of columns, with a result like the first argument."""
    n, count = arrays[0].shape
    if n * count <= _ENTRIES:
        return function(*arrays)
    found = np.empty((n, count))

    def fill(span: tuple[int, int]) -> None:
        with np.errstate(all="ignore"):  # a trial may overflow, and each thread has its own setting
            found[:, slice(*span)] = function(*(np.ascontiguousarray(array[:, slice(*span)]) for array in arrays))

    Team().run(fill, list(spans(count, max(_LEAST_COLUMNS, min(count // 2 + 1, _ENTRIES // n)))))
    return found


@dataclass(frozen=True, eq=False)
class _Converged:
    """The values `before` and `after` the last correction, and the `residual` at the first."""

    before: Array
    residual: Array
    after: Array
    linearised: Linearised


def _solved(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], Linearised],
    X: Array,
    linearised: Linearised | None,
    accuracy: float,
    backwards: bool,
) -> _Converged | None:
    """Until a correction is below `accuracy` times the largest value."""
    try:
        jacobians, linearised = int(linearised is None), linearised or linearise(X)
        history: list[tuple[Array, Array]] = []
        previous, age = np.inf, 0
        for _ in range(_MOST_ITERATIONS):
            step = linearised.solve(left := residual(X), backwards)
            size, age = np.abs(step).max(), age + 1
            slow = size > previous * (_SLOW_NEWTON if linearised.is_exact else _SLOW_CHORD)
            scale = np.abs(X).max() or size
            if size <= accuracy * scale or (size > previous / 2 and size <= _ROUNDING * scale):
                return _Converged(X, left, X + step, linearised)
            if slow and (linearised.is_exact or age >= _CHORD_PATIENCE or size > scale) and np.isfinite(left).all():
                if (jacobians := jacobians + 1) > _MOST_JACOBIANS[linearised.is_exact]:
                    return None
                linearised, history, age = linearise(X), [], 0
                size = np.abs(step := linearised.solve(left, backwards)).max()
            if not size <= _HOPELESS * scale:
                return None
            if size > _LONGEST_MOVE * scale and not backwards:
                X, history = X + step * (_LONGEST_MOVE * scale / size), []
            else:
                history = [] if linearised.is_exact else history[-_REMEMBERED:]
                history.append((X + step, step))
                X = _accelerated(history)
            previous = size
    except np.linalg.LinAlgError:  # a step's matrix is singular
        pass
    return None


def _accelerated(history: list[tuple[Array, Array]]) -> Array:
    """Anderson's: the mean of the corrected values whose corrections have the smallest mean."""
    if len(history) == 1:
        return history[0][0]
    gram = np.array([[np.vdot(first, second) for _, first in history] for _, second in history])
    scales = 1 / np.sqrt(np.diagonal(gram))
    weights = scales * np.linalg.lstsq(gram * np.outer(scales, scales), scales, rcond=1e-12)[0]
    return sum(
        (weight * values for weight, (values, _) in zip(weights / weights.sum(), history, strict=True)), np.zeros(1)
    )
