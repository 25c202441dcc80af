"""The future energy and the dual past energy of one system, solved so that each is accurate on every kept mode."""

from dataclasses import dataclass

import numpy as np

from ..backends.dense import Dense
from ..backends.options import with_options
from ..backends.protocol import Backend
from ..compression.error_estimate import ErrorEstimator
from ..compression.states import Deferred
from ..energy.function import Energy
from ..energy.solve import solve_energy
from ..errors import muted_warnings
from ..hjb.equation import Equation
from ..hjb.quadratic import Quadratic
from ..hjb.solve_quadratic import solve_quadratic
from ..runtime.checks import Array
from ..runtime.threads import own_threads
from ..trajectories.series import Series
from .modes import Modes

FAINT = 0.01  # a term counts as at least this share of what the leading mode's nonlinearity suggests for it
MIXTURES = 2  # directions that follow the axes, and mix the modes
_RESIDUAL = 1e-13  # of the low-rank Riccati solutions, whose errors the weak modes magnify


@dataclass(frozen=True, eq=False)
class LinearPart:
    """The two Riccati solutions, and their modes."""

    future: Quadratic
    dual: Quadratic
    modes: Modes

    @classmethod
    def of(cls, equation: Equation, exact: bool) -> "LinearPart":
        """With `exact`, by the dense solver."""
        residual = None if exact else _RESIDUAL
        future, dual = (solve_quadratic(equation.of_kind(kind), residual) for kind in ("future", "dual"))
        with own_threads():
            reach = dual.factor.dual
            return cls(future, dual, Modes.of(reach, future.factor_on(reach).Z, dual.error, future.error))

    def release(self) -> None:
        self.future.loop.release()
        self.dual.loop.release()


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


@dataclass(frozen=True, eq=False)
class Side:
    """One energy, and the trajectories that measured it, if any did. These start from rows of unit length."""

    quadratic: Quadratic
    energy: Energy
    estimator: EachState | None


def solve_side(quadratic: Quadratic, degree: int, backend: Backend, X: Array, count: int) -> Side:
    """The rows of X are arguments of the energy: first those of `directions`, for that many modes."""
    lengths, made = np.linalg.norm(X, axis=1), []

    def estimator(*options: object) -> ErrorEstimator:
        made.append(each := EachState(*options))  # type: ignore[arg-type]
        values, each.scales = each.reference.values, {}
        for k, sizes in each.reference.scales.items():
            nonlinearity = np.abs(sizes) / np.maximum(values[2], 1e-300) * lengths ** (k - 2)
            floor = FAINT * nonlinearity[[0, count]].max() * values[2] / lengths ** (k - 2)
            each.scales[k] = np.maximum(np.abs(sizes), floor)
        return each

    states = Deferred(lambda _: X / lengths[:, None], "the modes", quadratic, estimator)
    with muted_warnings():  # what is built from the energy is measured in its turn
        energy = solve_energy(quadratic.equation, degree, with_options(backend, states=states))
    return Side(quadratic, energy, made[-1] if made else None)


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
