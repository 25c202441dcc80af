"""Any kind of energy by its name, for studies and the command line."""

from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import Array
from ..backends.registry import BackendLike
from ..compression.reuse import Reuse
from ..hjb.equation import Equation
from ..hjb.kinds import checked_kind
from .function import Energy
from .reach import ReachEnergy
from .solve import solve_energy
from .solve_reach import solve_reach


def equation_kind(kind: str) -> str:
    """The kind of the equation that this kind of energy solves."""
    return "dual" if isinstance(kind, str) and kind == "reach" else checked_kind(kind)


def solve_kind(
    kind: str,
    equation: Equation,
    degree: int,
    backend: BackendLike,
    of: ArrayLike | None = None,
    reuse: Reuse | None = None,
) -> Energy:
    if kind == "reach":
        return solve_reach(equation, degree, backend, of)
    if of is not None:
        raise InputError(f"of applies to the reach energy, not to the {kind} energy")
    return solve_energy(equation, degree, backend, reuse=reuse)


def value_at_state(energy: Energy, x: Array) -> float | None:
    """None for the dual, which is no function of the state."""
    if isinstance(energy, ReachEnergy):
        return float(energy(energy.of @ x))
    return None if energy.kind == "dual" else float(energy(x))
