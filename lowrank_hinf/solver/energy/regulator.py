"""The call that computes the value function of a regulator."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from ...numerics.runtime.checks import MatrixLike
from ...plants.systems.system import System
from ...plants.systems.terms import TermLike
from ..backends.registry import BackendLike
from ..hjb.equation import Equation
from ..hjb.game_limit import naming_the_limit
from ..hjb.running_cost import RunningCost
from .function import Energy
from .solve import solve_energy


def regulator(
    system: System,
    degree: int,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    N: MatrixLike | None = None,
    q: Mapping[int, TermLike] | None = None,
    r: Mapping[int, TermLike] | None = None,
    *,
    backend: BackendLike = "auto",
    disturbances: ArrayLike | None = None,
    gamma: float | None = None,
) -> Energy:
    """The least ``½ ∫ xᵀQx + 2xᵀNu + uᵀR(x)u + sum q_k(x) dt`` over stabilising inputs, as a Taylor series.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    degree : int, at least 2
    Q : (n, n) matrix, dense or sparse, or a scalar for that multiple of the identity
        It may be indefinite where a stabilising solution exists. Without it the state cost is ``|y|²``.
    R : (m, m) positive definite matrix, or a scalar; by default the identity
    N : (n, m) matrix, optional
    q : dict from degree k >= 3 to a term with one row, in any form that F takes
    r : dict from degree k >= 1 to a term with m² rows, for ``vec R(x) = vec R + sum r_k x^⊗k``
    backend : as for `future_energy`
    disturbances : list of inputs, optional
        With `gamma` it makes a game: these inputs w maximise, and ``- gamma² |w|²`` joins the cost. R, N and r are for
        the others. `feedback` gives both players' inputs, and a controller gives zeros for w.
    gamma : float, above ``smallest_gamma(system, "regulator", ...)``

    Returns
    -------
    Energy
        Of kind "regulator". `simulate` with its controller integrates this cost.

    Raises
    ------
    InfeasibleError
        If the cost is unbounded below, or the system cannot be stabilised, or gamma is too small.

    Examples
    --------
    >>> value = lh.regulator(lh.PolynomialSystem(A=0, B=1), degree=2, Q=4, R=1)
    >>> print(value.controller()(1.0))
    [-2.]
    """
    cost = RunningCost.checked(system, Q, R, N, q, r, disturbances, gamma)
    with naming_the_limit(equation := Equation.of_regulator(system, cost)):
        return solve_energy(equation, degree, backend)
