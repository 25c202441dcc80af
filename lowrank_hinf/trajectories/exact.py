"""The true terms of an energy at given states."""

from typing import Any

from ..errors import warn_accuracy
from ..hjb.equation import Equation
from ..hjb.quadratic import Quadratic, solve_quadratic
from ..runtime.checks import Array, energy_degree, state_batch, tolerance
from ..runtime.threads import own_threads
from ..systems.system import PolynomialSystem
from .coordinates import Coordinates
from .expansion import Expander
from .reference import Reference, reference_terms, relative_norm
from .stepping import nodes_for

_FINEST = 1e-14


def exact_terms(
    system: PolynomialSystem,
    x: Any,
    degree: int,
    eta: float | None = None,
    kind: str = "future",
    *,
    gamma: float | None = None,
    tol: float = 1e-8,
) -> dict[int, Any]:
    """{k: ½ w_kᵀ x^⊗k} at one state or a batch, from optimal trajectories and without any tensor.

    With kind "dual", x holds costates.
    It works on sparse models of any size, and shares no code with the tensor solvers, so it is how to check them.
    The time steps are refined until the relative error that they cause in each term is estimated below `tol`.
    """
    equation = Equation.checked(system, kind, eta, gamma)
    degree, tol = energy_degree(degree), tolerance("tol", tol, 1e-13)
    X, batch = state_batch("x", x, system.n)
    reference = converged_reference(solve_quadratic(equation, _FINEST), X, degree, tol)
    return {k: values.reshape(batch)[()] for k, values in reference.values.items()}


def converged_reference(quadratic: Quadratic, X: Array, degree: int, tol: float, gradients: bool = False) -> Reference:
    """Errors are about proportional to the step tolerance, so a much coarser run tells the error of a fine one."""
    if loss := quadratic.loss_of_digits(quadratic.error * degree):
        warn_accuracy(loss)
    coarse, fine = min(1e-4, 1e2 * tol), max(_FINEST, tol / 100)
    solved_at = quadratic.equation.solved_at(X)
    orders = [k - 1 for k in quadratic.equation.degrees(degree)[1:]]

    def terms(accuracy: float, nodes: int) -> Reference:
        with own_threads():
            expander = Expander(Coordinates(quadratic), orders, accuracy, nodes, by_duality=False)
            return reference_terms(expander, solved_at, degree, gradients)

    previous = terms(coarse, nodes_for(fine))  # the same nodes as the next run, so that they share factorisations
    while True:
        reference = terms(fine, nodes_for(fine))
        change = max(reference.relative_error(k, values) for k, values in previous.values.items())
        error = change * min(1.0, 10 * fine / coarse)
        if error <= tol or fine <= _FINEST:
            break
        previous, coarse, fine = reference, fine, max(_FINEST, fine / 1000)
    if (defect := relative_norm(reference.defect, reference.values[2])) > max(tol, 1e-6):
        warn_accuracy(f"rounding in the Riccati equation limits the terms at these states to {defect:.0e}; loosen tol")
    if error > tol or not reference.resolved:
        warn_accuracy(
            f"the trajectories give the terms to about {max(error, change * (not reference.resolved)):.1e} only, not "
            f"tol={tol:g}, because they nearly cancel or oscillate for long; loosen tol, or use the dense backend"
        )
    return reference
