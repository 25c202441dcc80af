"""The closed loop of a controller with the full plant: whether it is stable, and its norm.

It owes nothing to the projection on which the controller was designed.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...numerics.linalg.constraint import Constraint
from ...numerics.linalg.own_solver import bordered_solver
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.riccati import in_standard_form, is_low_rank
from ...numerics.linalg.stability import unstable_mode
from ...numerics.linalg.tall import inner
from ...numerics.linalg.truncation import balanced_bases, spanning_rows
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.threads import own_threads
from ...plants.systems.dynamics import Dynamics
from .plant import Linear, Plant, Small, closed


def measured_norm(plant: Plant, K: Linear) -> float:
    """K takes the sensors over their noise."""
    model, (Bw, Bu) = plant.equation.model, plant.inputs
    reads, noise = (plant.S.T @ K.B.T).T, np.linalg.qr(K.B.T)[1].T  # of K's own order, for any number of sensors
    if not is_low_rank(model.A, model.mass.E, Bw.shape[1] + Bu.shape[1], 0):
        with in_standard_form(model.A, model.mass, np.hstack([Bw, Bu]), np.vstack([reads, dense(model.C)])) as (
            A,
            B,
            C,
        ):
            small = Small(A, B[:, : Bw.shape[1]], B[:, Bw.shape[1] :], C[len(reads) :], C[: len(reads)])
        whole = closed(small, K._replace(B=np.eye(len(reads))))
        return whole._replace(B=scipy.linalg.block_diag(small.Bw, noise)).norm()
    loop, n = closed_pencil(model, Bu, K.A, K.C, reads), model.n
    inputs = [np.vstack([Bw, np.zeros((len(noise), Bw.shape[1]))]), np.vstack([np.zeros((n, noise.shape[1])), noise])]

    def weight(X: Array) -> Array:
        return np.vstack([model.C.T @ (model.C @ X[:n]), K.C.T @ (K.C @ X[n:])])

    with own_threads():
        if unstable_mode(loop):
            return np.inf
        V, W = balanced_bases(loop, [np.hstack(inputs)], lambda U: [spanning_rows(weight, U)])
        outputs = np.linalg.qr(np.vstack([dense(model.C @ V[:n]), K.C @ V[n:]]))[1]
        small_loop = Linear(inner(W, loop.apply(V)), inner(W, np.hstack(inputs)), outputs)
    loop.release()
    return small_loop.norm()


def closed_pencil(model: Dynamics, Bu: Array, Ak: Array, Ck: Array, reads: Array) -> Pencil:
    """The loop of the controller ξ' = Ak ξ + reads x, whose u = Ck ξ enters by Bu.

    All of the controller is in the part of low rank, so that a symmetric plant keeps its cheap factors.
    """
    order = len(Ak)
    E, J, identity = model.mass.E, model.mass.J, sp.eye_array(order)
    rate = float(np.linalg.norm(Ak, 2)) or 1.0
    A = sp.block_diag([model.A, -rate * identity], "csr")
    mass = None if E is None else sp.block_diag([E, identity], "csr")
    constraint = (
        None if J is None else Constraint(sp.hstack([sp.csr_array(J), sp.csr_array((J.shape[0], order))], "csr"))
    )
    left = scipy.linalg.block_diag(Bu, np.eye(order))
    right = np.block([[np.zeros((model.n, len(Ck))), reads.T], [Ck.T, Ak.T + rate * np.eye(order)]])
    solver = bordered_solver(model.mass.solver, model.n, rate)
    open_loop = Pencil.of(sp.csr_array(A), None if mass is None else sp.csr_array(mass), constraint, solver)
    return open_loop.with_feedback(left, right)
