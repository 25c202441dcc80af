"""The state of rest and the input that hold the set points, or the nearest that the limits allow.

Each sample takes one Gauss–Newton step of a limited length, so the target follows the set points and the biases.
"""

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Map, Operations
from ...plants.systems.dynamics import Dynamics

DIFFERENCE = 2.0**-12  # of a typical size. A gain needs few digits, and so long a step keeps rounding out of it.
_LONGEST_STEP = 0.25  # of a typical size, or of the target if that is larger
_INPUT_WEIGHT, _DAMPING, _HELD = 1e-6, 1e-3, 1e6  # beside the errors: of spare inputs, of a step, and of one at a limit
_RESERVE = 0.1  # of the limits, which an unstable plant keeps for its feedback
_AT_LIMIT = 1e-30  # any distance beyond a limit is above this, which is still a number in single precision
_SINGULAR = 1e-8


class Target:
    """`imbalance` takes the state above the input, and the biases above the set points. It vanishes at the target."""

    def __init__(
        self, imbalance: Map, model: Dynamics, biases: int, readings: Array, limits: tuple[Array, Array]
    ) -> None:
        (n, m), tracked, self.imbalance = model.B.shape, len(readings), imbalance
        poles = np.linalg.eigvals(model.A)
        share = 1 - _RESERVE * (poles.real.max() > np.sqrt(_SINGULAR) * np.abs(poles).max())
        self.order, self.limits = n, (share * limits[0], share * limits[1])
        jacobian = NUMPY.differenced(imbalance, np.zeros((n + m, 1)), np.zeros((biases + tracked, 1)), _SINGULAR)[1]
        jacobian = jacobian.reshape(n + tracked, n + m)
        sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
        if not sizes.all() or np.linalg.svd(jacobian / sizes, compute_uv=False)[-1] < 100 * _SINGULAR:
            raise InputError(
                "no constant input holds the tracked sensors at other values than zero, independently of each other, "
                "as with a velocity or the angle of a pole that stands; track other sensors"
            )
        # The weights are those for a steady gain of 1.
        self.weight = min(1.0, np.linalg.norm(np.linalg.pinv(jacobian / sizes)[:, n:] / sizes[n:, 0], 2) ** -2)
        # The matrix [[diagonal, Jᵀ], [J, -I on the errors]], as places among J, the diagonal, 0 and -1.
        entries, size = np.arange(jacobian.size).reshape(jacobian.shape), 2 * n + m + tracked
        places = np.full((size, size), jacobian.size + n + m)
        places[n + m :, : n + m], places[: n + m, n + m :] = entries, entries.T
        places[np.diag_indices(size)] = jacobian.size + np.r_[: n + m, [n + m] * n, [n + m + 1] * tracked]
        self._places = places.ravel()

    def improved(self, target: Array, held: Array, ops: Operations) -> Array:
        """An input that is pressed against its limit is kept just beyond it, which marks it as held there."""
        n = self.order
        wanted = target[n:, :]
        point = ops.joined([target[:n, :], v := ops.clip(wanted, *self.limits)])
        imbalance, jacobian = ops.differenced(self.imbalance, point, held, DIFFERENCE)
        of_inputs = ops.where_below(wanted - v, _AT_LIMIT, self.weight * (_DAMPING + _INPUT_WEIGHT), _HELD)
        parts = [jacobian, np.full((n, 1), self.weight * _DAMPING), of_inputs, np.array([[0.0], [-1.0]])]
        right = ops.joined([np.zeros((n, 1)), v * (-self.weight * _INPUT_WEIGHT), -imbalance])
        step = ops.solve_square(ops.joined(parts)[self._places], right)[: len(point), :]
        squares = ops.column_sums(step * step) / (1 + ops.column_sums(point * point))
        return point + ops.where_below(squares, np.inf, step / ops.functions.sqrt(1 + squares / _LONGEST_STEP**2), 0.0)
