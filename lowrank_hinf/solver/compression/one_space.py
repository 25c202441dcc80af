"""The route that projects first: one small space for the result, and a second one that checks it.

The two share the factorisations, and nothing else. Each has its own random draws and its own Riccati solution.
"""

from contextlib import suppress

import numpy as np

from ...numerics.linalg.gramians import Gramians
from ...numerics.linalg.ladder import Ladder
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.riccati import is_low_rank
from ...numerics.linalg.tall import times
from ...numerics.runtime.checks import Array
from ...numerics.runtime.memory import available
from ...numerics.tensors.symmetric import gram_tensor
from ...plants.systems.dynamics import Dynamics
from ..hjb.equation import Equation
from ..hjb.quadratic import Quadratic
from ..trajectories.coordinates import InSpace
from ..trajectories.growth import Growth
from ..trajectories.hidden_modes import hidden_modes
from ..trajectories.reference import relative_norm
from ..trajectories.space import Space, Unfit
from .basis import Basis, Effort
from .error_estimate import ErrorEstimator, growing_estimator
from .quadratic_term import QuadraticTerm
from .states import Interest

_FEWEST_STATES = 1000  # a smaller model is solved as fast by iterations
_MOST_INPUTS = 32  # the gain takes several directions for each
_LEAST_TOL = 1e-9  # below it, rounding in the projection limits the gain
_MOST_DIRECTIONS = 500  # beyond, the dense solves of a round cost more than iterations on the full model
_LARGEST_SHARE = 1 / 3  # of the states, for the same reason
_SPACES = 4  # so many of the largest size are to fit in memory
_UNDAMPED_SHARE = 0.25  # of the states: with so many that do not act on their own rates, a model carries waves
_GAIN_SHARE = 0.5  # of tol, for the estimate of the gain's error in the first space
_CHECK_GAIN_SHARE = 0.2  # the same in the second
_REACH_TRUNCATION = 1e-5  # of the Gramian of B, which the default states cut further
_FINER = 10  # of the errors, for each enrichment
_MOST_MODE_COLUMNS = 48  # for unstable modes that nothing excites, each of which takes up to four
_OVERSHOOT = 3  # a refinement of the first space aims this much lower than needed, so that one is enough
_MOST_REFINEMENTS = 2  # of the first space, where the second shows that its quadratic term is too coarse


def suits_one_space(equation: Equation, degree: int, tol: float) -> bool:
    """Whether this route is worth trying."""
    is_nonlinear = len(equation.degrees(degree)) > 1
    return equation.direction > 0 and is_nonlinear and tol >= _LEAST_TOL and dissipates(equation.dynamics)


def dissipates(dynamics: Dynamics) -> bool:
    """Whether the model is large, has few inputs, and seems to dissipate in the inner product of its E."""
    inputs = dynamics.B.shape[1]
    if dynamics.dimension < _FEWEST_STATES or inputs > _MOST_INPUTS:
        return False
    has_waves = (dynamics.A.diagonal() == 0).mean() > _UNDAMPED_SHARE
    return is_low_rank(dynamics.A, dynamics.mass.E, inputs, 0) and dynamics.mass.is_symmetric and not has_waves


class OneSpace:
    """The first space. `quadratic` and `w2` are its solution, which changes whenever it grows.

    A solution that is `known` already, as a factor, takes the place of that. Its gain and stability need no more work.
    The two spaces of an `earlier` route on the same model are taken over, each by its own kind, with their factors.
    """

    def __init__(
        self,
        equation: Equation,
        degree: int,
        tol: float,
        rng: np.random.Generator,
        known: Quadratic | None = None,
        earlier: "OneSpace | None" = None,
    ) -> None:
        self.equation = equation
        self.tol = tol
        self.known = known
        self.orders = [k - 1 for k in equation.degrees(degree)[1:]]
        self.ladder: Ladder = (
            earlier.ladder if earlier else Ladder((known and known.open_loop) or equation.dynamics.pencil())
        )
        self.modes = np.zeros((equation.dynamics.n, 0))  # that only the test of stability has shown
        self._rng, self._check_rng = rng.spawn(2)
        self._growth: Growth = self._new_growth(self._rng, earlier._growth if earlier else None)
        self._check: Growth | None = earlier._check if earlier else None
        self._error = tol
        self._gain_error = np.inf if known else _GAIN_SHARE * tol
        self._depth = 0
        self._is_verified = known is not None
        self._solution: tuple[int, Quadratic, QuadraticTerm] | None = None

    @property
    def quadratic(self) -> Quadratic:
        return self._solved()[0]

    @property
    def w2(self) -> QuadraticTerm:
        return self._solved()[1]

    def reachable(self) -> Array:
        """Solves for the gain alone, and returns a factor of the Gramian of B, as the default states need."""
        self._grow_until_stable()
        space = self._growth.space
        small = space.solved()
        self.ladder.start_at(self.ladder.pencil.shifts.near(small.slowest_rate).real)
        factor = principal_factor(small.form.gramian_factor(small.B), _REACH_TRUNCATION)
        return unit_norm(principal_factor(times(space.V, factor), _REACH_TRUNCATION))

    def grow_for(self, states: Array, error: float, depth: int) -> None:
        """So that the terms at states like these rows have about this relative error."""
        self._error = error
        self._depth = depth
        self._growth.add_states(states.T, error)
        self._grow_until_stable()

    def checked_by(self, X: Array, degree: int, resolution: float, draws: bool, most_flops: float) -> ErrorEstimator:
        """The estimator in a second space, at the rows of X. The arguments are those of `Checker.estimator`."""
        growth = self._check = self._new_growth(self._check_rng, self._check)
        growth.space.hold(self.modes)
        return growing_estimator(growth, _CHECK_GAIN_SHARE * self.tol, X, degree, resolution, draws, most_flops)

    def confirm(self, checked: Quadratic, X: Array, error: float) -> None:
        """Grows on until the gain at every state, and the quadratic term at the rows of X, agree with the check's."""
        values = checked.products(X.T, X.T)
        for _ in range(_MOST_REFINEMENTS + 1):
            of_gain = self.gain_error(checked) / self.tol
            of_values = relative_norm(self.quadratic.products(X.T, X.T) - values, values) / error
            if of_gain <= 1 - _CHECK_GAIN_SHARE and of_values <= 1:
                return
            if self.known:
                break
            self._gain_error /= max(1.0, _OVERSHOOT * of_gain)
            self._error /= max(1.0, _OVERSHOOT * of_values)
            self._growth.grow(self._error, self._gain_error, self._depth)
        raise Unfit("its quadratic term does not settle")

    def gain_error(self, checked: Quadratic) -> float:
        """That of the linear feedback at white noise, in the model's units or the user's, whichever is larger."""
        if not self.equation.a:
            return 0.0
        scaling = self.equation.model.scaling
        pair = self.quadratic.gain - checked.gain, checked.gain
        for_user = [scaling.inputs.times(self.equation.argument_scales.over(gain).T) for gain in pair]
        return max(relative_norm(*pair), 0.0 if self.equation.is_dual else relative_norm(*for_user))

    def basis(self, interest: Interest, effort: Effort, level: int, rng: np.random.Generator) -> Basis:
        """At each further `level` the space first grows, for more states and more finely."""
        if level:
            depth = effort.depth if len(self.orders) > 1 else 0
            with suppress(Unfit):  # what it holds by then may do, and the check will show that
                self.grow_for(interest.samples(rng, effort.samples), self._error / _FINER, depth)
        space = self._growth.space
        inside = InSpace(self.quadratic, space)
        return Basis(inside, Gramians(inside.loop, steps=0), self._growth.start, self.orders, effort, rng)

    def _new_growth(self, rng: np.random.Generator, earlier: Growth | None) -> Growth:
        if earlier is not None:
            return earlier.for_equation(self.equation, self.orders, rng)
        n = self.equation.dynamics.dimension
        most = int(min(_MOST_DIRECTIONS, _LARGEST_SHARE * n, available() / (_SPACES * 8 * n)))
        return Growth(Space(self.equation, self.ladder.pencil, most), self.ladder, self.orders, rng)

    def _grow_until_stable(self) -> None:
        growth = self._growth
        growth.grow(self._error, self._gain_error, self._depth)
        while not self._is_verified:
            mode = hidden_modes(growth.space, self.ladder, self._rng)
            self._is_verified = mode is None
            if mode is not None:
                self.modes = np.hstack([self.modes, mode])
                if self.modes.shape[1] > _MOST_MODE_COLUMNS:
                    raise Unfit("too many unstable modes are hidden from it")
                growth.space.hold(mode)
                growth.grow(self._error, self._gain_error, self._depth)

    def _solved(self) -> tuple[Quadratic, QuadraticTerm]:
        space = self._growth.space
        if self._solution is None or self._solution[0] != space.size:
            quadratic = self.known or space.quadratic(self.tol)
            w2 = QuadraticTerm(gram_tensor(quadratic.factor.Z, quadratic.factor.signs), 0.0)
            self._solution = space.size, quadratic, w2
        return self._solution[1:]
