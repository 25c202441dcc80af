"""The true terms of an energy at given states."""

from collections.abc import Mapping
from typing import Literal

from numpy.typing import ArrayLike

from ...errors import warn_accuracy
from ...numerics.runtime.checks import Array, MatrixLike, energy_degree, state_batch, tolerance
from ...numerics.runtime.threads import own_threads
from ...plants.systems.system import System
from ...plants.systems.terms import TermLike
from ..hjb.equation import Equation
from ..hjb.game_limit import naming_the_limit
from ..hjb.quadratic import Quadratic
from ..hjb.solve_quadratic import solve_quadratic
from .coordinates import Coordinates
from .expansion import Expander
from .reference import Reference, reference_terms, relative_norm
from .stepping import nodes_for

_FINEST = 1e-14


def exact_terms(
    system: System,
    x: ArrayLike,
    degree: int,
    eta: float | None = None,
    kind: Literal["future", "past", "dual", "regulator"] = "future",
    *,
    gamma: float | None = None,
    tol: float = 1e-8,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    N: MatrixLike | None = None,
    q: Mapping[int, TermLike] | None = None,
    r: Mapping[int, TermLike] | None = None,
    disturbances: ArrayLike | None = None,
) -> dict[int, Array]:
    """The terms of an energy at given states, from optimal trajectories and without any tensor.

    It works on sparse models of any size. It shares only the Riccati solver with the backends, so it can check them.

    Parameters
    ----------
    system, degree, eta, gamma : as for `future_energy`
    x : one state (n,) or a batch (..., n); costates for the dual
    kind : "future", "past", "dual" or "regulator"
    tol : float
        The time steps are refined until the relative error that they cause in each term is estimated below this.
    Q, R, N, q, r, disturbances : as for `regulator`
        With any of them the kind is "regulator", which takes no eta, and gamma only with disturbances.

    Returns
    -------
    dict from degree k to the values of ``½ w_kᵀ x^⊗k``

    Examples
    --------
    >>> system = lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1})  # x' = -x - x³ + u, y = x
    >>> print(f"{lh.exact_terms(system, 1.0, degree=4, eta=0.0)[4]:.4f}")
    -0.1250
    """
    equation = Equation.of_any_kind(system, kind, eta, gamma, Q, R, N, q, r, disturbances=disturbances)
    degree, tol = energy_degree(degree), tolerance("tol", tol, 1e-13)
    X, batch = state_batch("x", x, system.n)
    with naming_the_limit(equation):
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
            f"the trajectories give the terms to about {error if reference.resolved else change:.1e} only, not "
            f"tol={tol:g}, because they nearly cancel or oscillate for long; loosen tol, or use the dense backend"
        )
    return reference
