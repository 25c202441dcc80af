"""Unstable modes that a space lacks, because nothing has excited them. Its feedback would leave them unstable.

If A and E are symmetric and σE - A is positive definite, all poles of the open loop are real and below σ. The space
must then hold as many unstable ones as there are: Lanczos' method shows that no other is left beside them. With that
count, Nyquist's criterion carries the stability of the projected loop over to the full one, whose response to the
inputs the space holds. Any other model has its full closed loop tested by `unstable_mode`.
"""

import numpy as np
import scipy.linalg

from ...numerics.linalg.ladder import Ladder
from ...numerics.linalg.stability import eigenvector, unstable_mode
from ...numerics.linalg.tall import inner, times
from ...numerics.runtime.checks import Array
from .space import Space

_RISK = 1e-6  # of missing an unstable mode
_BOUND_FACTOR = 1.648  # in Kuczyński and Woźniakowski's bound on that risk
_MOST_STEPS = 40  # of Lanczos' method; more are needed only for a pole that lies very close to the axis


def hidden_modes(space: Space, ladder: Ladder, rng: np.random.Generator) -> Array | None:
    """Columns that span an unstable mode of the full closed loop, from both sides. None if that loop is stable."""
    if (shift := _definite_shift(space, ladder)) is not None:
        is_decided, mode = _by_lanczos(space, ladder, shift, rng)
        if is_decided:
            return mode
    small = space.solved()
    gain = space.mass(times(space.V, small.W2 @ small.B))
    equation = space.equation
    gain = equation.over_weight((gain if equation.cross is None else gain + equation.cross).T).T
    loop = space.pencil.with_feedback(space.B, equation.a * gain) if equation.a else space.pencil
    found = unstable_mode(loop)
    left = None if found is None else eigenvector(loop.T, found.value if found.value.imag else found.value.real)
    space.pencil.shifts.release(keeping=ladder.shifts)
    return None if found is None or left is None else np.hstack([found.V, left.real, left.imag])


def _definite_shift(space: Space, ladder: Ladder) -> float | None:
    """The lowest shift σ for which σE - A and E are known to be symmetric and positive definite, if there is one."""
    shifts = space.pencil.shifts
    if not (shifts.family.is_symmetric and shifts.family.costly and space.equation.dynamics.mass.is_definite):
        return None
    return next((shift for shift in ladder.shifts if shifts.is_below(shift)), None)


def _by_lanczos(space: Space, ladder: Ladder, shift: float, rng: np.random.Generator) -> tuple[bool, Array | None]:
    """Whether it could decide, and a further unstable mode if it found one.

    A pole λ is the eigenvalue θ = σ / (σ - λ) of σ (σE - A)⁻¹ E, which is 1 or more unless the pole is stable. The
    number of steps that rules that out is from Kuczyński and Woźniakowski (1992).
    """
    small = space.solved()
    poles, vectors = np.linalg.eigh(small.A)
    n = space.pencil.n
    known = times(space.V, vectors[:, poles > -space.pencil.rate_floor])
    deflated = known.shape[1]
    basis = np.empty((deflated + _MOST_STEPS + 1, n))
    basis[:deflated] = known.T
    diagonal: list[float] = []
    beside: list[float] = []
    v = rng.standard_normal((n, 1))
    for step in range(_MOST_STEPS + 1):
        earlier = basis[: deflated + step].T
        weights = inner(earlier, space.mass(v))
        v = v - times(earlier, weights)
        size = float(np.sqrt(np.vdot(v, space.mass(v))))
        if step:
            diagonal.append(float(weights[-1, 0]))
            values, ritz = scipy.linalg.eigh_tridiagonal(diagonal, beside)
            if values[-1] >= 1:
                return True, times(earlier[:, deflated:], ritz[:, -1:])
            if _BOUND_FACTOR * np.sqrt(n) * np.exp(-np.sqrt(1 - values[-1]) * (2 * step - 1)) < _RISK:
                return True, None
            beside.append(size)
        basis[deflated + step] = v[:, 0] / size
        v = -shift * ladder.solve(shift, space.mass(v / size))
    return False, None
