"""A surrogate from closed-loop runs of the full model, by proper orthogonal decomposition (POD) of their snapshots."""

import numpy as np

from ...errors import SolveError
from ...numerics.linalg.gramians import Gramians
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.tall import column_norms, inner, stacked
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.progress import progress
from ...numerics.tensors.symmetric import with_factors
from ...solver.energy.function import Energy
from ...solver.energy.polynomial import coefficients_of
from ...solver.feedback.law import Clipped, Law
from ...solver.hjb.recursion import exact_coefficients
from ...solver.hjb.solve_quadratic import solve_quadratic
from ...solver.hjb.surrogate import Incompressible, Surrogate, galerkin_tests
from ..optimal.formulations import Departure
from ..optimal.starts import ROUGH
from .responses import Observer, costs_under

REDUCED_FROM = 24  # states; a smaller model is its own surrogate
MOST_ORDER = 120  # beyond, a dense surrogate is no faster than a sparse model
_STIFFER = 6  # times the linear feedback: the second law of the first snapshots
_ASTRAY = 3  # times the size of its start: a snapshot beyond that is likely on its way to a blow-up
_SNAPSHOTS = 240  # from one set of runs; at most so many, and at least a few from each
_INPUT_WEIGHT, _INPUT_SHARE = 0.3, 0.2  # of the responses to impulses: in the basis, and in the samples of the terms
_HELD = 1e-7  # of a required direction: a smaller part outside the basis is rounding
_TERMS_SHARE = 0.3  # of the accuracy of the states; the error of a term changes the cost to first order


class Pod:
    """Columns of the full model's states. Each counts by its size beside the start of its run.

    The basis also holds the unit columns of `required` exactly.
    """

    def __init__(self, kind: Departure, rng: np.random.Generator, required: Array | None = None) -> None:
        self.required = required
        self.kind, self.rng, self.blocks, self.scales = kind, rng, list[Array](), list[Array]()
        self._impulses: Array | None = None

    def add_states(self, X: Array) -> None:
        self.blocks.append(X / (norms := column_norms(X)))
        self.scales.append(norms)

    def add_linear_runs(self, X: Array) -> None:
        """Under the linear feedback from half of the columns; under a stiffer one from the rest, and where it fails."""
        stiffer, law = np.ones(X.shape[1], bool), self.kind.linear_law
        stiffer[::2] = self.run(law, X[:, ::2], ROUGH) == np.inf
        self.run(Clipped(law, None, _STIFFER), X[:, stiffer], ROUGH)

    def run(self, law: Law, X: Array, rtol: float, schedules: list[tuple[Array, Array]] | None = None) -> Array:
        """As `costs_under`."""
        return costs_under(self.kind, law, X, rtol, schedules, self._observer(X))

    def _observer(self, starts: Array) -> Observer:
        """It keeps a state once that has moved far enough from the last one that it kept of the same run."""
        latest, norms = starts.copy(), column_norms(starts)
        gap, room = (
            min(0.5, 4 * starts.shape[1] / _SNAPSHOTS),
            np.full(len(norms), max(4, _SNAPSHOTS // max(1, len(norms)))),
        )

        def observe(columns: Array, t: Array, X: Array) -> None:
            sizes, scales = column_norms(X), norms[columns]
            moved = column_norms(X - latest[:, columns]) > max(gap, 0.05) * np.sqrt(sizes * scales)
            if len(kept := columns[chosen := moved & (sizes < _ASTRAY * scales) & (room[columns] > 0)]):
                latest[:, kept], room[kept] = X[:, chosen], room[kept] - 1
                self.blocks.append(X[:, chosen] / norms[kept])
                self.scales.append(norms[kept])

        return observe

    def surrogate(self, accuracy: float) -> tuple[Surrogate, Departure]:
        """One whose states have this relative error in the mean, and its problem. The full model's if none is small."""
        kind = self.kind
        try:
            with progress("surrogate"):
                surrogate = self._projected(accuracy)
                coefficients = with_factors(
                    kind.equation.in_model_units(coefficients_of(kind.energy)), surrogate.restricted
                )
                coefficients |= exact_coefficients(solve_quadratic(surrogate.equation), 2)[0]
        except SolveError:
            return Surrogate(kind.equation, kind.equation), kind
        return surrogate, type(kind)(Energy(surrogate.equation, coefficients, kind.energy.report), kind.limits)

    def _projected(self, accuracy: float) -> Surrogate:
        equation, loop, rng = self.kind.equation, self.kind.linear.origin, self.rng
        self.blocks, self.scales = [X := stacked(self.blocks)], [scales := np.concatenate(self.scales)]
        if self._impulses is None:
            self._impulses = unit_norm(
                Gramians(loop, schur=False).factor(dense(equation.model.B), accuracy, MOST_ORDER)
            )
        modes = principal_factor([X, _INPUT_WEIGHT * np.linalg.norm(X) * self._impulses], accuracy / 10, 2 * MOST_ORDER)
        tails = np.sqrt(np.cumsum((sizes := column_norms(modes))[::-1] ** 2)[::-1])
        if (order := int((tails > accuracy * tails[0]).sum())) > min(MOST_ORDER, equation.model.dimension // 2):
            raise Incompressible("its states have too many directions")
        V = loop.projected(modes[:, :order] / sizes[:order])
        if self.required is not None:
            outside, values, _ = np.linalg.svd(self.required - V @ inner(V, self.required), full_matrices=False)
            V = np.hstack([V, outside[:, values > _HELD]])
        W = galerkin_tests(equation.model.mass, V)
        encoder = equation.model.mass.apply(W, transpose=True)
        Z = inner(encoder, X) * scales
        pushes = np.hstack([inner(encoder, self._impulses), np.eye(V.shape[1], order) * (sizes[:order] / sizes[0])])

        def draw(count: int) -> Array:
            picked = Z[:, rng.integers(Z.shape[1], size=count)]
            return picked + _INPUT_SHARE * column_norms(picked) * (
                pushes @ rng.standard_normal((pushes.shape[1], count))
            )

        return Surrogate.of(equation, V, W, draw, _TERMS_SHARE * accuracy, rng)
