"""One small space that holds both the states and the costates of a large problem, and that problem projected on it.

The basis V is orthonormal in the inner product of E, and also tests the equations. A value is stationary in the state
and in the costate, so it errs by the product of what the space lacks of each.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ...errors import SolveError
from ...numerics.linalg.lowrank import signed_factor
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.schur_form import SchurForm
from ...numerics.linalg.tall import add_times, applied, column_dots, inner, times
from ...numerics.runtime.checks import EPS, Array, dense
from ...numerics.runtime.memory import require
from ..hjb.equation import Equation
from ..hjb.quadratic import Factor, Quadratic
from ..hjb.solve_quadratic import solve_projected

_FIRST_ROOM = 96  # directions; memory is taken only as they are filled in
_RESOLVED = 1e-13  # of the largest eigenvalue of a Gram matrix: the others are rounding
_HELD = 1e-7  # of a column that the space is to hold: a smaller part may stay outside
_FEW_OUTPUTS = 200  # up to here C V is kept, and beyond only the weight of the coordinates
_NEGLIGIBLE = 0.01  # of the accuracy of the gain: what a direction of W₂ must add to it, or to W₂, to be kept


class Unfit(SolveError):
    """One small space does not serve this problem. Iterations on the full model take over."""


@dataclass(frozen=True, eq=False)
class Projected:
    """The linear problem in the coordinates z of a space, once it is solved: the costate of z is `W2` z.

    `cross` is that of the cost, and u = `feedback` z is the optimal input.
    """

    A: Array
    B: Array
    Q: Array
    cross: Array
    W2: Array
    feedback: Array
    error: float

    @cached_property
    def closed(self) -> Array:
        return self.A + self.B @ self.feedback

    @cached_property
    def form(self) -> SchurForm:
        return SchurForm.of(self.closed)

    @property
    def slowest_rate(self) -> float:
        return float(np.abs(self.form.poles).min())


class Space:
    """It only grows, so that a basis which was taken from it earlier is the start of each later one.

    `pencil` is the open loop, and `most` the size at which the space is given up.
    """

    def __init__(self, equation: Equation, pencil: Pencil, most: int) -> None:
        dynamics = equation.dynamics
        self.equation = equation
        self.pencil = pencil
        self.most = most
        self.B = dense(dynamics.B)
        self.size = 0
        self._rows = np.empty((0, dynamics.n))  # V by rows, so that new directions follow the old ones in memory
        self._A = np.zeros((0, 0))
        self._Q = np.zeros((0, 0))
        self._B = np.zeros((0, self.B.shape[1]))
        self._cross = np.zeros((0, self.B.shape[1]))
        self.has_few_outputs = equation.cost.Q is None and dynamics.C.shape[0] <= _FEW_OUTPUTS
        self._C = np.zeros((dynamics.C.shape[0], 0))
        self._solved: Projected | None = None

    @property
    def V(self) -> Array:
        return self._rows[: self.size].T

    def pose(self, equation: Equation) -> None:
        """Projects another equation on the same model, whose cost may differ."""
        self.equation = equation
        self._solved = None
        cross = equation.cross
        self._cross = np.zeros_like(self._B) if cross is None else inner(self.V, cross)
        if self.has_few_outputs:
            self._Q = equation.b * self._C.T @ self._C
        else:
            self._Q = inner(self.V, equation.state_weight(self.V))

    def mass(self, X: Array) -> Array:
        """E X, without the projection on a constraint, which no product with V needs."""
        E = self.equation.dynamics.mass.E
        return X if E is None else applied(E, X)

    def coordinates(self, X: Array) -> Array:
        return inner(self.V, self.mass(X))

    def add(self, Y: Array, floor: float) -> Array:
        """Takes in the directions in which Y reaches further than the `floor` out of the space. It overwrites Y.

        Returns the squared norm of the part of each column that lay outside.
        """
        add_times(Y, self.V, -self.coordinates(Y))
        gram = inner(Y, self.mass(Y))
        if not np.isfinite(gram).all():
            raise Unfit("a direction is not finite")
        squares, directions = np.linalg.eigh((gram + gram.T) / 2)
        if squares[0] < -np.sqrt(EPS) * abs(squares[-1]):
            raise Unfit("E is no inner product")
        kept = squares > max(floor**2, _RESOLVED * squares[-1])
        if kept.any():
            self._extend(times(Y, directions[:, kept] / np.sqrt(squares[kept])))
        return np.diagonal(gram)

    def hold(self, Y: Array) -> None:
        """Takes in each column of Y, whatever its size."""
        if Y.size:
            sizes = np.sqrt(np.abs(column_dots(Y, self.mass(Y))))
            self.add(Y / np.where(sizes > 0, sizes, 1.0), _HELD)

    def solved(self) -> Projected:
        """By the dense solver, which starts from the solution in the space as it was before."""
        if self._solved is None or len(self._solved.A) < self.size:
            guess = None if self._solved is None else padded(signed_factor(self._solved.W2)[0], self.size)
            try:
                W2, error = solve_projected(self.equation, self._A, self._B, self._Q, self._cross, guess)
            except SolveError as failure:
                raise Unfit(f"the projected Riccati equation has no solution: {failure}") from None
            feedback = self.equation.a * self.equation.over_weight((W2 @ self._B + self._cross).T)
            self._solved = Projected(self._A, self._B, self._Q, self._cross, W2, feedback, error)
        return self._solved

    def state_residuals(self, z: Array) -> Array:
        """What the projected closed loop leaves of the state equation, at the columns of z."""
        small = self.solved()
        residuals = applied(self.equation.dynamics.A, times(self.V, z))
        residuals -= self.mass(times(self.V, small.closed @ z))
        return add_times(residuals, self.B, small.feedback @ z)

    def costate_residuals(self, z: Array, s: Array) -> Array:
        """The same for the costate's equation, where the costates are those of the quadratic term plus s."""
        small = self.solved()
        equation = self.equation
        dynamics = equation.dynamics
        mu = small.W2 @ z + s
        u = equation.a * equation.over_weight(small.B.T @ mu + small.cross.T @ z)
        residuals = applied(dynamics.transposes[0], times(self.V, mu))
        residuals -= self.mass(times(self.V, small.A.T @ mu + small.Q @ z + small.cross @ u))
        if self.has_few_outputs:
            residuals += applied(dynamics.transposes[2], equation.b * self._C @ z)
        else:
            residuals += equation.state_weight(times(self.V, z))
        return residuals if equation.cross is None else add_times(residuals, equation.cross, u)

    def quadratic(self, accuracy: float) -> Quadratic:
        """The solution on the full model, without the directions that change W₂ or its gain by far less than this."""
        small = self.solved()
        values, vectors = np.linalg.eigh(small.W2)
        in_gain = np.abs(values[:, None] * (vectors.T @ small.B))
        kept = np.abs(values) > _NEGLIGIBLE**2 * accuracy * np.abs(values).max()
        kept |= (in_gain > _NEGLIGIBLE * accuracy * np.linalg.norm(in_gain, axis=0)).any(axis=1)
        order = np.flatnonzero(kept)[::-1]
        dual = times(self.V, vectors[:, order] * np.sqrt(np.abs(values[order])))
        signs = None if (values[order] > 0).all() else np.sign(values[order])
        W2 = Factor(self.mass(dual), dual, signs)
        return Quadratic(self.equation, W2, small.error, 0.0, open_loop=self.pencil, slowest_rate=small.slowest_rate)

    def _extend(self, Y: Array) -> None:
        """By columns that are orthonormal, and orthogonal to V, as far as one pass of Gram and Schmidt makes them."""
        Y = self.pencil.projected(Y)
        add_times(Y, self.V, -self.coordinates(Y))
        try:
            root = np.linalg.cholesky(inner(Y, self.mass(Y)))
        except np.linalg.LinAlgError:
            raise Unfit("the new directions are rounding") from None
        Y = times(Y, scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T)
        old = self.size
        self._store(Y)
        dynamics = self.equation.dynamics
        columns = inner(self.V, applied(dynamics.A, Y))
        rows = columns if self.pencil.shifts.family.is_symmetric else inner(self.V, applied(dynamics.transposes[0], Y))
        self._A = _bordered(self._A, columns, rows[:old].T)
        self._B = np.vstack([self._B, inner(Y, self.B)])
        cross = self.equation.cross
        self._cross = padded(self._cross, self.size) if cross is None else np.vstack([self._cross, inner(Y, cross)])
        if self.has_few_outputs:
            self._C = np.hstack([self._C, dynamics.C @ Y])
            self._Q = self.equation.b * self._C.T @ self._C
        else:
            weights = inner(self.V, self.equation.state_weight(Y))
            self._Q = _bordered(self._Q, weights, weights[:old].T)

    def _store(self, Y: Array) -> None:
        size = self.size + Y.shape[1]
        if size > self.most:
            raise Unfit(f"it needs more than {self.most} directions")
        if size > len(self._rows):
            room = min(self.most, max(_FIRST_ROOM, 2 * size))
            require(8 * len(Y) * size, f"a space of {size} directions", "loosen tol")
            rows = np.empty((room, len(Y)))
            rows[: self.size] = self._rows[: self.size]
            self._rows = rows
        self._rows[self.size : size] = Y.T
        self.size = size


def padded(Z: Array, size: int) -> Array:
    """Coordinates from a smaller space, in one of this size."""
    return np.pad(Z, ((0, size - len(Z)), (0, 0)))


def _bordered(M: Array, columns: Array, rows: Array) -> Array:
    return np.hstack([np.vstack([M, rows]), columns])
