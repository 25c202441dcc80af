"""The closed loop of a controller with the full plant: whether it is stable, and its norm.

It owes nothing to the projection on which the controller was designed.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...numerics.linalg.constraint import Constraint
from ...numerics.linalg.mass import MassMatrix
from ...numerics.linalg.own_solver import bordered_solver
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.riccati import in_standard_form, is_low_rank
from ...numerics.linalg.stability import unstable_mode
from ...numerics.linalg.tall import inner
from ...numerics.linalg.truncation import balanced_bases, spanning_rows
from ...numerics.runtime.checks import Array, Matrix, dense
from ...numerics.runtime.threads import own_threads
from .plant import GeneralisedPlant, LinearSystem, for_feedthrough


def measured_norm(plant: GeneralisedPlant, mass: MassMatrix, controller: LinearSystem) -> float:
    """Give the norm from w to z under a controller of the plant as it is, with its D_yu."""
    K = for_feedthrough(controller, -plant.Dyu)
    excited = np.count_nonzero(plant.Bw.any(axis=0)) + plant.Bu.shape[1]
    if is_low_rank(plant.A, mass.E, excited, 0):
        return _truncated_loop_norm(plant, mass, K)
    inputs = np.hstack([plant.Bw, plant.Bu])
    outputs = np.vstack([dense(plant.Cz), plant.Cy])
    with in_standard_form(plant.A, mass, inputs, outputs) as (A, B, C):
        Bw, Bu = np.hsplit(B, [plant.Bw.shape[1]])
        Cz, Cy = np.vsplit(C, [plant.Cz.shape[0]])
    return plant._replace(A=A, Bw=Bw, Bu=Bu, Cz=Cz, Cy=Cy, Dzw=dense(plant.Dzw)).closed_loop(K).norm()


def closed_pencil(A: Matrix, mass: MassMatrix, Bu: Array, Cy: Matrix, K: LinearSystem) -> Pencil:
    """Give the loop of E x' = A x + Bu u with the controller K of the measurements Cy x. Its states follow the plant's.

    All of the controller is in the part of low rank, so that a symmetric plant keeps its cheap factors.
    """
    order = len(K.A)
    identity = sp.eye_array(order)
    rate = float(np.linalg.norm(K.A, 2)) or 1.0
    bordered_A = sp.csr_array(sp.block_diag([A, -rate * identity], "csr"))
    bordered_E = None if mass.E is None else sp.csr_array(sp.block_diag([mass.E, identity], "csr"))
    constraint = None
    if mass.J is not None:
        constraint = Constraint(sp.hstack([sp.csr_array(mass.J), sp.csr_array((mass.J.shape[0], order))], "csr"))
    open_loop = Pencil.of(bordered_A, bordered_E, constraint, bordered_solver(mass.solver, A.shape[0], rate))
    left = scipy.linalg.block_diag(Bu, np.eye(order))
    right = np.block([[Cy.T @ K.D.T, Cy.T @ K.B.T], [K.C.T, K.A.T + rate * np.eye(order)]])
    return open_loop.with_feedback(left, right)


def _truncated_loop_norm(plant: GeneralisedPlant, mass: MassMatrix, K: LinearSystem) -> float:
    """Test the stability of a large loop, and take the norm of its balanced truncation."""
    n = plant.A.shape[0]
    loop = closed_pencil(plant.A, mass, plant.Bu, plant.Cy, K)
    inputs = plant.closed_inputs(K)
    to_controls = np.hstack([K.D @ plant.Cy, K.C])

    def outputs(X: Array) -> Array:
        return dense(plant.Cz @ X[:n]) + plant.Dzu @ (to_controls @ X)

    def weight(X: Array) -> Array:
        Z = outputs(X)
        weighted = to_controls.T @ (plant.Dzu.T @ Z)
        weighted[:n] += plant.Cz.T @ Z
        return weighted

    with own_threads():
        if unstable_mode(loop):
            return np.inf
        V, W = balanced_bases(loop, [inputs], lambda U: [spanning_rows(weight, U)])
        feedthrough = dense(plant.Dzw) + plant.Dzu @ K.D @ plant.Dyw
        C, D = np.hsplit(np.linalg.qr(np.hstack([outputs(V), feedthrough]), mode="r"), [V.shape[1]])
        small_loop = LinearSystem(inner(W, loop.apply(V)), inner(W, inputs), C, D)
    loop.release()
    return small_loop.norm()
