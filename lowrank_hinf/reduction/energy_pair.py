"""The future energy and the dual past energy of one system, solved so that each is accurate on every kept mode."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import muted_warnings
from ..numerics.linalg.schur_form import SchurForm
from ..numerics.linalg.sylvester import solve_triangular_sylvester
from ..numerics.linalg.tall import inner
from ..numerics.runtime.checks import Array
from ..numerics.runtime.threads import own_threads
from ..numerics.tensors.symmetric import SymmetricTensor
from ..plants.systems.point_series import Series
from ..solver.backends.dense import Dense
from ..solver.backends.options import with_options
from ..solver.backends.protocol import Backend
from ..solver.compression.error_estimate import FINE_RESIDUAL, Checker, ErrorEstimator
from ..solver.energy.function import Energy
from ..solver.energy.solve import solve_energy
from ..solver.hjb.equation import Equation
from ..solver.hjb.quadratic import Quadratic
from ..solver.hjb.solve_quadratic import solve_quadratic
from ..solver.hjb.subspace import Subspace
from .modes import Modes

FAINT = 0.01  # a term counts as at least this share of what the leading mode's nonlinearity suggests for it
MIXTURES = 2  # directions that follow the axes, and mix the modes
STEP_MARGIN = 2  # a Newton step on the modes alone leaves out the states beyond them


@dataclass(frozen=True, eq=False)
class LinearPart:
    """The two Riccati solutions, and their modes. Like all of balancing, they are in the units of the model."""

    future: Quadratic
    dual: Quadratic
    modes: Modes

    @classmethod
    def of(cls, equation: Equation, exact: bool) -> "LinearPart":
        """With `exact`, by the dense solver."""
        residual = None if exact else FINE_RESIDUAL  # the weak modes magnify its errors
        future, dual = (solve_quadratic(equation.of_kind(kind), residual) for kind in ("future", "dual"))
        with own_threads():
            reach = dual.factor.dual
            modes = Modes.of(reach, future.factor_on(reach).Z, dual.error, future.error, equation.model.scaling.states)
            return cls(future, dual, modes)

    def resolving(self, count: int) -> "LinearPart":
        """The same, with the modes' errors measured.

        That raises their estimates wherever it shows more. It lowers them only if that many could not be kept else.
        """
        modes = self.modes
        if not len(modes.values):
            return self
        with own_threads(), np.errstate(all="ignore"):
            U, L = modes.bases(len(modes.values))
            L = self.future.equation.model.mass.solve(L, transpose=True)
            steps = newton_step(self.future, U, L), newton_step(self.dual, L, U)
            shifts = sum(np.abs(np.diagonal(step)) for step in steps)
        measured = STEP_MARGIN * shifts / modes.values
        enough = count > len(modes.values) or (count <= len(modes.hankel_values) and not modes.is_tied(count - 1))
        return replace(self, modes=replace(modes, errors=(np.fmax if enough else np.fmin)(modes.errors, measured)))

    def release(self) -> None:
        self.future.loop.release()
        self.dual.loop.release()


def newton_step(quadratic: Quadratic, V: Array, W: Array) -> Array:
    """By how much a step of Newton's method on the Riccati equation, in this basis, would lower its solution."""
    space = Subspace.project(quadratic, V, W)
    residual, form = quadratic.equation.quadratic_residual(V, space.costates, inner), SchurForm.of(space.closed)
    step = form.right.T @ (residual + residual.T) @ form.right
    solve_triangular_sylvester(form.T, form.T, step)
    return form.left @ step @ form.left.T


def is_dense(backend: Backend, equation: Equation, degree: int) -> bool:
    return backend.plan(equation.system, degree).backend == Dense.name


def directions(values: Array) -> Array:
    """Unit rows z: the axes, a mixture that leans to the leading modes, and an even one."""
    mixtures = np.random.default_rng(0).standard_normal((MIXTURES, len(values))) * [np.sqrt(values), values**0]
    return np.vstack([np.eye(len(values)), mixtures / np.linalg.norm(mixtures, axis=1, keepdims=True)])


class EachState(ErrorEstimator):
    """The error is the largest among the states, each relative to its own scale, so no weak mode hides in a mean."""

    scales: Series

    def term_error(self, k: int, values: Array) -> float:
        return float((np.abs(values - self.reference.values[k]) / np.maximum(self.scales[k], 1e-300)).max())


class EachChecker(Checker):
    """`latest` is the last estimator that it has set up."""

    latest: EachState | None = None

    def adopted(self, estimator: ErrorEstimator) -> EachState:
        self.latest = EachState(estimator.rounds, estimator.unit, estimator.resolution, estimator.draws)
        return self.latest


class _ModeChecker(EachChecker):
    """For `count` modes, whose directions had these `lengths` before they were scaled to 1."""

    def __init__(self, quadratic: Quadratic, lengths: Array, count: int) -> None:
        super().__init__(quadratic)
        self.lengths, self.count = lengths, count

    def adopted(self, estimator: ErrorEstimator) -> EachState:
        each = super().adopted(estimator)
        values, each.scales = each.reference.values, {}
        for k, sizes in each.reference.scales.items():
            nonlinearity = np.abs(sizes) / np.maximum(values[2], 1e-300) * self.lengths ** (k - 2)
            floor = FAINT * nonlinearity[[0, self.count]].max() * values[2] / self.lengths ** (k - 2)
            each.scales[k] = np.maximum(np.abs(sizes), floor)
        return each


@dataclass(frozen=True, eq=False)
class Side:
    """One energy, and the trajectories that measured it, if any did. These start from rows of unit length."""

    quadratic: Quadratic
    energy: Energy
    estimator: EachState | None

    @cached_property
    def coefficients(self) -> dict[int, SymmetricTensor]:
        """In the units of the model."""
        given = {k: self.energy.coefficient(k) for k in range(2, self.energy.degree + 1)}
        return self.quadratic.equation.in_model_units(given)


def solve_side(quadratic: Quadratic, degree: int, backend: Backend, X: Array, count: int) -> Side:
    """The rows of X are states or costates: first those of `directions`, for that many modes."""
    checker = _ModeChecker(quadratic, np.linalg.norm(X, axis=1), count)
    states = quadratic.equation.argument_scales.times(X.T / checker.lengths).T
    with muted_warnings():  # what is built from the energy is measured in its turn
        energy = solve_energy(quadratic.equation, degree, with_options(backend, states=states), checker)
    return Side(quadratic, energy, checker.latest)


def solve_pair(
    linear: LinearPart, count: int, degree: int, backend: Backend, more: tuple[Array, Array] | None = None
) -> tuple[Side, Side]:
    """The future energy and the dual. `more` holds further states and costates at which they must be accurate."""
    modes = linear.modes
    Z = directions(modes.values[:count])
    rows = [Z @ modes.reach[:, :count].T, Z @ (modes.view[:, :count] / modes.values[:count]).T]
    if more is not None:
        rows = [np.vstack(pair) for pair in zip(rows, more, strict=True)]
    return solve_side(linear.future, degree, backend, rows[0], count), solve_side(
        linear.dual, degree, backend, rows[1], count
    )
