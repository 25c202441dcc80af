"""Singular perturbation: the dropped states are not set to zero, but to where they come to rest.

For trial and test vectors U and L, the state x = X z + Y u has Lᵀx = z, and a rate along U alone: A x + B u = E U z'.
At rest z' is zero, and so x is the full model's own steady state.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..numerics.linalg.pencil import Pencil
from ..numerics.linalg.tall import column_norms, inner
from ..numerics.runtime.checks import Array, dense
from ..plants.systems.dynamics import Dynamics

# A may be singular, so it is factorised with a shift: these shares of the fastest kept pole, in turn. The first suits
# a chain of integrators, and the last slow dropped poles.
_SHIFTS = 1e-3, 1e-6, 1e-10
_MOST_STEPS, _SETTLED = 60, 1e-8  # of the refinement that makes up for the shift


class Steady(NamedTuple):
    """The trial vectors X, the test vectors in the place of L, and the reduced model's whole feedthrough."""

    states: Array
    costates: Array
    D: Array


def steady_bases(model: Dynamics, U: Array, L: Array) -> Steady:
    pencil, order, B = model.pencil(), U.shape[1], dense(model.B)
    W = model.mass.solve(L, transpose=True)
    fastest = float(np.abs(np.linalg.eigvals(inner(W, pencil.apply(U)))).max())
    for shift in (max(share * fastest, 3 * pencil.rate_floor) for share in _SHIFTS):
        with suppress(SolveError):
            X, Y = np.hsplit(_at_rest(pencil, shift, U, L, B), [order])
            tests = _at_rest(pencil.T, shift, W, pencil.mass(U), B[:, :0])
            return Steady(X, pencil.T.mass(tests), model.C @ Y + (0 if model.D is None else model.D))
    raise SolveError(
        f"the steady gain cannot be matched at order {order}, as the dropped states have no state of rest; use another "
        "order or eta=0, or leave out match_dc"
    )


def _at_rest(pencil: Pencil, shift: float, U: Array, L: Array, B: Array) -> Array:
    """X and Y side by side."""
    order, solve, EU = U.shape[1], pencil.solver(shift), pencil.mass(U)
    reached, forcing = solve(EU), np.hstack([np.zeros(U.shape), B])
    wanted = np.eye(order, forcing.shape[1])
    found, rates, change = U @ wanted, np.zeros(wanted.shape), np.inf
    for _ in range(_MOST_STEPS):
        step = solve(EU @ rates - pencil.apply(found) - forcing)
        faster = np.linalg.lstsq(L.T @ reached, wanted - L.T @ (found + step), rcond=0)[0]
        step += reached @ faster
        found, rates, before = found + step, rates + faster, change
        scales = column_norms(found) + _SETTLED * column_norms(found).max()
        if (change := (column_norms(step) / scales).max()) >= before / 2:
            break
    if not change <= _SETTLED:
        raise SolveError("the refinement does not settle")
    return found
