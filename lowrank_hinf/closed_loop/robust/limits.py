"""The smallest gamma of each problem."""

from typing import Literal

from numpy.typing import ArrayLike

from ...errors import InputError, warn_accuracy
from ...numerics.runtime.checks import MatrixLike
from ...numerics.runtime.threads import blas_for
from ...plants.systems.system import System, checked_system
from ...solver.hjb.equation import Equation
from ...solver.hjb.feasibility import energy_limit
from ...solver.hjb.game_limit import game_limit
from ...solver.hjb.running_cost import RunningCost
from .problem import HinfProblem, Wiring
from .synthesis import Synthesis

# The arguments that each kind takes; the kinds of energy take none.
_TAKEN = {"regulator": ("disturbances", "Q", "R", "N"), "controller": ("disturbances", "sensors", "noise")}


def smallest_gamma(
    system: System,
    kind: Literal["future", "past", "dual", "regulator", "controller"] = "future",
    *,
    disturbances: ArrayLike | None = None,
    sensors: MatrixLike | None = None,
    noise: ArrayLike | None = None,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    N: MatrixLike | None = None,
) -> float:
    """The limit that gamma must exceed, on the linearisation.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    kind : what gamma is for
        "controller": the least norm that any controller reaches from the sensors, which is the paper's γ₀.
        "regulator": the least gamma of the game, in which the whole state is known.
        "future", "past" or "dual": where that energy's own Riccati equation has its solution. That is lower than
        either, and no controller reaches it. For stable A it is ``(1 + 1/g²)^(-1/2)``, with g the H∞ norm, and else 1.
    disturbances, sensors, noise : for "controller", as for `hinf_controller`
    Q, R, N : for "regulator", as for `regulator`, and so are the disturbances

    Returns
    -------
    float
        `InfeasibleError` is raised if no gamma will do. Where a controller shows that rounding has hidden the
        limit, the result is that controller's norm, and comes with an `AccuracyWarning`.

    Examples
    --------
    >>> print(f"{lh.smallest_gamma(lh.PolynomialSystem(A=0, B=1, C=1), 'controller'):.5f}")  # √2
    1.41421
    """
    if not isinstance(kind, str) or kind not in ("future", "past", "dual", *_TAKEN):
        raise InputError(f"kind must be 'future', 'past', 'dual', 'regulator' or 'controller', not {kind!r}")
    given = {"disturbances": disturbances, "sensors": sensors, "noise": noise, "Q": Q, "R": R, "N": N}
    extra = [name for name, value in given.items() if value is not None and name not in _TAKEN.get(kind, ())]
    if extra:
        kinds = " or ".join(repr(other) for other, names in _TAKEN.items() if extra[0] in names)
        raise InputError(f"{extra[0]} applies to kind={kinds}, not to {kind!r}")
    if kind not in _TAKEN:
        return energy_limit(system, kind)
    if kind == "regulator" and disturbances is None:
        raise InputError("kind='regulator' needs disturbances, the list of the inputs that are not controls")
    with blas_for(checked_system(system).n):
        if kind == "controller":
            problem = HinfProblem.of(Wiring.of_sensors(system, disturbances, sensors, 1.0 if noise is None else noise))
            limit = Synthesis(problem.small, problem.basis).limit
        else:
            cost = RunningCost.checked(system, Q, R, N, disturbances=disturbances, gamma=1.0)
            limit = game_limit(Equation.of_regulator(system, cost))
    if limit.doubt:
        warn_accuracy(limit.doubt)
    return limit.value
