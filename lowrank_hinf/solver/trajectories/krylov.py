"""A rational Krylov space that holds the optimal trajectories from given states.

ADI builds it, on the shifts that other phases have factorised already. It comes from these states, from B and from
the nonlinear terms along their own trajectories, and knows nothing of the basis of any compressed result.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...numerics.linalg.definite import is_inner_product
from ...numerics.linalg.gramians import TRUNCATION, Gramians
from ...numerics.linalg.lowrank import principal_factor, unit_norm
from ...numerics.linalg.tall import column_norms, inner, stacked, times
from ...numerics.runtime.checks import Array, dense
from ..hjb.quadratic import Quadratic
from ..hjb.subspace import Subspace
from .series import direct_integrands

_LARGEST_SHARE = 1 / 3  # of the states; a larger space is slower than the full model
_MOST_DIRECTIONS = 1200  # beyond, lifting a trajectory costs more than a sparse solve
_MOST_STEPS = 80  # of ADI; more are needed only for waves, which the full model steps with fewer factorisations
_GRAMIAN_SLACK = 200.0  # on heat, Allen–Cahn and convection, the terms err this many times less than the Gramians
_LEAST_SLACK = 1e-3  # a space that fails its probe is built again that much finer, down to this
_PROBE_SLACK = 10  # times the accuracy; the probe's estimate is rough
_PROBE_ROUNDING = 2  # a space that differs from the full model by this multiple of its rounding may be the better one
_PROBE_STATES, _PROBE_SHIFTS, _PROBE_RATIO = 3, 5, 16  # shifts beyond the first are used only if they are factorised
_CANCELLED = 1e-6  # an integrand this far below its parts is compared with them
_FORCING_SLACK = 30  # errors in the higher orders of the state and of the costate multiply, so each may be larger
_LOOSEST = 0.1


class KrylovSpaces:
    """Spaces for the columns of X, in which the terms of these `orders` err by about a given accuracy.

    The free responses are found at once for the `accuracy` given here, and serve coarser spaces too.
    """

    def __init__(self, quadratic: Quadratic, X: Array, orders: list[int], accuracy: float) -> None:
        self.quadratic, self.X, self.orders = quadratic, X, orders
        self.gramians = Gramians(quadratic.loop, _MOST_STEPS, schur=False)
        self.most = min(_MOST_DIRECTIONS, int(_LARGEST_SHARE * quadratic.equation.dynamics.dimension))
        self._slack = _GRAMIAN_SLACK
        self._accuracy, self._free = self._slack * accuracy, self._free_responses(self._slack * accuracy)
        self._probe = _Probe(quadratic, X, orders)

    def space(self, accuracy: float, samples: tuple[Array, Array] | None) -> Subspace | None:
        """With `samples` of the forcing of the state and of the costate, for higher orders. None if none is small."""
        while self._slack >= _LEAST_SLACK and (space := self._space(self._slack * accuracy, samples)):
            if self._probe.passes(space, _PROBE_SLACK * accuracy):
                return space
            self._slack /= _GRAMIAN_SLACK
        return None

    def _space(self, accuracy: float, samples: tuple[Array, Array] | None) -> Subspace | None:
        if accuracy < self._accuracy / 2:
            self._accuracy, self._free = accuracy, self._free_responses(accuracy)
        sizes = column_norms(self._free)
        U = self._free[:, : (sizes > TRUNCATION * accuracy * sizes.max(initial=0)).sum()]
        if samples is not None and self._usable(U):
            loose = min(_LOOSEST, _FORCING_SLACK * accuracy)
            driven = [self.gramians.factor(part, loose, self.most, bool(side)) for side, part in enumerate(samples)]
            parts = [unit_norm(U), *(unit_norm(factor) * (accuracy / loose) for factor in driven)]
            U = principal_factor(parts, TRUNCATION * accuracy / 2, self.most)
        if not self._usable(U):
            return None
        return _stabilised(
            _galerkin(self.quadratic, self.quadratic.loop.projected(U / column_norms(U))),
            self.quadratic.equation.direction,
        )

    def _usable(self, U: Array) -> bool:
        return self.gramians.converged and 0 < U.shape[1] < self.most

    def _free_responses(self, accuracy: float) -> Array:
        equation = self.quadratic.equation
        sources = [self.quadratic.loop.mass(self.X)] + ([dense(equation.dynamics.B)] if equation.a else [])
        return self.gramians.factor(stacked([unit_norm(source) for source in sources]), accuracy, self.most)


class _Probe:
    """Tests a space against the full model, by what the nonlinear terms make of both.

    Gramians weigh all states alike, so nested spaces could agree and yet all lack states that are small in their
    units and large in effect. The resolvent at σ gives the exact mean of a trajectory over a time 1/σ, and shows that.
    """

    def __init__(self, quadratic: Quadratic, X: Array, orders: list[int]) -> None:
        self.quadratic, self.orders, loop = quadratic, orders, quadratic.loop
        self.start = loop.mass(times(X, np.random.default_rng(0).standard_normal((X.shape[1], _PROBE_STATES))))
        ladder = [loop.shifts.near(loop.slowest_rate * _PROBE_RATIO**j).real for j in range(_PROBE_SHIFTS)]
        self.shifts = ladder[:1] + [shift for shift in ladder[1:] if shift in loop.shifts]
        self.values, self.sizes = self._integrals(stacked([self._mean(shift) for shift in self.shifts]))

    def passes(self, space: Subspace, accuracy: float) -> bool:
        error = self.error(space)
        return error <= accuracy or error <= accuracy + _PROBE_ROUNDING * self._rounding

    def error(self, space: Subspace) -> float:
        closed, start = self.quadratic.equation.direction * space.closed, inner(space.W, self.start)
        means = [np.linalg.solve(np.eye(space.size) - closed / shift, start) for shift in self.shifts]
        return self._distance(times(space.V, np.hstack(means)))

    @cached_property
    def _rounding(self) -> float:
        """The full model's own error, by a step of iterative refinement. On a fine mesh, A - σE loses digits of σ."""
        loop, means = self.quadratic.loop, []
        for shift in self.shifts:
            x = self._mean(shift)
            means.append(x - loop.solver(shift)(loop.apply(x) + shift * (self.start - loop.mass(x))))
        return self._distance(stacked(means))

    def _mean(self, shift: float) -> Array:
        return -shift * self.quadratic.loop.solver(shift)(self.start)

    def _distance(self, means: Array) -> float:
        found, _ = self._integrals(means)
        scales = (np.abs(self.values) + _CANCELLED * self.sizes).sum(axis=1)
        return float((np.abs(found - self.values).sum(axis=1) / np.maximum(scales, 1e-300)).max(initial=0))

    def _integrals(self, x: Array) -> tuple[Array, Array]:
        """The integrands at the mean states and their sizes, times the spans of time that these stand for."""
        values, sizes = direct_integrands(self.quadratic.equation, x, self.quadratic.costates(x), self.orders)
        spans = 1 / np.repeat(self.shifts, _PROBE_STATES)
        return values * spans, sizes * spans


def _galerkin(quadratic: Quadratic, U: Array) -> Subspace:
    """Orthogonal in the inner product of E where that is one, which keeps a dissipative model stable."""
    mass = inner(U, quadratic.loop.mass(U))
    weighted = is_inner_product(mass)
    V = times(U, np.linalg.inv(np.linalg.cholesky(mass if weighted else inner(U))).T)
    return Subspace.project(quadratic, V, V if weighted else quadratic.equation.dynamics.mass.solve(V, transpose=True))


def _stabilised(space: Subspace, direction: float) -> Subspace:
    """Mirror the unstable poles that a projection can have. In a converged space no trajectory excites them."""
    if (direction * np.linalg.eigvals(space.closed)).real.max() < 0:
        return space
    space = space.in_schur_form()
    rates = np.diagonal(space.closed)
    return replace(space, closed=space.closed - np.diag(rates + direction * np.abs(rates)))
