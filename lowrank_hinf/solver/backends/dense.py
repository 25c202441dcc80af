"""The exact backend."""

from contextlib import suppress
from dataclasses import dataclass
from math import factorial
from typing import ClassVar

import numpy as np

from ...errors import SolveError
from ...numerics.linalg.riccati import THREADED_FROM
from ...numerics.runtime.checks import EPS, Array
from ...numerics.runtime.memory import require
from ...numerics.runtime.progress import progress
from ...numerics.runtime.threads import blas_for
from ...numerics.tensors.packed import PackedCore
from ...numerics.tensors.symmetric import SymmetricTensor, parts
from ...plants.systems.system import System, dynamics_of
from ..compression.error_estimate import Checker
from ..hjb.quadratic import LOST_DIGITS, Quadratic
from ..hjb.recursion import exact_coefficients
from ..hjb.solve_quadratic import refuse_singular_past, solve_quadratic
from ..hjb.work import dense_cost
from .protocol import Plan, Problem, Solution, equation_of

_PROBES = 4  # random states at which cancellation is looked for
_SUSPECT = LOST_DIGITS / 100  # a cheap estimate above this is replaced by a measurement
_SAMPLE_MARGIN = 3  # for the few states of that measurement
_ESTIMATE_MARGIN = 10  # for the roughness of the estimate


@dataclass(frozen=True)
class Dense:
    """Exact coefficients on all n states, as packed symmetric tensors in the Schur basis of the closed loop.

    Pick it while C(n + k - 1, k) numbers fit in memory, and whenever the result must hold at every state.
    """

    name: ClassVar[str] = "dense"

    def plan(self, system: System, degree: int) -> Plan:
        return Plan(self.name, *dense_cost(dynamics_of(system), degree))

    def solve(self, problem: Problem) -> Solution:
        equation, degree = equation_of(problem), problem.degree
        dynamics = equation.structure
        refuse_singular_past(equation)
        what = f"the dense backend at {dynamics.n} states and degree {degree}"
        require(dense_cost(dynamics, degree)[0], what, 'lower the degree, or use backend="tucker" or "sparse"')
        with progress(self.name), blas_for(dynamics.n, small=THREADED_FROM):
            quadratic = solve_quadratic(equation)
            coefficients, rounding = exact_coefficients(quadratic, degree)
            errors = dict.fromkeys(range(2, degree + 1), 0.0)
            errors |= {k: k * (quadratic.error + quadratic.pole_error) + rounding for k in coefficients}
            errors[2] = max(quadratic.error, quadratic.pole_error)  # the second is that on the least certain mode
            if rounding > LOST_DIGITS:  # in a stiff model, forming E⁻¹A costs the quadratic term digits too
                errors[2] = max(errors[2], rounding)
            if quadratic.root is not None and len(coefficients) > 1:
                _add_cancellation(quadratic, quadratic.root, equation.for_solver(coefficients), errors)
        method = "exact but for rounding, whose effect is estimated"
        return Solution(coefficients, errors, method, errors, shortfall=quadratic.loss_of_digits(max(errors.values())))


def _add_cancellation(
    quadratic: Quadratic, root: Array, coefficients: dict[int, SymmetricTensor], errors: dict[int, float]
) -> None:
    """Raise the errors of a past energy by what cancellation costs at random states.

    In the coordinates where W₂ is the identity, such a state lies almost along the least reachable direction, where a
    term may be tiny beside the entries that rounding acts on. Where that could matter, the error is measured.
    """
    X = np.random.default_rng(0).standard_normal((_PROBES, len(root))) * np.linalg.norm(root, axis=1)
    X, risks = quadratic.equation.solver_variable(X), {}
    for k in list(coefficients)[1:]:
        core, factor = parts(coefficients[k])
        assert isinstance(core, PackedCore)
        Z = X @ factor
        values = core.values(Z / np.linalg.norm(Z, axis=1, keepdims=True))
        typical = core.norm() * np.sqrt(float(factorial(k))) / core.size ** (k / 2)
        risks[k] = k * EPS * typical / max(float(np.median(np.abs(values))), EPS * typical, 1e-300)
    if max(risks.values()) > _SUSPECT:
        with suppress(SolveError):  # if the trajectories cannot be followed, the estimate stands
            measured = Checker(quadratic).estimator(X, max(risks), _SUSPECT).errors(coefficients, max(risks)).terms
            risks = {k: min(_SAMPLE_MARGIN * measured[k], _ESTIMATE_MARGIN * risk) for k, risk in risks.items()}
    for k, risk in risks.items():
        errors[k] += risk
        if errors[k] >= 1:
            raise SolveError(
                f"the past energy keeps no digits at degree {k}, because the inputs barely reach some states; lower "
                "the degree, or use fewer states or more inputs"
            )
