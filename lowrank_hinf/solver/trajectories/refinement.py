"""The terms at given states, cheaply, in rounds of rising accuracy whose differences verify them.

Each round has finer steps and, on a large model, a larger Krylov space. So the change from one round to the next
measures the whole error of the earlier one, and the later one is far better than that.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from ...errors import SolveError
from ...numerics.linalg.lowrank import unit_norm
from ...numerics.linalg.tall import column_norms
from ...numerics.runtime.checks import Array
from ...plants.systems.point_series import Series
from ..hjb.quadratic import Quadratic
from .coordinates import Coordinates, InSpace, Projection
from .expansion import Expander
from .growth import Growth
from .krylov import KrylovSpaces
from .reference import Reference, reference_terms
from .space import Unfit
from .stepping import nodes_for

FINEST = 1e-14
GAIN = 30  # of accuracy from one round to the next
_STEP_SLACK = 10  # the terms err by about a tenth of the steps' tolerance
_COARSEST = 1e-4  # a coarser round would be no cheaper
_PROJECT_FROM = 1000  # states, where a factorisation or a costate is costly
_PROJECT_BAND_FROM = 20_000  # states, where it is not, and the gain is in memory traffic alone
_MOST_IMPULSES = 32  # inputs; with more, one backward sweep is cheaper than a response to each
_SAMPLES = 32  # of the nonlinear terms in the first round; later rounds take multiples
_OSCILLATING = 48  # steps; a decay without oscillation takes fewer, however stiff
_SWINGS = 3  # reversals that make a response a wave in fewer steps too; a decay with advection has one or two
_FAINT_SWING = 0.1  # of the peak; a higher term sees too little of a smaller one for it to count
_ALIGNED = 0.5  # the cosine from which a state counts as pointing along or against an earlier one
_WAVE_NODES = 10  # these follow a wave with about one node a radian, where 4 need five; more lose digits
_WAVE_STEPS = 5  # the errors of a wave's steps add up, so beyond this many each gets its share of the accuracy
_WAVE_ROUNDING = 1e-11  # a finer tolerance needs those digits
_LEAST_PROGRESS = 3  # a round that reduces the change less than this has met rounding, or a space that cannot serve
_ROUNDING_GAP = 1e-5  # rounding is to blame only once the accuracy asked for is this far below the change
_CHEAP_FLOPS = 2e10  # of a round
_GROWING_GAIN = 10  # of the accuracy of a space that grows on, as each digit costs directions
_SETTLED = 8  # times that accuracy: a smaller change from one round to the next does not blame the steps
_STEP_FLOPS, _ENTRY_FLOPS = 3e7, 3000  # what a step costs in Python, and for each nodal value, in the time of flops


class TooLongToFollow(SolveError):
    """The trajectories would cost more than was allowed for them."""


class Refinement:
    """`reference` is the latest round and `previous` the one before, or the same while there is only one.

    With `most_flops`, trajectories that would cost more raise `TooLongToFollow` before the work is done. `bends` are
    those of `reference_terms`. The coordinates of the `first` round may be given.
    """

    def __init__(
        self,
        quadratic: Quadratic,
        X: Array,
        degree: int,
        accuracy: float,
        most_flops: float = np.inf,
        bends: Series | None = None,
        first: Coordinates | None = None,
    ) -> None:
        self.quadratic, self.X, self.degree, self.bends = quadratic, X, degree, bends or {}
        self.accuracy = float(np.clip(accuracy, GAIN * FINEST, _COARSEST))
        self.orders = _orders([k - 1 for k in quadratic.equation.degrees(degree)[1:]], list(self.bends), degree)
        self.by_duality = not quadratic.equation.a or quadratic.equation.dynamics.B.shape[1] <= _MOST_IMPULSES
        self._rounds: list[Reference] = []
        self._changes = [np.inf]
        self._needs_factors = False
        self._forcing: tuple[Array, Array] | None = None
        self.oscillating, self._slack = False, float(_STEP_SLACK)
        self._spaces = None if first else self._krylov_spaces()
        self._first: Coordinates | None = first or self._coordinates(self.accuracy)
        self._steps = self._pilot(self._first, most_flops)

    @property
    def reference(self) -> Reference:
        return self._rounds[-1]

    @property
    def previous(self) -> Reference:
        return self._rounds[max(0, self.count - 2)]

    @property
    def flops(self) -> float:
        """The cost of the latest round."""
        return self._steps * self._step_flops()

    @property
    def is_cheap(self) -> bool:
        """Whether rounds are worth adding until even an error far below the tolerance is resolved."""
        return self.flops < _CHEAP_FLOPS and not self._needs_factors

    @property
    def count(self) -> int:
        """Of the rounds so far."""
        return len(self._rounds)

    @property
    def change(self) -> float:
        """Of the terms in the latest round, relative to themselves. It is infinite in the first."""
        return self._changes[-1]

    @property
    def unseen(self) -> float:
        """An error of the latest round that no change from the one before shows, beyond the Riccati solution's."""
        return 0.0

    def keep_first(self, count: int) -> None:
        """Follow only that many of the states. For use before the first round."""
        self.X = self.X[:count]

    def refine(self, gain: float = GAIN, if_cheap: bool = False) -> bool:
        """Add a round. False if no finer one is to be had.

        One that turns out to need the full model, with factors for each length of step, is not cheap after all.
        """
        if self.accuracy <= FINEST or (self._stagnant and self.accuracy < _ROUNDING_GAP * self._changes[-1]):
            return False
        accuracy = max(FINEST, self.accuracy / gain) if self._rounds else self.accuracy
        had_space = self._spaces is not None
        coordinates, self._first = self._first or self._coordinates(accuracy), None
        if if_cheap and had_space and self._spaces is None and self.quadratic.loop.shifts.family.costly:
            self._needs_factors = True
            return False
        self.accuracy = accuracy
        self._rounds.append(self._terms(coordinates, self.accuracy))
        self._steps = self.reference.steps
        if len(self._rounds) > 1:
            self._changes.append(max(self.reference.relative_error(*term) for term in self.previous.values.items()))
            if self._stagnant and self._spaces is not None:
                self._spaces, self._changes = None, [np.inf]
        return True

    @property
    def _stagnant(self) -> bool:
        """Changes of order 1 do not count: they are those of a term that cancels, until that is resolved."""
        return len(self._changes) > 1 and self._changes[-2] / _LEAST_PROGRESS < self._changes[-1] < _COARSEST

    def _krylov_spaces(self) -> KrylovSpaces | None:
        loop = self.quadratic.loop
        costly = loop.shifts.family.costly or self.quadratic.is_implicit
        if not self.by_duality or loop.n < (_PROJECT_FROM if costly else _PROJECT_BAND_FROM):
            return None
        sources = (
            np.vstack([self.X, *(unit_norm(rows) * np.linalg.norm(self.X) for rows in self.bends.values())])
            if self.bends
            else self.X
        )
        spaces = KrylovSpaces(self.quadratic, sources.T, self.orders, self.accuracy / GAIN)
        if len(self.orders) > 1 and (space := spaces.space(_COARSEST, None)):
            # The higher orders need samples of the nonlinear terms, which a rough round without them provides.
            self._terms(Projection(self.quadratic, space, _SAMPLES, np.random.default_rng(0)), _COARSEST)
        return spaces

    def _coordinates(self, accuracy: float) -> Coordinates:
        space = self._spaces.space(accuracy, self._forcing) if self._spaces else None
        if space is None:
            self._spaces = self._forcing = None
            return Coordinates(self.quadratic)
        count = len(self._rounds) + 2
        return Projection(self.quadratic, space, _SAMPLES * count, np.random.default_rng(count))

    def _expander(self, coordinates: Coordinates, accuracy: float) -> Expander:
        tol = max(FINEST, accuracy * self._slack)
        nodes = _WAVE_NODES if self.oscillating and tol > _WAVE_ROUNDING else nodes_for(tol)
        return Expander(coordinates, self.orders, tol, nodes, self.by_duality, "waves" if self.oscillating else "decay")

    def _terms(self, coordinates: Coordinates, accuracy: float) -> Reference:
        reference = reference_terms(self._expander(coordinates, accuracy), self.X, self.degree, bends=self.bends)
        self._forcing = coordinates.sampled_forcing()
        return reference

    def _pilot(self, coordinates: Coordinates, most_flops: float) -> int:
        """Find whether a random combination of the states oscillates, and return the steps that it takes."""
        x = self.X.T @ np.random.default_rng(0).standard_normal((len(self.X), 1))
        rough = Expander(coordinates, [], _STEP_SLACK * _COARSEST, 4, False)
        steps, swings = _steps_and_swings(islice(rough.free_path(x), _OSCILLATING))
        if steps < _OSCILLATING and swings < _SWINGS:
            return steps
        self.oscillating, self._slack = True, 1.0
        most = int(min(1e9, most_flops / self._step_flops()))
        steps = sum(1 for _ in islice(self._expander(coordinates, self.accuracy).free_path(x), most))
        if steps == most:
            raise TooLongToFollow(f"the trajectories oscillate for more than {most} steps, too long to follow")
        self._slack = _WAVE_STEPS / max(steps, _WAVE_STEPS)
        return steps

    def _step_flops(self) -> float:
        entries = self.X.size * (_WAVE_NODES if self.oscillating else 4)
        return max(1, 2 * len(self.orders) - 1) * (_STEP_FLOPS + _ENTRY_FLOPS * entries)


class GrowingRefinement(Refinement):
    """Each round is in the space of a `growth`, with that space's own Riccati solution as its `quadratic`.

    So it owes nothing to any other solution. The gain has about the relative error `gain_error` at every state.
    Steps are cheaper than directions, so the space grows on only once finer steps have ceased to change the terms.
    """

    def __init__(
        self, growth: Growth, gain_error: float, X: Array, degree: int, accuracy: float, most_flops: float = np.inf
    ) -> None:
        self.growth = growth
        self.gain_error = gain_error
        self.X = X
        self._grow(min(accuracy, _COARSEST))
        super().__init__(self.quadratic, X, degree, accuracy, most_flops, first=self._inside)

    @property
    def is_cheap(self) -> bool:
        return False

    @property
    def unseen(self) -> float:
        """That of the space. It does not change in every round."""
        return self._space_accuracy

    def refine(self, gain: float = GAIN, if_cheap: bool = False) -> bool:
        if self.change < _SETTLED * self._space_accuracy:
            try:
                self._grow(self._space_accuracy / _GROWING_GAIN)
            except Unfit:
                return False
        return super().refine(gain)

    def _coordinates(self, accuracy: float) -> Coordinates:
        return self._inside

    def _grow(self, accuracy: float) -> None:
        growth = self.growth
        growth.add_states(self.X.T, accuracy, replacing=True)
        growth.grow(accuracy, self.gain_error, depth=int(len(growth.orders) > 1))
        self.quadratic = growth.space.quadratic(min(accuracy, self.gain_error))
        self._inside = InSpace(self.quadratic, growth.space)
        self._space_accuracy = accuracy


def _steps_and_swings(path: Iterable[Array]) -> tuple[int, int]:
    """The length of one state's path, and how often it turns against the largest state that it has reached."""
    steps, swings, peak = 0, 0, 0.0
    for values in path:
        steps += 1
        for state, size in zip(values.T, column_norms(values), strict=True):
            if size > peak:
                peak, axis = size, state / size
            elif size > _FAINT_SWING * peak and state @ axis < -_ALIGNED * size:
                swings, axis = swings + 1, -axis
    return steps, swings


def _orders(own: list[int], bent: list[int], degree: int) -> list[int]:
    """Those of the trajectories that do not vanish: the equation's own, and what bends in the start add to them."""
    found = set(own)
    for order in range(2, degree) if bent else ():
        if order in bent or any(order + 1 - lower in found for lower in found):
            found.add(order)
    return sorted(found)
