"""The result of a solve."""

import time
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from ..backends.compressed import Compressed, compress
from ..backends.protocol import Problem, Solution, equation_of
from ..backends.registry import resolve
from ..errors import InputError, SolveError, warn_accuracy
from ..runtime.memory import format_bytes
from ..tensors.symmetric import SymmetricTensor, is_finite, zero_tensor
from .polynomial import EnergyPolynomial
from .report import Report, sizes_of


class Energy(EnergyPolynomial):
    """A past or future energy ``V(x) = ½ sum_k w_kᵀ x^⊗k``. Call it with one state (n,) or a batch (..., n)."""

    def truncate(self, degree: int) -> "Energy":
        """The same energy without the terms above `degree`. It shares its data with this one."""
        degree = self._checked_degree("degree", degree)
        coefficients = {k: w for k, w in self._coefficients.items() if k <= degree}
        errors = {k: self.report.errors[k] for k in coefficients}
        feedback_errors = {k: e for k, e in self.report.feedback_errors.items() if k <= degree}
        report = replace(self.report, errors=errors, feedback_errors=feedback_errors, **sizes_of(coefficients))
        return Energy(self._equation, coefficients, report)

    def compress(self, backend: Any = "tucker") -> "Energy":
        """These coefficients projected to a `Tucker` or `TensorTrain` form, with the error measured anew."""
        chosen = resolve(backend)
        if not isinstance(chosen, Compressed):
            raise InputError(f'backend must be "tucker", "tt", a Tucker or a TensorTrain to compress, not {backend!r}')
        problem = Problem(self.system, self.kind, self.eta, self.degree)
        return run(problem, chosen.name, lambda problem: compress(chosen, problem, self._coefficients))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the energy, its report and its system to one HDF5 file, atomically. `load_energy` reads it."""
        from ..files.energy_file import save_energy

        save_energy(self, path)

    def export_mat(self, path: str | PathLike[str], form: str = "auto") -> None:
        """Write a MATLAB file: the cell array w{k} for form "kron", or factors and cores for "factored".

        "auto" takes "kron" while every w{k} has at most 2^24 entries.
        """
        from ..files.matlab_export import export_mat

        export_mat(self, path, form)

    def __repr__(self) -> str:
        report = self.report
        return (
            f"<{self.kind} energy: degree {self.degree}, n={self.system.n}, eta={self.eta:g}, "
            f"{report.backend} backend, rank {report.rank}, "
            f"{format_bytes(report.nbytes)}, error {max(report.errors.values()):.1e} on {report.states}"
            f"{'' if report.converged else ', NOT converged'}>"
        )


def run(problem: Problem, name: str, solve: Callable[[Problem], Solution]) -> Energy:
    """Call a backend, hold its answer to the protocol, and warn if it falls short."""
    start = time.perf_counter()
    solution = solve(problem)
    if not isinstance(solution, Solution):
        raise InputError(f"backend {name!r} must return a Solution, not {type(solution).__name__}")
    n, degrees = problem.system.n, range(2, problem.degree + 1)
    coefficients = {k: solution.coefficients.get(k) or zero_tensor(n, k) for k in degrees}
    for k, w in coefficients.items():
        if not isinstance(w, SymmetricTensor) or w.shape != (n,) * k or k not in solution.errors:
            raise InputError(
                f"backend {name!r} must give a SymmetricTensor of shape {(n,) * k} and an error for degree {k}"
            )
        if not is_finite(w):
            raise SolveError(
                f"the coefficient of degree {k} overflows float64; rescale the states, or lower the degree"
            )
    errors = {k: float(solution.errors[k]) for k in degrees}
    warning = solution.shortfall
    if not warning and solution.tol is not None and not np.max(list(errors.values())) <= solution.tol:
        warning = f"backend {name!r} reached an error of {max(errors.values()):.1e}, above tol={solution.tol:g}"
    report = Report(
        backend=name,
        errors=errors,
        feedback_errors={k: float(error) for k, error in sorted(solution.feedback_errors.items())},
        method=solution.method,
        states=solution.states,
        tol=solution.tol,
        converged=not warning,
        warning=warning,
        seconds=time.perf_counter() - start,
        **sizes_of(coefficients),
    )
    if warning:
        warn_accuracy(warning)
    return Energy(equation_of(problem), coefficients, report)
