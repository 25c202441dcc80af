"""E w' = A w + F(w) + B u with a singular E, as a system in the differential states x alone.

Where the algebraic equations are linear and of index 1, they give all unknowns as w = X x + U u.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...numerics.linalg.mass import MassMatrix, SingularMass
from ...numerics.runtime.checks import Array, Matrix, dense, is_sparse
from ...numerics.runtime.memory import require
from ...numerics.tensors.factored import FactoredMap
from .dynamics import Dynamics
from .rank_split import NEGLIGIBLE, Split, require_small, split
from .terms import FactoredTerm

CHANGED = (
    "E is singular, so the {} algebraic unknowns were eliminated, and the states are now the {} differential ones; "
    "system.unknowns(x, u) gives all unknowns, and system.states_of(w) goes the other way"
)
_VANISHED = 1e-10  # of its parts: a nonlinear term that is this small has cancelled, but for the errors of a solve
_DRAWS = 2  # of random states, or of rounding errors
_DENSE_COPIES = 5  # of X, at the peak


class Unknowns(NamedTuple):
    """w = X x + U u, and x = `states` w."""

    X: Matrix
    U: Array
    states: Matrix


class Eliminated(NamedTuple):
    """The arguments of a `PolynomialSystem`, in their order."""

    A: Array
    B: Array
    C: Array
    F: dict[int, FactoredTerm]
    E: Matrix | None
    G: dict[int, FactoredTerm]
    H: None
    D: Array


def eliminated(field: Dynamics, E: Matrix) -> tuple[Eliminated, Unknowns]:
    """`field` has the right side and the outputs."""
    parts, A, B = split(E), sp.csr_array(field.A), dense(field.B)
    if not len(rows := parts.rows):
        raise InputError("E is zero, so the model has no differential equation and no state")
    drift = {term.degree: term for term in field.taylor(field.degree).F}
    for degree, term in drift.items():
        _require_linear_algebra(f"F[{degree}]", term, parts)
    unknowns = _unknowns(A, B, parts)
    terms = {degree: _substituted(f"F[{degree}]", term, rows, unknowns) for degree, term in drift.items()}
    F, G = {p: own for p, (own, _) in terms.items()}, {p - 1: gain for p, (_, gain) in terms.items() if gain}
    mass, D = sp.csr_array(E)[rows][:, parts.columns], _product(field.C, unknowns.U)
    mass = None if not (mass - sp.eye_array(len(rows))).count_nonzero() else mass
    linear = A[rows] @ unknowns.X, B[rows] + A[rows] @ unknowns.U, field.C @ unknowns.X
    return Eliminated(*linear, F, mass, G, None, D if field.D is None else D + field.D), unknowns


def _unknowns(A: Matrix, B: Array, parts: Split) -> Unknowns:
    (rows, columns, right, left), n = parts, A.shape[0]
    equations, picked = _product(left.T, A), sp.eye_array(n, format="csr")[columns]
    coupling = sp.csr_array(_product(equations, right))
    if not abs(coupling).sum(axis=1).all():
        raise _higher_index(f"that of row {_row_of(parts, abs(coupling).sum(axis=1).argmin())} holds none of them")
    require_small(len(rows), "differential states")
    require(8 * _DENSE_COPIES * n * len(rows), f"eliminating {n - len(rows)} unknowns", "use a smaller model")
    try:
        solver = MassMatrix(coupling)
    except SingularMass:
        raise _higher_index("they are singular in them") from None
    if solver.condition * NEGLIGIBLE > 1 and (abs(left).sum() + abs(right).sum() > 2 * coupling.shape[0]):
        raise _higher_index("they are singular in them, but for the rounding in the null spaces of E")
    sources = -np.hstack([dense(equations @ picked.T), _product(left.T, B)])
    solved = solver.solve(sources)
    solved += solver.solve(sources - coupling @ solved)
    of_states, of_inputs = np.hsplit(solved, [len(rows)])
    sizes, rng = abs(coupling) @ np.abs(of_inputs), np.random.default_rng(0)
    rounding = sum(np.abs(solver.solve(sizes * rng.standard_normal(sizes.shape))) for _ in range(_DRAWS))
    of_inputs = np.where(np.abs(of_inputs) > NEGLIGIBLE * rounding, of_inputs, 0)
    algebraic = sp.eye_array(n, format="csr")[np.setdiff1d(np.arange(n), columns)]
    return Unknowns(right @ of_states + picked.T, _product(right, of_inputs), picked - picked @ right @ algebraic)


def _higher_index(detail: str) -> InputError:
    return InputError(
        f"E is singular, and the model is not of index 1: its algebraic equations do not determine the algebraic "
        f"unknowns, as {detail}. A higher index is supported as a constraint J x = 0: leave out the multipliers, "
        "such as a pressure, and give those equations as J"
    )


def _row_of(parts: Split, equation: int) -> int:
    """The model's row that an algebraic equation stands for."""
    return int(np.setdiff1d(np.arange(parts.left.shape[0]), parts.rows)[equation])


def _product(X: Matrix, Y: Matrix) -> Matrix:
    """Without the entries that have cancelled to rounding."""
    found = X @ Y
    return found * (abs(found) > NEGLIGIBLE * (abs(X) @ abs(Y)))


def _surviving(L: Matrix, values: Array, sizes: Array) -> Array:
    """The rows in which L `values` does not cancel."""
    return np.flatnonzero((np.abs(L @ values) > _VANISHED * (abs(L) @ sizes)).any(axis=1))


def _require_linear_algebra(name: str, term: FactoredMap, parts: Split) -> None:
    W = np.random.default_rng(0).standard_normal((parts.left.shape[0], _DRAWS))
    values = np.prod([factor @ W for factor in term.repeated_factors], axis=0)
    if len(found := _surviving(_product(parts.left.T, term.L), values, np.abs(values))):
        raise InputError(
            f"the algebraic equation of row {_row_of(parts, found[0])} is nonlinear, by {name}, and only linear ones "
            "can be eliminated; solve it for its unknown yourself, or give that unknown a small mass in E"
        )


def _substituted(name: str, term: FactoredMap, rows: Array, w: Unknowns) -> tuple[FactoredTerm, FactoredTerm | None]:
    """The term at w = X x + U u: its part without u, and that linear in u, if it has one."""
    L = sp.csr_array(term.L)[rows] if is_sparse(term.L) else term.L[rows]
    require(8 * _DENSE_COPIES * L.shape[1] * len(rows) * len(term.factors), f"{name} in the differential states")
    images = {id(P): (_sparse_if_thin(P @ w.X), _product(P, w.U)) for P in term.factors}
    of_x, of_u = (list(side) for side in zip(*(images[id(P)] for P in term.repeated_factors), strict=True))
    in_u = [_surviving(L, *part) for part in _powers_of_u(of_x, of_u)]
    if len(nonlinear := np.concatenate(in_u[2:])):
        raise InputError(
            f"{name} would be nonlinear in u in row {rows[nonlinear[0]]}, as it multiplies algebraic unknowns that "
            "follow the input at once; put a fast filter on that input, so that it becomes a state"
        )
    if not len(in_u[1]):
        return FactoredTerm(L, of_x), None
    # By the product rule: each factor in turn acts on the input, at the points where it does.
    turns = [(np.flatnonzero(U.any(axis=1)), [*of_x[:f], *of_x[f + 1 :], U]) for f, U in enumerate(of_u)]
    factors = [sp.vstack([sp.csr_array(turn[f])[at] for at, turn in turns]) for f in range(term.degree)]
    return FactoredTerm(L, of_x), FactoredTerm(sp.hstack([sp.csc_array(L)[:, at] for at, _ in turns]), factors)


def _powers_of_u(of_x: list[Matrix], of_u: list[Array]) -> Iterator[tuple[Array, Array]]:
    """At the points, the product's parts of degree 0, 1, … in u at random arguments, and their sizes."""
    rng = np.random.default_rng(0)
    x, u = (rng.standard_normal((side[0].shape[1], _DRAWS)) for side in (of_x, of_u))
    parts = np.zeros((len(of_x) + 1, 2, of_u[0].shape[0], _DRAWS))
    parts[0] = 1
    for P, U in zip(of_x, of_u, strict=True):
        a, b = (np.array([image, np.abs(image)]) for image in (P @ x, U @ u))
        parts = parts * a + np.roll(parts, 1, axis=0) * b
    return ((values, sizes) for values, sizes in parts)


def _sparse_if_thin(matrix: Array) -> Matrix:
    return sp.csr_array(matrix) if 4 * np.count_nonzero(matrix) < matrix.size else matrix
