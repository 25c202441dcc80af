"""The state of rest and the input that hold the set points, or the nearest that the limits allow.

Each sample takes one damped Gauss–Newton step of a limited length, so the target follows the set points and the biases.
"""

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array
from ...plants.recording.operations import NUMPY, Map, Operations
from ...plants.systems.dynamics import Dynamics
from ...solver.hjb.limits import Limits

# A saved controller is run by this code again, so none of these is for tuning. Weights are beside that of the errors.
DIFFERENCE = 2.0**-12  # of a typical size; a gain needs few digits, and so long a step keeps rounding out of it
_LONGEST_STEP = 0.25  # of a typical size, or of the target if that is larger, as the Jacobian holds no further
_INPUT_WEIGHT = 1e-6  # so that spare inputs settle at their least values, and leave no error that can be seen
_STEP_WEIGHT = 1e-3  # the damping, which keeps a step short where the Jacobian is nearly singular
_HELD_WEIGHT = 1e6  # on the step of an input that is at its limit, which then stays there
_RESERVE = 0.1  # of the limits, which an unstable plant keeps for its feedback
_AT_LIMIT = 1e-30  # any distance beyond a limit is above this, which is still a number in single precision
_FINE_DIFFERENCE = 1e-8  # for the Jacobian at the origin, whose rank is to be seen
_SINGULAR = 1e-6  # the least singular value of that Jacobian with unit rows, well above the error of its differences
_UNSTABLE = 1e-4  # the real part of a pole that counts as unstable, beside the size of the largest


class Target:
    """A target is a state above an input, at which the `imbalance` vanishes.

    That takes a target, and so many `biases` above so many `tracked` set points. It gives the rate above the errors of
    the tracked sensors. `limits` are those of a target's input.
    """

    def __init__(self, imbalance: Map, model: Dynamics, biases: int, tracked: int, limits: Limits) -> None:
        n, m = model.B.shape
        self._imbalance = imbalance
        self._order = n
        poles = np.linalg.eigvals(model.A)
        is_unstable = poles.real.max() > _UNSTABLE * np.abs(poles).max()
        share = 1 - _RESERVE if is_unstable else 1.0
        self.limits = share * limits[0], share * limits[1]
        _, jacobian = NUMPY.differenced(
            imbalance, np.zeros((n + m, 1)), np.zeros((biases + tracked, 1)), _FINE_DIFFERENCE
        )
        self._weight = _weight_for_unit_gain(jacobian.reshape(n + tracked, n + m), n)
        self._places = _places_in_saddle_matrix(n, m, tracked)

    def improved(self, target: Array, given: Array, ops: Operations) -> Array:
        """Take one step. An input that is pressed against its limit is kept just beyond it, which marks it as held."""
        n = self._order
        wanted = target[n:, :]
        v = ops.clip(wanted, *self.limits)
        point = ops.joined([target[:n, :], v])
        imbalance, jacobian = ops.differenced(self._imbalance, point, given, DIFFERENCE)
        input_weights = ops.where_below(
            wanted - v, _AT_LIMIT, self._weight * (_STEP_WEIGHT + _INPUT_WEIGHT), _HELD_WEIGHT
        )
        state_weights = np.full((n, 1), self._weight * _STEP_WEIGHT)
        entries = [jacobian, state_weights, input_weights, np.array([[0.0], [-1.0]])]
        right_side = ops.joined([np.zeros((n, 1)), v * (-self._weight * _INPUT_WEIGHT), -imbalance])
        step = ops.solve_square(ops.joined(entries)[self._places], right_side)[: len(point), :]
        squares = ops.column_sums(step * step) / (1 + ops.column_sums(point * point))
        shortened = step / ops.functions.sqrt(1 + squares / _LONGEST_STEP**2)
        return point + ops.where_below(squares, np.inf, shortened, 0.0)


def _weight_for_unit_gain(jacobian: Array, n: int) -> float:
    """Give the factor that makes the weights those for a steady gain of 1. Refuse sensors that have no such gain."""
    sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
    if not sizes.all() or np.linalg.svd(jacobian / sizes, compute_uv=False)[-1] < _SINGULAR:
        raise InputError(
            "no constant input holds the tracked sensors at other values than zero, independently of each other, "
            "as with a velocity or the angle of a pole that stands; track other sensors"
        )
    target_per_set_point = np.linalg.pinv(jacobian / sizes)[:, n:] / sizes[n:, 0]
    return min(1.0, float(np.linalg.norm(target_per_set_point, 2)) ** -2)


def _places_in_saddle_matrix(n: int, m: int, tracked: int) -> Array:
    """Lay out the matrix [[weights, Jᵀ], [J, -I on the errors]] of a step, which holds the rate at zero exactly.

    Each entry is a place in one list: the entries of J, then the diagonal of the weights, then 0, and then -1.
    """
    unknowns = n + m
    of_jacobian = np.arange((n + tracked) * unknowns).reshape(n + tracked, unknowns)
    of_weights = of_jacobian.size + np.arange(unknowns)
    of_zero = of_jacobian.size + unknowns
    places = np.full((unknowns + n + tracked,) * 2, of_zero)
    places[unknowns:, :unknowns] = of_jacobian
    places[:unknowns, unknowns:] = of_jacobian.T
    places[np.diag_indices(len(places))] = [*of_weights, *[of_zero] * n, *[of_zero + 1] * tracked]
    return places.ravel()
