"""The exact backend."""

from dataclasses import dataclass
from typing import ClassVar

from ..hjb.equation import nonzero_degrees
from ..hjb.quadratic import refuse_singular_past, solve_quadratic
from ..hjb.recursion import higher_terms
from ..hjb.subspace import Subspace
from ..runtime.memory import require
from ..systems.system import PolynomialSystem, dynamics_of
from ..tensors.symmetric import SymmetricTensor, gram_tensor
from .algebras import PackedAlgebra
from .costs import dense_cost
from .protocol import Plan, Problem, Solution, equation_of


@dataclass(frozen=True)
class Dense:
    """Exact coefficients on all n states, as packed symmetric tensors in the Schur basis of the closed loop.

    Pick it while C(n + k - 1, k) numbers fit in memory, and whenever the result must hold at every state.
    """

    name: ClassVar[str] = "dense"

    def plan(self, system: PolynomialSystem, degree: int) -> Plan:
        return Plan(self.name, *dense_cost(dynamics_of(system), degree))

    def solve(self, problem: Problem) -> Solution:
        equation, degree = equation_of(problem), problem.degree
        dynamics = equation.dynamics
        refuse_singular_past(equation)
        what = f"the dense backend at {dynamics.n} states and degree {degree}"
        require(dense_cost(dynamics, degree)[0], what, 'lower the degree, or use backend="tucker" or "tt"')
        quadratic = solve_quadratic(equation)
        coefficients = {2: gram_tensor(quadratic.Z)}
        errors = dict.fromkeys(range(3, degree + 1), 0.0) | {2: quadratic.error}
        if len(nonzero_degrees(dynamics, degree, equation.a, equation.b)) > 1:
            space = Subspace.full(quadratic).in_schur_form()
            factor = dynamics.mass.apply(space.W, transpose=True)
            for k, core in higher_terms(equation, space, PackedAlgebra(space.size), degree):
                coefficients[k] = SymmetricTensor(core, factor)
                errors[k] = k * (quadratic.error + quadratic.pole_error) + space.rounding_error()
        method = "exact but for rounding, estimated relative to the size of each coefficient"
        return Solution(coefficients, errors, method, errors, shortfall=quadratic.loss_of_digits(max(errors.values())))
