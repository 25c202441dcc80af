"""The result of a solve."""

import time
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Literal

from numpy.typing import ArrayLike

from ...errors import InputError, out_of_memory, warn_accuracy
from ...numerics.runtime.memory import format_bytes
from ...numerics.runtime.verdicts import remark_on_miss
from ..backends.compressed import Compressed, compress
from ..backends.protocol import Problem, Solution, checked_solution, equation_of, problem_of
from ..backends.registry import BackendLike, resolve
from ..compression.backward_error import backward_errors
from ..compression.checking import Quantity, errors_at
from ..hjb.quadratic import LOST_DIGITS
from ..hjb.report import Report, Scope, report_for, sizes_of
from .energy_file import write_energy
from .matlab_export import export_mat
from .polynomial import EnergyPolynomial

_BOTH_FACTORS = 2  # an error in a coefficient enters both factors of a square in the equation


class Energy(EnergyPolynomial):
    """An energy or a value function ``V(x) = ½ sum_k w_kᵀ x^⊗k``, as a solve or `load_energy` returns it.

    Call it with one state (n,) or a batch (..., n).

    Attributes
    ----------
    system : PolynomialSystem or NonlinearSystem
    kind, eta, degree : what was solved
    report : Report
        The errors, the ranks and the cost.
    """

    def check(self, states: ArrayLike, of: Quantity = "value") -> dict[int, float]:
        """{k: the relative error of the term of degree k} at these states, measured against optimal trajectories.

        A compressed energy is accurate at the states that it was solved for. This tells how accurate it is at others.

        Parameters
        ----------
        states : one state (n,) or a batch (..., n), not all zero
            As in `report.errors`, the error is a root-mean-square over them, relative to that of the term.
        of : "value", "feedback" or "gradient"
            For the last two, k stands for their part of degree k - 1. `tol` does not cover the gradient.

        Returns
        -------
        dict from k to float
        """
        with out_of_memory("checking the energy", "check fewer states at a time"):
            return errors_at(self._equation, self._coefficients, states, of)

    def truncate(self, degree: int) -> "Energy":
        """The same energy without the terms above `degree`. It shares its data with this one.

        Parameters
        ----------
        degree : int

        Returns
        -------
        Energy
        """
        degree = self._checked_degree("degree", degree)
        coefficients = {k: w for k, w in self._coefficients.items() if k <= degree}
        return Energy(self._equation, coefficients, report_for(self.report, coefficients))

    def compress(self, backend: BackendLike = "tucker") -> "Energy":
        """These coefficients projected to a compressed form, with the error measured anew.

        Parameters
        ----------
        backend : "tucker", "sparse", "tt", or a `Tucker`, `SparseTucker` or `TensorTrain`

        Returns
        -------
        Energy
        """
        chosen = resolve(backend)
        if not isinstance(chosen, Compressed):
            raise InputError(
                f'to compress, backend must be "tucker", "sparse", "tt" or such an object, not {backend!r}'
            )
        problem = problem_of(self._equation, self.degree)
        return run(problem, lambda: (compress(chosen, problem, self._coefficients), chosen.name))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the energy, its report and its system to one HDF5 file, atomically. `load_energy` reads it.

        Parameters
        ----------
        path : file name
        """
        write_energy(path, self._equation, self._coefficients, self.report)

    def export_mat(self, path: str | PathLike[str], form: Literal["auto", "kron", "factored"] = "auto") -> None:
        """Write a MATLAB file.

        Parameters
        ----------
        path : file name
        form : "auto", "kron" or "factored"
            The cell array w{k}, or factors and cores. "auto" takes "kron" while every w{k} has at most 2^24 entries.
        """
        export_mat(path, self.kind, self.eta, self._coefficients, self.report, form)

    def __repr__(self) -> str:
        report = self.report
        return (
            f"<{self.kind} energy: degree {self.degree}, n={self.system.n}, eta={self.eta:g}, "
            f"{report.backend} backend, rank {report.rank}, "
            f"{format_bytes(report.nbytes)}, error {max(report.errors.values()):.1e} on {report.states}"
            f"{remark_on_miss(report)}>"
        )


def checked_energy(energy: object) -> Energy:
    if not isinstance(energy, Energy):
        raise InputError(f"energy must be the result of a solve, not {type(energy).__name__}")
    return energy


def run(problem: Problem, solve: Callable[[], tuple[Solution, str]]) -> Energy:
    """Call a backend for its solution and its name, hold it to the protocol, and warn if it falls short."""
    start = time.perf_counter()
    with out_of_memory("the solve", "lower the degree or the rank, loosen tol, or use a coarser model"):
        answer, name = solve()
        solution = checked_solution(name, problem, answer)
        if solution.scope is Scope.ALL:  # any other was measured against trajectories, at the states that it names
            solution = _with_residual(name, problem, solution)
    report = Report(
        backend=name,
        errors=dict(solution.errors),
        feedback_errors=dict(solution.feedback_errors),
        method=solution.method,
        states=solution.states,
        tol=solution.tol,
        converged=not solution.shortfall,
        warning=solution.shortfall,
        scope=solution.scope or Scope.GIVEN,
        stop=solution.stop,
        seconds=time.perf_counter() - start,
        **sizes_of(solution.coefficients),
    )
    if solution.shortfall:
        warn_accuracy(solution.shortfall)
    return Energy(equation_of(problem), solution.coefficients, report)


def _with_residual(name: str, problem: Problem, solution: Solution) -> Solution:
    """The errors are raised to what the HJB residual of these very coefficients shows, if that is more."""
    found, claimed = backward_errors(equation_of(problem), solution.coefficients), solution.errors
    exposed = {k: e for k, e in found.items() if e > _BOTH_FACTORS * max(claimed[j] for j in found if j <= k)}
    worst, shortfall = max(exposed, key=exposed.__getitem__, default=None), solution.shortfall
    if worst and not shortfall and exposed[worst] > (solution.tol or LOST_DIGITS):
        shortfall = (
            f"the coefficients from backend {name!r} leave {exposed[worst]:.0e} of the HJB equation at degree {worst}, "
            f"though their error was put at {claimed[worst]:.0e}; measure it at your states with energy.check, or use "
            "another backend"
        )
    feedback = {k: max(error, exposed.get(k, 0.0)) for k, error in solution.feedback_errors.items()}
    return replace(solution, errors={**claimed, **exposed}, feedback_errors=feedback, shortfall=shortfall)
