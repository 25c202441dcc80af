"""A feedback that varies in time, and holds a path on which the linear feedback alone would lose the state.

It adds to the linear one the gain of a Riccati equation along the path. That only conditions the search, so it is
solved roughly: by one implicit Euler step for each step of the mesh, on the few directions in which the path lies.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...numerics.runtime.checks import Array
from .mesh import NODES
from .sweeps import BoundaryProblem, Path


@dataclass(frozen=True)
class TrackingConstants:
    """For the Riccati equation along a path."""

    directions: int = 24  # of the path that it is solved on; each step takes the cube of it


TRACKING = TrackingConstants()


def tracking_gains(problem: BoundaryProblem, path: Path) -> Array:
    """Give the gains as an array of shape (nodes, inputs, states). The end cost must be the quadratic term."""
    equation = problem.equation
    model = equation.model
    mesh = path.mesh
    V = np.linalg.svd(path.X, full_matrices=False)[0][:, : TRACKING.directions]
    W = problem.linear.direction * model.mass.solve(V, transpose=True)
    K = problem.linear.gain @ V
    cost_to_go = V.T @ np.column_stack([problem.end_cost(v)[1] for v in V.T])
    loop_at_origin = W.T @ (model.A @ V + model.B @ K)
    states = mesh.means(path.X)
    inputs = mesh.means(problem.inputs(path))
    added_cost = np.zeros(cost_to_go.shape)  # the solution of the Riccati equation, which is zero at the end
    gains = np.zeros((len(mesh), *K.shape))
    for step in reversed(range(len(mesh))):
        x = states[:, step]
        h = mesh.lengths[step]
        B = (model.input_matrix(x).T @ W).T
        loop = W.T @ (model.jacobian(x, inputs[:, step]) @ V) + B @ K
        weighted = abs(equation.a) * equation.over_weight(B.T)
        with suppress(np.linalg.LinAlgError, ValueError):  # the solution of the later step then stays
            growth = cost_to_go @ (loop - loop_at_origin)
            weight = _positive_part(growth + growth.T) + added_cost / h
            added_cost = _riccati(loop - np.eye(len(loop)) / (2 * h), B @ weighted, weight)
        gains[step] = -weighted @ added_cost
    return problem.linear.gain + np.repeat(gains, NODES, axis=0) @ V.T


def _positive_part(M: Array) -> Array:
    values, vectors = np.linalg.eigh(M)
    return vectors * np.maximum(values, 0) @ vectors.T


def _riccati(A: Array, G: Array, Q: Array) -> Array:
    """Give the stabilising X with AᵀX + X A - X G X + Q = 0, by Laub's Schur method and without any check."""
    n = len(A)
    scale = np.abs(A).max() / (np.abs(G).max() or 1.0)
    U = scipy.linalg.schur(np.block([[A, -scale * G], [-Q / scale, -A.T]]), sort="lhp")[1][:, :n]
    X = scale * np.linalg.solve(U[:n].T, U[n:].T)
    return (X + X.T) / 2
