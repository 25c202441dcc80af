"""How a space grows: by the residuals that its own solution leaves in the full equations.

Each round solves the projected problem, and puts a few random draws of its states and costates, weighted by their
Gramians, into the full equations. A solve with A - σE turns each residual into about the error that it causes. The part
of that which is new to the space measures the error, and then joins it. The errors of the gain, and the responses to
samples of the nonlinear terms, are treated in the same way.

Each shift σ serves the band of rates around it. A higher one is added only where the errors above the last band stall.
"""

from dataclasses import dataclass
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from ...numerics.linalg.ladder import Ladder
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.tall import column_dots, inner, stacked, times
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.progress import progress
from ..hjb.equation import Equation
from .series import forcing
from .space import Projected, Space, Unfit, padded

_DRAWS = 4  # of each kind in a round; more make fewer rounds, and more solves
_SIZE_A_DRAW = 24  # in a larger space a round costs more than its solves, so it takes a draw for so many directions
_KEPT = 1 / 6  # of the accuracy: a new direction above this joins the space
_MOST_SEEDS = 32  # outputs; of more, the residuals find what matters
_ERROR_SHARE = 0.6  # of the root of the error of a value: the accuracy of the states and of the costates
_LEAST_COSINE = 1e-5  # between states and their costates; below it, the norm of E says too little of their product
_NEARLY = 30  # times the accuracy: from there on, the states are good enough to sample the nonlinear terms
_NONLINEAR_SHARE = 0.5  # of the accuracy, for the responses to those samples: the higher terms rest on them
_DRIVEN_WEIGHT = 0.03  # of the responses to the inputs beside the free ones: only the feedback's higher terms see them
_DRIVEN_IN_GAIN = 0.1  # of the error of those responses reaches the gain, where the cost sees the whole state
_FORCED_WEIGHT = 1 / 3  # of the forced responses beside the free ones, as arguments of the nonlinear terms
_LEAST_CUTOFF = 4  # times the highest shift: the rate up to which its band reaches at least
_STALLED = 4  # errors that fall by less than this factor in a round call for a higher shift
_HOPELESS_SHARE = 0.4  # of the most directions: a space that is not near by then does not end within them
_MOST_ROUNDS = 60  # most models take 5 to 20, and a flow with a cost on its whole state 40

Kind = Literal["state", "costate", "gain"]


class _Draws(NamedTuple):
    """States z, and costates s beyond theirs, for one kind of residual in one band, divided by its accuracy."""

    kind: Kind
    shift: float
    z: Array
    s: Array


@dataclass
class _Progress:
    """Of one kind of residual in one band: its latest `errors` over the accuracy, and the `rate` of what it added."""

    errors: list[float]
    rate: float = 0.0

    @property
    def is_met(self) -> bool:
        return bool(self.errors) and self.errors[-1] <= 1


class Growth:
    """Grows a `space` for the terms of these `orders`, with the solves of a `ladder` that other spaces may share."""

    def __init__(self, space: Space, ladder: Ladder, orders: list[int], rng: np.random.Generator) -> None:
        self.space = space
        self.ladder = ladder
        self.orders = orders
        self.rng = rng
        self._start = np.zeros((0, 0))
        self._pushes: list[Array] = []  # samples of the nonlinear terms in the state equation
        self._gradients: list[Array] = []  # and in that of the costate
        self._cosines: list[float] = []  # between the states and the responses to those
        self._gain_error = np.inf
        self._seeded: set[float] = set()
        self._progress: dict[tuple[Kind, float], _Progress] = {}

    def for_equation(self, equation: Equation, orders: list[int], rng: np.random.Generator) -> "Growth":
        """A new one, which takes over the space for another equation on the same model, and measures it anew."""
        is_seeded_alike = bool(self.space.equation.a and self.space.equation.b) and equation.cross is None
        self.space.pose(equation)
        growth = Growth(self.space, self.ladder, orders, rng)
        growth._seeded = set(self._seeded) if is_seeded_alike else set()
        return growth

    @property
    def start(self) -> Array:
        """A factor of the covariance of the initial states, in the coordinates of the space."""
        return padded(self._start, self.space.size)

    def add_states(self, X: Array, error: float, replacing: bool = False) -> None:
        """The columns of X are the initial states, as far as they matter for this relative error of a value."""
        space = self.space
        floor = _KEPT * _ERROR_SHARE * np.sqrt(error)
        X = principal_factor(unit_norm(X), floor / 10, space.most + 1)
        X /= np.sqrt(column_dots(X, space.mass(X)).sum())
        start = space.mass(X).copy()
        space.add(X, floor)
        earlier = [] if replacing else [self._start]
        self._start = self._joined([*earlier, inner(space.V, start)], space.size)

    def grow(self, error: float, gain_error: float, depth: int = 0) -> None:
        """Until a value and the gain have about these relative errors. `Unfit` is raised if no small space will do.

        `depth` is the number of steps along the nonlinear terms beyond the first, as the higher degrees need.
        """
        self._forget("state", "costate")
        if gain_error != self._gain_error:
            self._forget("gain")
        self._gain_error = gain_error
        is_sampled = not self._start.size
        with progress("growing a space") as advance:
            for _ in range(_MOST_ROUNDS):
                self._seed()
                small = self.space.solved()
                if self.ladder.follow(small.slowest_rate):
                    continue
                self._progress = {key: known for key, known in self._progress.items() if key[1] in self.ladder.shifts}
                free = self._gramian(small, self._start)
                accuracy = self._accuracy(small, free, error)
                if draws := self._unmet(small, free, accuracy, gain_error):
                    self._correct(draws)
                elif is_sampled and self._holds_fast_motions(small, error):
                    return
                if not self._are_near() and self.space.size > _HOPELESS_SHARE * self.space.most:
                    raise Unfit("its errors fall too slowly, as they do under transport")
                if not is_sampled and self._are_near():
                    is_sampled = self._sample(small, free, accuracy, depth)
                self._climb()
                advance(1)
        raise Unfit(f"it has not converged in {_MOST_ROUNDS} rounds")

    def _seed(self) -> None:
        """Adds the responses to the inputs at each new shift, and at the first the adjoint ones to the outputs."""
        space = self.space
        equation = space.equation
        for shift in [shift for shift in self.ladder.shifts if shift not in self._seeded]:
            responses = [self.ladder.solve(shift, space.B)] if equation.a or not space.size else []
            if not self._seeded:
                C = equation.dynamics.C
                outputs = [dense(C).T] if equation.b and C.shape[0] <= _MOST_SEEDS else []
                outputs += [] if equation.cross is None else [equation.cross]
                responses += [self.ladder.solve(shift, block, transpose=True) for block in outputs]
            self._seeded.add(shift)
            if responses:
                space.hold(stacked(responses))
        if not space.size:
            raise Unfit("nothing excites the model")

    def _gramian(self, small: Projected, sources: Array, adjoint: bool = False) -> Array:
        """A factor of unit norm."""
        form = small.form.transposed() if adjoint else small.form
        return unit_norm(form.gramian_factor(padded(sources, len(small.A)))) if sources.any() else small.A[:, :0]

    def _accuracy(self, small: Projected, free: Array, error: float) -> float:
        """A value is the product of a state and a costate. The smaller their cosine, the more it magnifies errors."""
        costates = small.W2 @ free
        cosine = abs(np.vdot(free, costates)) / np.linalg.norm(costates) if costates.any() else 1.0
        if (cosine := min(cosine, max(self._cosines, default=1.0) or 1.0)) < _LEAST_COSINE:
            raise Unfit("its states and its costates lie in different directions")
        return float(_ERROR_SHARE * np.sqrt(error * cosine))

    def _correct(self, draws: list[_Draws]) -> None:
        """Adds the errors that these leave, and notes their sizes. Columns are solved together where they can be."""
        space = self.space
        draws = sorted(draws, key=lambda each: each.kind != "state")
        owners = np.repeat(np.arange(len(draws)), [each.z.shape[1] for each in draws])
        shifts = np.array([each.shift for each in draws])[owners]
        is_state = np.array([each.kind == "state" for each in draws])[owners]
        z = np.hstack([each.z for each in draws])
        s = np.hstack([each.s for each in draws])
        blocks = [space.state_residuals(z[:, is_state])] if is_state.any() else []
        blocks += [] if is_state.all() else [space.costate_residuals(z[:, ~is_state], s[:, ~is_state])]
        residuals = stacked(blocks)
        del blocks
        errors = np.empty_like(residuals)
        for shift in np.unique(shifts).tolist():
            sides = [np.flatnonzero((shifts == shift) & side) for side in (is_state, ~is_state)]
            solved = self.ladder.solve_both(shift, *(residuals.take(columns, axis=1) for columns in sides))
            for columns, part in zip(sides, solved, strict=True):
                errors[:, columns] = part
        products = np.bincount(owners, column_dots(errors, residuals))
        del residuals
        sizes = np.bincount(owners, column_dots(errors, space.mass(errors)))
        outside = np.bincount(owners, space.add(errors, _KEPT))
        for each, square, work, size in zip(draws, outside, products, sizes, strict=True):
            known = self._progress[each.kind, each.shift]
            known.errors.append(float(np.sqrt(abs(square))))
            known.rate = float(abs(work) / size) if size > 0 else 0.0

    def _unmet(self, small: Projected, free: Array, accuracy: float, gain_error: float) -> list[_Draws]:
        """Draws for each kind and band that has not met its accuracy."""
        equation = self.space.equation
        size = len(small.A)
        driven = self._gramian(small, small.B) if equation.a else free[:, :0]
        weight = _DRIVEN_WEIGHT
        if not self.space.has_few_outputs:
            weight = max(weight, _DRIVEN_IN_GAIN * accuracy / gain_error)
        states = [free, weight * driven, self._gramian(small, self._joined(self._pushes, size))]
        with_costates = [factor / (np.linalg.norm(small.W2 @ factor) or 1.0) for factor in (free, driven)]
        corrections = self._gramian(small, self._joined(self._gradients, size), adjoint=True)
        gain_sizes = np.linalg.norm(small.W2 @ small.B + small.cross, axis=0)
        impulses = small.B / np.where(gain_sizes > 0, gain_sizes, np.inf) / np.sqrt(len(gain_sizes))
        kinds: list[Kind] = ["state", "costate"] if free.size else [] if self.space.has_few_outputs else ["state"]
        kinds += ["gain"] if equation.a else []
        found = []
        for shift, kind in product(self.ladder.shifts, kinds):
            known = self._progress.setdefault((kind, shift), _Progress([]))
            if known.is_met:
                continue
            band = self._band(small, shift, known.rate)
            if kind == "gain":
                z = band @ impulses / gain_error
                if len(known.errors) > 2:  # a slow fall takes many directions
                    spread = np.linalg.norm(z) * self._gramian(small, z)
                    z = np.hstack([z, self._draws([spread], self._count)])
            else:
                count = self._count * (2 if len(known.errors) > 1 else 1)  # a slow fall takes many directions
                z = band @ self._draws(states if kind == "state" else with_costates, count) / accuracy
            s = band.T @ self._draws([corrections], z.shape[1]) / accuracy if kind == "costate" else np.zeros_like(z)
            found.append(_Draws(kind, shift, z, s))
        return found

    def _forget(self, *kinds: Kind) -> None:
        """The errors of these kinds are to be measured again."""
        for (kind, _), known in self._progress.items():
            if kind in kinds:
                known.errors = []

    def _are_near(self) -> bool:
        """Whether the states and the costates are good enough to sample the nonlinear terms."""
        latest = [known.errors[-1] for (kind, _), known in self._progress.items() if kind != "gain" and known.errors]
        return max(latest, default=0.0) < _NEARLY

    def _band(self, small: Projected, shift: float, rate: float) -> Array:
        """The filter that leaves the motions whose rates are nearest to this shift.

        Above the last shift, an error is damped by its motion once that is faster than the `rate` of its own shape.
        """
        lower, upper = self.ladder.band(shift)
        identity = np.eye(len(small.A))

        def low_pass(cutoff: float) -> Array:
            return np.linalg.inv(identity - small.closed / cutoff)

        passed = low_pass(max(_LEAST_CUTOFF * shift, rate) if upper == np.inf else upper)
        return passed - low_pass(lower) if lower else passed

    def _holds_fast_motions(self, small: Projected, error: float) -> bool:
        """Whether the motions above the last band leave the quadratic term within this error. If not, it adds to them.

        They are small in the norm of E, and may yet carry much of a cost that sees a boundary or a derivative. So this
        estimates the error of the value itself: the product of the state's residual and the costate's error.
        """
        space = self.space
        start = self.start
        if not (value := abs(np.vdot(start, small.W2 @ start))):
            return True
        shift = self.ladder.shifts[-1]
        z = self._band(small, shift, np.inf) @ self._draws([small.form.gramian_factor(start)], self._count)
        residuals = space.state_residuals(z), space.costate_residuals(z, np.zeros_like(z))
        errors = self.ladder.solve_both(shift, *residuals)
        if 2 * np.abs(column_dots(errors[1], residuals[0])).sum() <= error * value:
            return True
        sizes = [abs(column_dots(Y, space.mass(Y)).sum()) for Y in errors]
        rates = [abs(column_dots(Y, R).sum()) / size for Y, R, size in zip(errors, residuals, sizes, strict=True)]
        space.add(stacked([Y / np.sqrt(size) for Y, size in zip(errors, sizes, strict=True)]), _KEPT)
        self.ladder.climb(shift, max(rates))
        return False

    def _sample(self, small: Projected, free: Array, accuracy: float, depth: int) -> bool:
        """Adds the responses to new samples of the nonlinear terms, and says whether the space held them already."""
        space = self.space
        size = len(small.A)
        shift = self.ladder.shifts[0]
        count = self._count
        z = self._draws([free], count)
        r, q = self._nonlinear_terms(small, z, None)
        for level in range(depth if self._gradients else 0):
            arguments = [free, _FORCED_WEIGHT * self._gramian(small, self._joined(self._pushes, size))]
            costates = self._gramian(small, self._joined(self._gradients, size), adjoint=True)
            further = self._nonlinear_terms(
                small, self._draws(arguments[: level + 1], count), self._draws([costates], count)
            )
            r, q = r + further[0], q + further[1]
        responses = self.ladder.solve_both(shift, r, q)
        for Y in responses:
            Y /= np.sqrt(abs(column_dots(Y, space.mass(Y)).sum())) or 1.0
        x = times(space.V[:, :size], z)
        self._cosines.append(np.abs(column_dots(space.mass(x), responses[1])).sum() / np.linalg.norm(z))
        outside = space.add(stacked(responses) / (_NONLINEAR_SHARE * accuracy), _KEPT)
        had_samples = bool(self._gradients)
        self._gradients.append(unit_norm(inner(space.V, q)))
        self._pushes.append(unit_norm(inner(space.V, r)))
        errors = np.sqrt(np.abs(outside.reshape(-1, count).sum(axis=1)))
        if not had_samples or errors.max() > _KEPT:
            self._forget("state", "costate")
        return bool(errors.max() <= 1) and (had_samples or not depth)

    def _nonlinear_terms(self, small: Projected, z: Array, s: Array | None) -> tuple[Array, Array]:
        """What they add to the two equations at the states z, with the costates s or else those of the quadratic term.

        All orders have the same weight.
        """
        space = self.space
        V = space.V[:, : len(z)]
        x = times(V, z)
        mu = times(V, small.W2 @ z if s is None else s)
        pushes = np.zeros_like(x)
        gradients = np.zeros_like(x)
        for order in self.orders:
            r, q, _ = forcing(space.equation, {1: x}, {1: mu}, order)
            pushes += unit_norm(r)
            gradients += unit_norm(q + space.mass(times(V, small.W2 @ inner(V, r))) if s is None else q)
        return pushes, gradients

    def _climb(self) -> None:
        """Adds a higher shift where the errors in a band stall, and their shape is much faster than its shift."""
        for (_, shift), known in list(self._progress.items()):
            errors = known.errors
            if len(errors) > 1 and errors[-1] > max(_STALLED, errors[-2] / _STALLED):
                self.ladder.climb(shift, known.rate)

    @property
    def _count(self) -> int:
        return max(_DRAWS, self.space.size // _SIZE_A_DRAW)

    def _draws(self, factors: list[Array], count: int) -> Array:
        """Columns whose Gram matrix is on average the sum of those of the factors."""
        factor = np.hstack(factors)
        return factor @ self.rng.standard_normal((factor.shape[1], count)) / np.sqrt(count)

    @staticmethod
    def _joined(blocks: list[Array], size: int) -> Array:
        return np.hstack([np.zeros((size, 0)), *(padded(block, max(size, len(block)))[:size] for block in blocks)])
