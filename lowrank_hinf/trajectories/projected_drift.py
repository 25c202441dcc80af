"""The nonlinear terms along trajectories in a subspace, for a model whose only ones are a sparse drift.

Each piece of the drift lifts the states that it reads, and projects what it adds, while they are in the cache. No array
of the model's length is formed, which is several times faster, as such a model is bound by its memory traffic.
"""

import numpy as np

from ..hjb.equation import Equation
from ..hjb.subspace import Subspace
from ..runtime.checks import Array
from ..runtime.threads import Team
from .series import Series, needed
from .sparse_drift import drift_of_piece

_MOST_OVERLAP = 4  # pieces that lift each state more often than this, as on an unordered mesh, lose what they gain


def is_local_drift(equation: Equation) -> bool:
    """Whether `projected_drift` applies, and pays."""
    model, cost = equation.model, equation.cost
    if model.G or model.H or cost.state_fields or cost.weight_maps:
        return False
    if not all(term.is_sparse for term in model.F.values()):
        return False
    pieces = [piece for term in model.F.values() for piece in term.pieces]
    return sum(piece.by_point.shape[1] + piece.factors.shape[1] for piece in pieces) <= 2 * _MOST_OVERLAP * model.n


def projected_drift(equation: Equation, space: Subspace, z: Series, s: Series, order: int) -> tuple[Array, Array]:
    """Vᵀq + costatesᵀr for the r and q of `forcing`, and for each column a bound on |x₁| · |q|."""
    jobs = [(term, piece) for term in equation.model.F.values() if term.degree <= order for piece in term.pieces]
    projected, sizes = np.zeros((len(jobs), *z[1].shape)), np.zeros((len(jobs), z[1].shape[1]))

    def compute(job: int) -> None:
        term, piece = jobs[job]
        at_x, at_mu = (piece.rows, piece.columns) if equation.is_dual else (piece.columns, piece.rows)
        V, costates = space.V[at_x], space.costates[at_mu]
        x = {j: V @ values for j, values in needed(z, term, order).items()}
        mu = {j: costates @ z[j] + space.W[at_mu] @ s[j] if j in s else costates @ z[j] for j in x}
        if equation.is_dual:  # its state is the model's costate
            q, r = drift_of_piece(term, piece, mu, x, order)
        else:
            r, q = drift_of_piece(term, piece, x, mu, order)
        projected[job] = V.T @ q + costates.T @ r
        sizes[job] = np.ones(len(q)) @ np.abs(np.multiply(x[1], q, out=q), out=q)

    Team().run(compute, range(len(jobs)))
    return projected.sum(axis=0), sizes.sum(axis=0)
