"""A feedback that varies in time, and holds a path on which the linear feedback alone would lose the state.

It adds to the linear one the gain of a Riccati equation along the path. That only conditions the search, so it is
solved roughly: by one implicit Euler step for each step of the mesh, on the few directions in which the path lies.
"""

from contextlib import suppress

import numpy as np
import scipy.linalg

from ...numerics.runtime.checks import Array
from .mesh import FORWARD, NODES
from .sweeps import BoundaryProblem, Path

_DIRECTIONS = 24


def tracking_gains(problem: BoundaryProblem, path: Path) -> Array:
    """Of shape (nodes, inputs, states). The end cost must be the quadratic term."""
    equation, linear, mesh, model = problem.equation, problem.linear, path.mesh, problem.equation.model
    V = np.linalg.svd(path.X, full_matrices=False)[0][:, :_DIRECTIONS]
    W, K = linear.direction * model.mass.solve(V, transpose=True), linear.gain @ V
    cost_to_go = V.T @ np.column_stack([problem.end_cost(v)[1] for v in V.T])
    at_origin, added = W.T @ (model.A @ V + model.B @ K), np.zeros(cost_to_go.shape)
    states, inputs = (
        mesh.by_step(rows) @ FORWARD.weights for rows in (path.X, problem.inputs(path.offsets, path.X)[0])
    )
    gains = np.zeros((len(mesh), *K.shape))
    for step in reversed(range(len(mesh))):
        x, h = states[:, step], mesh.lengths[step]
        B = (model.input_matrix(x).T @ W).T
        closed = W.T @ (model.jacobian(x, inputs[:, step]) @ V) + B @ K
        weighted = abs(equation.a) * equation.over_weight(B.T)
        with suppress(np.linalg.LinAlgError, ValueError):  # the gain of the later step then stays
            growth = cost_to_go @ (closed - at_origin)
            values, vectors = np.linalg.eigh(growth + growth.T)
            weight = vectors * np.maximum(values, 0) @ vectors.T + added / h
            added = _riccati(closed - np.eye(len(closed)) / (2 * h), B @ weighted, weight)
        gains[step] = -weighted @ added
    return linear.gain + np.repeat(gains, NODES, axis=0) @ V.T


def _riccati(A: Array, G: Array, Q: Array) -> Array:
    """The stabilising X with AᵀX + X A - X G X + Q = 0."""
    scale = np.abs(A).max() / (np.abs(G).max() or 1.0)
    U = scipy.linalg.schur(np.block([[A, -scale * G], [-Q / scale, -A.T]]), sort="lhp")[1][:, : len(A)]
    X = scale * np.linalg.solve(U[: len(A)].T, U[len(A) :].T)
    return (X + X.T) / 2
