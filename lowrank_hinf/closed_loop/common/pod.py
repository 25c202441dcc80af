"""A surrogate from closed-loop runs of the full model, by proper orthogonal decomposition (POD) of their snapshots.

The basis also holds the responses to impulses in the inputs, since a later controller applies other inputs than the
runs did. The problem is projected on it by Galerkin's method, with its terms evaluated at a few points.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...numerics.linalg.gramians import Gramians
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.tall import column_norms, inner, stacked
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.progress import progress
from ...solver.feedback.law import Clipped, Law
from ...solver.hjb.recursion import exact_coefficients
from ...solver.hjb.solve_quadratic import solve_quadratic
from ...solver.hjb.surrogate import Incompressible, Surrogate, galerkin_tests
from .regulation import Regulation
from .responses import Feedforward, Observer, costs_under
from .single_run import ROUGH

_ROUNDING = 1e-7  # of a required direction; a smaller part outside the basis is rounding


@dataclass(frozen=True)
class PodConstants:
    """How snapshots are taken, and how they are weighed."""

    reduced_from: int = 24  # states; a smaller model is as fast as any surrogate of it
    most_order: int = 120  # beyond, a dense surrogate is no faster than a sparse model
    stiffer_gain: float = 6  # times the linear feedback; an optimal input is often that much stronger far from rest
    most_growth: float = 3  # times the size of its start; a snapshot beyond that is likely on its way to a blow-up
    snapshots: int = 240  # from one set of runs, which bounds the memory
    least_snapshots: int = 4  # that each run may give, however many runs there are
    least_spacing: float = 0.05  # between two snapshots of a run, beside its size; closer ones add no direction
    most_spacing: float = 0.5  # of the same, so that a run gives a few even among many
    impulse_weight: float = 0.3  # of the responses to impulses in the basis, beside the snapshots
    impulse_spread: float = 0.2  # of those in the states at which the terms are sampled, beside a snapshot
    terms_share: float = 0.3  # of the accuracy of the states, as the error of a term changes the cost to first order


POD = PodConstants()


class ReducedProblem(NamedTuple):
    """A `surrogate`, and the `regulation` on its coordinates."""

    surrogate: Surrogate
    regulation: Regulation

    @classmethod
    def whole(cls, full: Regulation) -> "ReducedProblem":
        """Let the full model stand for its own surrogate."""
        return cls(Surrogate(full.equation, full.equation), full)

    @property
    def is_reduced(self) -> bool:
        return self.surrogate.V is not None


def is_worth_reducing(regulation: Regulation) -> bool:
    return regulation.equation.model.dimension >= POD.reduced_from


class Pod:
    """Gathers snapshots of the `full` model, as columns. Each counts by its size beside the start of its run.

    The basis will also hold the unit columns of `required` exactly.
    """

    def __init__(self, full: Regulation, rng: np.random.Generator, required: Array | None = None) -> None:
        self._full = full
        self._rng = rng
        self._required = required
        self._snapshots: list[Array] = []  # each over the size of its run's start
        self._start_sizes: list[Array] = []
        self._impulse_responses: Array | None = None

    def add_states(self, X: Array) -> None:
        sizes = column_norms(X)
        self._snapshots.append(X / sizes)
        self._start_sizes.append(sizes)

    def add_runs(self, law: Law, X: Array, rtol: float, feedforwards: list[Feedforward] | None = None) -> Array:
        """Take snapshots of the runs from the columns of X, and give their costs as `costs_under` does."""
        return costs_under(self._full, law, X, rtol, feedforwards=feedforwards, observer=self._observer(X))

    def add_linear_runs(self, X: Array) -> None:
        """Run every other column under the linear feedback, and the rest and its failures under a stiffer one."""
        law = self._full.linear_law
        needs_stiffer = np.ones(X.shape[1], bool)
        needs_stiffer[::2] = self.add_runs(law, X[:, ::2], ROUGH) == np.inf
        self.add_runs(Clipped(law, None, POD.stiffer_gain), X[:, needs_stiffer], ROUGH)

    def reduced(self, accuracy: float) -> ReducedProblem:
        """Give a surrogate whose states have this relative error in the mean, or the full model if none is small."""
        full = self._full
        try:
            with progress("surrogate"):
                surrogate = self._surrogate(accuracy)
                quadratic = exact_coefficients(solve_quadratic(surrogate.equation), 2)[0][2]
        except SolveError:
            return ReducedProblem.whole(full)
        return ReducedProblem(surrogate, Regulation(surrogate.equation, quadratic, full.limits, full.undisturbed))

    def _observer(self, starts: Array) -> Observer:
        """Keep a state once it has moved far enough from the last one that was kept of the same run."""
        count = starts.shape[1]
        latest = starts.copy()
        start_sizes = column_norms(starts)
        spacing = np.clip(4 * count / POD.snapshots, POD.least_spacing, POD.most_spacing)  # a run is about 4 sizes long
        room = np.full(count, max(POD.least_snapshots, POD.snapshots // max(1, count)))

        def observe(runs: Array, t: Array, X: Array) -> None:
            sizes = column_norms(X)
            has_moved = column_norms(X - latest[:, runs]) > spacing * np.sqrt(sizes * start_sizes[runs])
            is_bounded = sizes < POD.most_growth * start_sizes[runs]
            chosen = has_moved & is_bounded & (room[runs] > 0)
            kept = runs[chosen]
            if len(kept):
                latest[:, kept] = X[:, chosen]
                room[kept] -= 1
                self._snapshots.append(X[:, chosen] / start_sizes[kept])
                self._start_sizes.append(start_sizes[kept])

        return observe

    def _surrogate(self, accuracy: float) -> Surrogate:
        equation = self._full.equation
        self._snapshots = [stacked(self._snapshots)]
        self._start_sizes = [np.concatenate(self._start_sizes)]
        impulses = self._impulses(accuracy)
        V, singular_values = self._basis(impulses, accuracy)
        W = galerkin_tests(equation.model.mass, V)
        encoder = equation.model.mass.apply(W, transpose=True)
        Z = inner(encoder, self._snapshots[0]) * self._start_sizes[0]
        along_modes = np.eye(V.shape[1], len(singular_values)) * (singular_values / singular_values[0])
        perturbations = np.hstack([inner(encoder, impulses), along_modes])

        def draw(count: int) -> Array:
            picked = Z[:, self._rng.integers(Z.shape[1], size=count)]
            noise = perturbations @ self._rng.standard_normal((perturbations.shape[1], count))
            return picked + POD.impulse_spread * column_norms(picked) * noise

        return Surrogate.of(equation, V, W, draw, POD.terms_share * accuracy, self._rng)

    def _impulses(self, accuracy: float) -> Array:
        """Give a factor of the linear closed loop's controllability Gramian, of unit norm."""
        if self._impulse_responses is None:
            gramians = Gramians(self._full.linear.at_origin, schur=False)
            factor = gramians.factor(dense(self._full.equation.model.B), accuracy, POD.most_order)
            self._impulse_responses = unit_norm(factor)
        return self._impulse_responses

    def _basis(self, impulses: Array, accuracy: float) -> tuple[Array, Array]:
        """Give the leading modes followed by the required directions, and the singular values of those modes."""
        (X,) = self._snapshots
        weighted = POD.impulse_weight * np.linalg.norm(X) * impulses
        modes = principal_factor([X, weighted], accuracy / 10, 2 * POD.most_order)
        singular_values = column_norms(modes)
        tails = np.sqrt(np.cumsum(singular_values[::-1] ** 2)[::-1])
        order = int((tails > accuracy * tails[0]).sum())
        if order > min(POD.most_order, self._full.equation.model.dimension // 2):
            raise Incompressible("its states have too many directions")
        V = self._full.linear.at_origin.projected(modes[:, :order] / singular_values[:order])
        if self._required is not None:
            outside, sizes, _ = np.linalg.svd(self._required - V @ inner(V, self._required), full_matrices=False)
            V = np.hstack([V, outside[:, sizes > _ROUNDING]])
        return V, singular_values[:order]
