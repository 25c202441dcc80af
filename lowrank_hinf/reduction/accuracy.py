"""The error of a balancing: how far each energy is from its identity, along the axes and along mixtures of them.

The curves are x(t) = Φ(t z) and the costates p(t) on them. Since V(x) = pᵀx - V*(p) is stationary in p, the dual along
p(t) tells the past energy along x(t). And σ_i² is a stationary value of W where V is constant, so its error is that of
W on the axis plus σ_i² times that of V.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import factorial
from typing import cast

import numpy as np

from ..errors import SolveError
from ..numerics.runtime.checks import Array
from ..numerics.tensors.packed import PackedCore
from ..numerics.tensors.polynomial_map import PolynomialMap
from ..numerics.tensors.substitution import gradient_along, potential
from ..numerics.tensors.symmetric import parts
from ..plants.systems.point_series import Series
from ..solver.hjb.report import Scope
from ..solver.hjb.subspace import Subspace
from .energy_pair import FAINT, STEP_MARGIN, EachChecker, EachState, Side, directions, newton_step
from .manifold import Manifold
from .modes import Modes, bounds
from .transformation import Transformation

_RESOLUTION, _SUSPECT = 0.3, 0.1  # of tol
_UNCERTAINTY = 0.1  # of the change between the last two rounds of trajectories, as in `ErrorEstimator`
_BENT = 0.5  # the share of the first bend in a state that stands for a curve


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Relative errors by degree from 2, along the last axis: of each σ_i², and of the identities on mixtures.

    `bent` are states and costates that leave the linear modes as the curves do.
    """

    modes: Array
    mixtures: Array
    bent: tuple[Array, Array] | None

    @property
    def by_degree(self) -> Array:
        return np.maximum(self.modes.max(axis=0), self.mixtures)


def measure(
    found: Transformation, manifold: Manifold, modes: Modes, sides: tuple[Side, Side], tol: float, solved_for: int
) -> Accuracy:
    """`solved_for` is the number of modes that the energies were solved for."""
    count, degree = len(found.sigma_squared), found.order + 1
    Z, roots = directions(modes.values[:count]), np.sqrt(modes.values[:count])
    x, p, w = (
        {j: rows @ basis.T for j, rows in found.curves(of.scaled(roots), Z).items()}
        for of, basis in (
            (manifold.x, manifold.states),
            (manifold.p, manifold.costates),
            (manifold.w, manifold.costates),
        )
    )
    degrees = range(2, degree + 1)
    diagonal = {k: Z**k @ found.sigma_squared[:, k - 2] / 2 for k in degrees}
    products = {k: sum((_dots(p[j], x[k - j]) for j in p if k - j in x), np.zeros(len(Z))) for k in degrees}
    growth, quadratic = _growth(found, modes, x, w), diagonal[2]
    of_W = {k: np.maximum(np.abs(diagonal[k]), quadratic * growth ** (k - 2) * _floors(Z, count)) for k in degrees}
    of_V = {k: scale / (2 * quadratic) for k, scale in of_W.items()}
    claims = diagonal, products | {2: products[2] - 0.5}
    errors = np.zeros((len(Z), degree - 1))
    for side, curves, claimed, scales in zip(sides, (x, p), claims, (of_W, of_V), strict=True):
        if side.energy.report.scope is Scope.ALL:
            deviations = _confirmed(side, curves, claimed, scales, tol)
        else:
            deviations = _from_trajectories(side, curves, claimed, scales, tol, solved_for == count)
        errors += np.column_stack([deviations[k] / np.maximum(scales[k], 1e-300) for k in degrees])
    bent = (_bent(x), _bent(p)) if min(x.keys() - {1} | p.keys() - {1}, default=degree) < degree - 1 else None
    return Accuracy(errors[:count], errors[count:].max(axis=0), bent)


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("si,si->s", first, second)


def _floors(Z: Array, count: int) -> Array:
    """On a mixture the identities hold by cancellation, so their errors count against the terms that cancel."""
    return np.where(np.arange(len(Z)) < count, FAINT, 1.0)


def _growth(found: Transformation, modes: Modes, x: Series, w: Series) -> Array:
    """For each direction, by what factor the terms grow from one degree to the next where |z| = 1."""
    count, sigma = len(found.sigma_squared), modes.values[0]
    rates = [(np.linalg.norm(x[j][0] @ modes.view) / sigma) ** (1 / (j - 1)) for j in x if j > 1]
    rates += [(np.linalg.norm(w[j][0] @ modes.reach) / sigma**2) ** (1 / (j - 1)) for j in w if j > 1]
    Z = directions(modes.values[:count])
    growth = np.full(len(Z), max(rates, default=0.0))
    for j, rows in found.T.along({1: Z}, found.order).items():
        sizes = np.append(np.abs(np.diagonal(rows)), np.linalg.norm(rows[count:], axis=1))
        sizes[:count] += np.abs(found.sigma_squared[:, j - 1] / found.sigma_squared[:, 0])
        growth = np.maximum(growth, sizes ** (1 / (j - 1))) if j > 1 else growth
    return growth


def _bent(curves: Series) -> Array:
    line, bend = (curves[j] for j in (1, min(curves.keys() - {1}, default=1)))
    weights = _BENT * np.linalg.norm(line, axis=1) / np.maximum(np.linalg.norm(bend, axis=1), 1e-300)
    return line + weights[:, None] * bend


def _confirmed(side: Side, curves: Series, claimed: Series, scales: Series, tol: float) -> Series:
    """The estimate of rounding can be far too cautious on weak modes, so it is measured where it matters."""
    deviations = _from_coefficients(side, curves, claimed)
    suspect = np.any([deviations[k] > _SUSPECT * tol * scales[k] for k in claimed], axis=0)
    if suspect.any() and len(side.quadratic.equation.degrees(side.energy.degree)) == 1:
        deviations[2] = np.minimum(deviations[2], _from_residual(side, curves[1], claimed[2]))
    elif suspect.any():
        curves, claimed, scales = ({k: rows[suspect] for k, rows in part.items()} for part in (curves, claimed, scales))
        with suppress(SolveError):  # if the trajectories cannot be followed, the estimate stands
            for k, measured in _from_trajectories(side, curves, claimed, scales, _SUSPECT * tol, False).items():
                deviations[k][suspect] = np.minimum(deviations[k][suspect], measured)
    return deviations


def _from_residual(side: Side, X: Array, claimed: Array) -> Array:
    """For a quadratic energy at the rows of X, whose error a step of Newton's method shows without a trajectory."""
    quadratic = side.quadratic
    solved = quadratic.equation.solver_variable(X).T
    space = Subspace.full(quadratic)
    Z = space.factor(quadratic).T @ solved
    corrections = np.einsum("is,is->s", Z, newton_step(quadratic, space.V, space.W) @ Z)
    return (np.abs(quadratic.products(solved, solved) - 2 * claimed) + STEP_MARGIN * np.abs(corrections)) / 2


def _from_coefficients(side: Side, curves: Series, claimed: Series) -> Series:
    """The defect against an exact energy, plus what that energy's own rounding amounts to on these curves."""
    energy, degrees = side.energy, range(2, side.energy.degree + 1)
    terms, noise = {k: np.zeros(len(curves[1])) for k in degrees}, np.zeros((len(curves[1]), energy.degree + 1))
    for k in (k for k in degrees if side.coefficients[k].rank):
        core, factor = parts(side.coefficients[k])
        seen = {j: rows @ factor for j, rows in curves.items()}
        terms[k] += core.values(seen[1]) / 2
        bent = [higher for higher in degrees if any(1 < j <= higher - k + 1 for j in seen)]
        for s in range(len(seen[1])) if bent else ():
            curve = PolynomialMap(1, {j: rows[[s]] for j, rows in seen.items()})
            gradient = gradient_along(core, curve, range(energy.degree))
            for higher in bent:
                terms[higher][s] += potential(curve, gradient, higher).data[0] / 2
        sizes = np.zeros((len(noise), energy.degree))
        for j, rows in curves.items():
            sizes[:, j] = bounds(factor, rows.T) if k == 2 else np.linalg.norm(seen[j], axis=1)
        entry = core.norm() * np.sqrt(factorial(k) / core.size**k) if k > 2 and isinstance(core, PackedCore) else 1.0
        for row, size in zip(noise, sizes, strict=True):
            power = np.polynomial.polynomial.polypow(size, k, maxpower=k)[: len(row)]
            row[: len(power)] += energy.report.errors[k] * entry * power / 2
    return {k: np.abs(terms[k] - claimed[k]) + noise[:, k] for k in degrees}


def _from_trajectories(side: Side, curves: Series, claimed: Series, scales: Series, tol: float, same: bool) -> Series:
    """The solve's own trajectories serve if the directions are the `same`, and no bend reaches a higher term."""
    quadratic, degree, estimator = side.quadratic, side.energy.degree, side.estimator
    equation, lengths = quadratic.equation, np.linalg.norm(curves[1], axis=1)
    # The trajectories leave out the product of the line with the last bend, which the quadratic term gives exactly.
    solved = {j: equation.solver_variable(rows) for j, rows in curves.items()}
    known = {k: quadratic.products(solved[1].T, solved[k - 1].T) if k > 2 and k - 1 in curves else 0.0 for k in claimed}
    if not (same and estimator and len(estimator.X) == len(lengths) and all(j in (1, degree - 1) for j in curves)):
        bends = {j: rows / lengths[:, None] ** j for j, rows in solved.items()}
        made = EachChecker(quadratic).estimator(bends.pop(1), degree, _RESOLUTION * tol, bends=bends)
        estimator = cast(EachState, made)
    units = {k: (lengths * estimator.unit) ** k for k in claimed}
    values = {k: (claimed[k] - known[k]) / units[k] for k in claimed}
    estimator.scales = {k: scales[k] / units[k] for k in claimed}
    resolved = estimator.compared(values, None, sharp=False).resolved
    true, previous = estimator.reference, estimator.rounds.previous
    deviations = {
        k: np.abs(values[k] - true.values[k])
        + (_UNCERTAINTY if resolved else 1) * np.abs(previous.values[k] - true.values[k])
        for k in values
    }
    shared = true.defect / np.maximum(true.values[2], 1e-300)  # both rest on one Riccati solution
    unseen = {k: shared + (estimator.rounds.unseen if k > 2 else 0.0) for k in values}
    return {k: (deviations[k] + unseen[k] * np.abs(true.values[k])) * units[k] for k in values}
