"""The one equation of every energy and of the regulator. With the costate μ = E⁻ᵀ∇V it is

    0 = μᵀf + ½ ℓ + (a/2) vᵀ R(x)⁻¹ v,    v = gᵀμ + s,    and the optimal input is u = a R(x)⁻¹ v,

for the state cost ℓ = b |h|² + xᵀQx + Σ q_k, the cross term s = b Dᵀh + Nᵀx, and the weight R(x) - a b DᵀD. An energy
has no Q, N, q or r, and R = I. The regulator has a = -1, and b = 1 unless Q is given. A game is a regulator
whose R is negative on the disturbances.

The dual V*(p) solves that of the past energy, with ∇V = p and x = ∇V*(p). In the variable μ = E⁻ᵀp its linear part is
that of a future energy of the transposed system, and it is solved as such.

Everything here is in the units of `Equation.model`, but for the methods that say that they take or give the user's.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InfeasibleError, InputError
from ...numerics.linalg.definite import inverse_root
from ...numerics.linalg.tall import applied, applied_transposed
from ...numerics.runtime.checks import Array, dense, real_number
from ...numerics.tensors.symmetric import SymmetricTensor, with_factors
from ...plants.recording.operations import NUMPY, Operations
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.protocol import Terms
from ...plants.systems.scaling import Scale
from ...plants.systems.system import System, checked_system, dynamics_of
from .kinds import KINDS, checked_kind, eta_from
from .running_cost import NO_COST, RunningCost
from .work import nonzero_degrees

_RESIDUAL_FLOOR = 1e-8  # of the drift's parts: it keeps rounding from counting where all three summands vanish


class GammaTooSmall(InfeasibleError):
    """The message is the condition that fails. `naming_the_limit` makes a sentence of it."""


@dataclass(frozen=True, eq=False)
class Equation:
    """The problem: a system, a cost, the signs and the units. Energies, trajectories and laws all take this value.

    `system` and `weights` are as the user gave them, and `model` and `cost` the same in the units to compute in.
    """

    system: System
    kind: str
    eta: float
    weights: RunningCost = NO_COST

    @classmethod
    def checked(cls, system: System, kind: str, eta: float | None, gamma: float | None) -> "Equation":
        return cls(checked_system(system), checked_kind(kind), eta_from(eta, gamma))

    @classmethod
    def of_any_kind(
        cls,
        system: System,
        kind: str,
        eta: float | None,
        gamma: float | None,
        *weights: object,
        disturbances: ArrayLike | None = None,
    ) -> "Equation":
        """A regulator's if that is the kind, or if any of its `weights` Q, R, N, q and r is given."""
        if all(weight is None for weight in (*weights, disturbances)) and not (
            isinstance(kind, str) and kind == "regulator"
        ):
            return cls.checked(system, kind, eta, gamma)
        if (
            kind not in ("future", "regulator")
            or (gamma is not None and disturbances is None)
            or not (eta is None or real_number("eta", eta) == 1)
        ):
            raise InputError(
                "Q, R, N, q and r belong to a regulator, which has no other kind and no eta, and gamma only with "
                "disturbances"
            )
        return cls.of_regulator(system, RunningCost.checked(system, *weights, disturbances, gamma))  # type: ignore[arg-type, call-arg]

    @classmethod
    def of_regulator(cls, system: System, cost: RunningCost) -> "Equation":
        equation = cls(system, "regulator", 1.0, cost)
        with suppress(GammaTooSmall):  # a solve says that, with the limit
            _ = equation.input_scaling  # refuses an R that is not positive definite
        return equation

    @property
    def is_dual(self) -> bool:
        return KINDS[self.kind].dual_of is not None

    @property
    def has_weights(self) -> bool:
        return KINDS[self.kind].weights

    @property
    def is_control(self) -> bool:
        """Whether the input lowers a cost to go, and so is a control."""
        return not self.is_dual and self.direction > 0 > self.a

    @property
    def input_minimises(self) -> bool:
        """Whether the optimal input makes the energy small, as a control does, or an input that reaches a state."""
        return self.a * self.direction < 0

    @property
    def input_maximises(self) -> bool:
        """Whether the optimal input makes the energy large, as a worst disturbance does."""
        return self.a * self.direction > 0

    @property
    def is_game(self) -> bool:
        return bool(self.weights.disturbances)

    @cached_property
    def players(self) -> Array:
        """1 for each control, and -1 for each disturbance of a game."""
        return np.where(np.isin(np.arange(self.dynamics.B.shape[1]), self.weights.disturbances), -1.0, 1.0)

    @property
    def is_general(self) -> bool:
        """Whether it takes more than f, g, h, E and eta of a past or a future energy."""
        return self.is_dual or self.has_weights or self.system.D is not None or self.system.J is not None

    @cached_property
    def model(self) -> Dynamics:
        R = self.weights.R
        return dynamics_of(self.system, self.weights.Q, np.abs(R) if self.is_game and R is not None else R)

    @cached_property
    def cost(self) -> RunningCost:
        return self.weights.scaled(self.model.scaling)

    @property
    def primal(self) -> "Equation":
        """The equation with the same Hamiltonian whose variable is the state."""
        return self._primal or self

    @cached_property
    def _primal(self) -> "Equation | None":
        return self.of_kind(kind) if (kind := KINDS[self.kind].dual_of) else None

    def of_kind(self, kind: str) -> "Equation":
        return replace(self, kind=kind)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The system whose state is the variable that is solved in. For the dual, its linear part alone."""
        return self.model.transposed() if self.is_dual else self.model

    @cached_property
    def structure(self) -> Dynamics:
        """For counting degrees and work: the system with the cost's terms in the places of those that act alike."""
        model, cost, (F, G, H) = self.model, self.cost, self.model.terms
        F, G = (*F, *cost.state_fields.values()), (*G, *((0, term) for term in cost.weight_maps.values()))
        C, H = (model.C, H) if cost.Q is None else (cost.Q, ())
        return model if self.weights is NO_COST else replace(model, C=C, terms=Terms(F, G, H))

    @property
    def a(self) -> float:
        return KINDS[self.kind].signs(self.eta)[0]

    @property
    def b(self) -> float:
        """Q takes the place of the outputs."""
        return KINDS[self.kind].signs(self.eta)[1] if self.weights.Q is None else 0.0

    @property
    def direction(self) -> float:
        return KINDS[self.kind].direction

    @property
    def feedthrough(self) -> Array | None:
        """D, if it matters."""
        return self.dynamics.D if self.a and self.b else None

    @cached_property
    def cross(self) -> Array | None:
        """The n × m matrix N + b CᵀD of the cross term's linear part."""
        N, D = self.cost.N, self.feedthrough
        return N if D is None else self.b * (self.dynamics.C.T @ D) + (0 if N is None else N)

    @cached_property
    def input_weight(self) -> Array | None:
        """R(0) - a b DᵀD, or None for the identity."""
        R, D = self.cost.R, self.feedthrough
        return R if D is None else (np.eye(D.shape[1]) if R is None else R) - self.a * self.b * D.T @ D

    @cached_property
    def input_scaling(self) -> Array | None:
        """The S with Sᵀ `input_weight` S = diag(`players`)."""
        R = self.input_weight
        if R is None:
            return None
        S, controls, others = np.zeros(R.shape), np.flatnonzero(self.players > 0), np.flatnonzero(self.players < 0)
        if (root := inverse_root(R[np.ix_(controls, controls)])) is not None:
            S[np.ix_(controls, controls)] = root
            if not self.is_game:
                return S
            # The disturbances with the controls' best answer to them, which makes the two independent.
            answered = np.eye(len(R))[:, others] - S @ S.T @ R[:, others]
            if (
                inverse_root(-R[np.ix_(others, others)]) is None
                or (root := inverse_root(-answered.T @ R @ answered)) is None
            ):
                raise GammaTooSmall("the feedthrough D alone passes the disturbances on with a higher gain")
            S[:, others] = answered @ root
            return S
        if self.has_weights:
            raise InputError(
                f"{'R' if self.feedthrough is None else 'R + DᵀD'} must be positive definite, and its least "
                f"eigenvalue is {np.linalg.eigvalsh(R[np.ix_(controls, controls)])[0]:.3g}; an input that costs "
                "nothing has no optimum, so give each a weight"
            )
        gain = np.linalg.norm(dense(self.model.D), 2)
        raise InfeasibleError(
            f"gamma = {(1 - self.eta) ** -0.5:.6g} (eta = {self.eta:.6g}) is infeasible for the feedthrough D, "
            f"whose norm {gain:.6g} alone needs a gamma above {gain / np.hypot(1, gain):.6g}; smallest_gamma(system) "
            "gives the limit"
        )

    def over_weight(self, V: Array, ops: Operations = NUMPY) -> Array:
        """`input_weight`⁻¹ V."""
        S = self.input_scaling
        return V if S is None else ops.product(S * self.players, ops.product(S.T, V))

    def degrees(self, degree: int) -> list[int]:
        """Those up to `degree` whose coefficients do not vanish by the structure of the equation."""
        return nonzero_degrees(self.structure, degree, self.primal.a, self.primal.b)

    @cached_property
    def argument_scales(self) -> Scale:
        """The user's argument of the energy, a state or a costate, is this times ours."""
        states = self.model.scaling.states
        return states.inverse if self.is_dual else states

    def solved_at(self, X: Array) -> Array:
        """The rows of X, which are the user's arguments, in the variable that is solved in and on the constraint."""
        return self.solver_variable(self.argument_scales.over(X.T).T)

    def solver_variable(self, X: Array) -> Array:
        """The same for rows that are in the model's units already."""
        mass = self.dynamics.mass
        return (mass.solve(X.T) if self.is_dual else mass.consistent(X.T)).T

    def arguments(self, X: Array) -> Array:
        """The inverse of `solved_at`."""
        return self.argument_scales.times(self.dynamics.mass.apply(X.T) if self.is_dual else X.T).T

    def for_user(self, coefficients: Mapping[int, SymmetricTensor]) -> dict[int, SymmetricTensor]:
        """Coefficients in the variable that is solved in, as polynomials in the user's argument."""
        return with_factors(coefficients, self.factor_for_user)

    def factor_for_user(self, factor: Array) -> Array:
        return self.argument_scales.over(self.model.mass.solve(factor) if self.is_dual else factor)

    def for_solver(self, coefficients: Mapping[int, SymmetricTensor]) -> dict[int, SymmetricTensor]:
        """The inverse of `for_user`."""
        scaled = self.in_model_units(coefficients)
        return with_factors(scaled, self.model.mass.apply) if self.is_dual else scaled

    def in_model_units(self, coefficients: Mapping[int, SymmetricTensor]) -> dict[int, SymmetricTensor]:
        """The user's coefficients, as polynomials in our state or costate."""
        return with_factors(coefficients, self.argument_scales.times)

    def linear_v(self, X: Array, costates: Array) -> Array:
        """The part of v that is linear in the states and their costates."""
        v = applied_transposed(self.dynamics.B, costates)
        return v if self.cross is None else v + applied_transposed(self.cross, X)

    def state_weight(self, X: Array) -> Array:
        """Half the Hessian of ℓ at zero, times X."""
        C = self.dynamics.C
        return self.b * (C.T @ applied(C, X)) if self.cost.Q is None else applied(self.cost.Q, X)

    def quadratic_residual(self, X: Array, costates: Array, dots: Callable[[Array, Array], Array]) -> Array:
        """The equation's part of degree 2, the Riccati residual, with `dots` as the inner product."""
        dynamics, v = self.dynamics, self.linear_v(X, costates)
        if self.b:  # as a sum of squares, which is cheaper and never cancels
            y = applied_transposed(dynamics.C.T, X)
            of_state = self.b * dots(y, y)
        else:
            of_state = dots(X, self.state_weight(X))
        return dots(costates, applied(dynamics.A, X)) + self.a / 2 * dots(v, self.over_weight(v)) + of_state / 2

    def feedback(self, X: Array, gradients: Array) -> Array:
        """The optimal input at the columns of X, where the energy has these gradients. All in the user's units."""
        if self.is_dual:
            return self.primal.feedback(gradients, X)
        U = self.model.scaling.inputs.times(self.a * self._v_and_input(*self._with_costates(X, gradients))[1])
        if self.cost.weight_maps and np.isnan(U).any():
            raise InfeasibleError(
                f"R(x) is not positive definite at state {np.argmax(np.isnan(U).any(axis=0))}, so the cost is "
                "unbounded below there; use smaller states, or a smaller r"
            )
        return U

    def residual(self, X: Array, gradients: Array, relative: bool = False) -> Array:
        """The equation's right side at the user's X and gradients, or its size relative to that of its summands."""
        if self.is_dual:
            return self.primal.residual(gradients, X, relative)
        dynamics, (X, costates) = self.dynamics, self._with_costates(X, gradients)
        drift = costates * dynamics.forces(X, np.zeros((self.system.inputs, X.shape[1])))
        v, u = self._v_and_input(X, costates)
        of_state = self.cost.of_states(X) + (self.b * (dynamics.outputs(X, None) ** 2).sum(axis=0) if self.b else 0)
        summands = [drift.sum(axis=0), self.a / 2 * (v * u).sum(axis=0), of_state / 2]
        if not relative:
            return np.sum(summands, axis=0)
        size = np.abs(summands).sum(axis=0) + _RESIDUAL_FLOOR * np.abs(drift).sum(axis=0)
        return np.abs(np.sum(summands, axis=0)) / np.where(size > 0, size, 1.0)

    def running_cost(self, X: Array, U: Array) -> Array:
        """For any inputs; its optimal integral is the energy. With μᵀ(f + g u) it is the Hamiltonian."""
        cost = self.cost
        total = cost.of_states(X) - ((U * cost.weighted(X, U)).sum(axis=0) / self.a if self.a else 0)
        total += 0 if cost.N is None else 2 * (U * (cost.N.T @ X)).sum(axis=0)
        return (total + (self.b * (self.model.outputs(X, U) ** 2).sum(axis=0) if self.b else 0)) / 2

    def state_gradient(self, X: Array, U: Array, costates: Array) -> Array:
        """The Hamiltonian's gradient in x, for any inputs. `forcing` has its expansion at the optimal ones."""
        model, cost, y = self.model, self.cost, self.b * self.model.outputs(X, U)
        gradient = model.adjoint(X, U, costates, y) + model.transposes[0] @ costates
        gradient += model.transposes[2] @ y if self.b else self.state_weight(X)
        if cost.N is not None:
            gradient += cost.N @ U
        for field in cost.state_fields.values():
            gradient += (field(X) + field.adjoint(X, X)) / 2
        for term in cost.weight_maps.values():
            gradient -= term.adjoint(X, (U[:, None] * U).reshape(-1, U.shape[1])) / (2 * self.a)
        return gradient

    def input_gradient(self, X: Array, U: Array, costates: Array) -> Array:
        """The Hamiltonian's gradient in u. For a ≠ 0."""
        gradient, D = self._v(X, costates) - self.cost.weighted(X, U) / self.a, self.feedthrough
        return gradient if D is None else gradient + self.b * D.T @ (D @ U)

    def _with_costates(self, X: Array, gradients: Array) -> tuple[Array, Array]:
        """From the user's units."""
        mass, scales = self.model.mass, self.model.scaling.states
        return mass.consistent(scales.over(X)), mass.solve(scales.times(gradients), transpose=True)

    def _v(self, X: Array, costates: Array) -> Array:
        v, D, N = self.dynamics.input_adjoint(X, costates), self.feedthrough, self.cost.N
        return v + (0 if D is None else self.b * D.T @ self.dynamics.outputs(X, None)) + (0 if N is None else N.T @ X)

    def _v_and_input(self, X: Array, costates: Array) -> tuple[Array, Array]:
        """v, and R(x)⁻¹ v, which is NaN where R(x) is not positive definite."""
        v = self._v(X, costates)
        if not self.cost.weight_maps:
            return v, self.over_weight(v)
        identity = np.eye(len(v))
        R = sum(self.cost.weight_parts(X, len(v))) + (identity if self.input_weight is None else self.input_weight)
        definite = np.array(np.isfinite(R).all(axis=(1, 2)))
        definite[definite] = np.linalg.eigvalsh(R[definite])[:, len(self.weights.disturbances)] > 0
        inputs = np.linalg.solve(np.where(definite[:, None, None], R, identity), v.T[:, :, None])[:, :, 0].T
        return v, np.where(definite, inputs, np.nan)
