"""An optimal path at the edges and the nodes of its steps, which is how results and fits keep it."""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from .mesh import BACKWARD, FORWARD, NODES
from .optimiser import newton_step
from .sweeps import BoundaryProblem, Path, last_costate


@dataclass(frozen=True, eq=False)
class Samples:
    """Columns in the units of the model, for each step at its start and at its nodes, and then at the end.

    `wanted` are the inputs before any limit, which are smooth where the inputs have a kink.
    """

    times: Array
    X: Array
    costates: Array
    wanted: Array

    @classmethod
    def at_rest(cls, problem: BoundaryProblem) -> "Samples":
        m, n = problem.equation.model.B.shape[::-1]
        return cls(np.zeros(1), X=np.zeros((n, 1)), costates=np.zeros((n, 1)), wanted=np.zeros((m, 1)))

    @classmethod
    def of(cls, problem: BoundaryProblem, path: Path) -> "Samples":
        mesh = path.mesh
        edge_states = np.column_stack([mesh.entering(path.X, problem.start), path.end])
        later_costates = mesh.entering(path.costates, last_costate(problem, path), backwards=True)
        edge_costates = np.column_stack([path.first_costate, later_costates])
        node_inputs = problem.linear.gain @ path.X + path.offsets
        first_input = node_inputs[:, :NODES] @ BACKWARD.at_end
        edge_inputs = np.column_stack([first_input, mesh.by_step(node_inputs) @ FORWARD.at_end])
        if problem.equation.a:
            # The state and the costate are far more accurate at the edges, so the input is the one that they give.
            U = problem.clipped(edge_inputs)
            gradients = problem.sense * problem.equation.input_gradient(edge_states, U, edge_costates)
            edge_inputs = U - newton_step(problem, gradients)
        return cls(
            times=_merged(mesh.edges[None], mesh.times[None])[0],
            X=_merged(edge_states, mesh.continuous(path.X, problem.start)),
            costates=_merged(edge_costates, path.costates),
            wanted=_merged(edge_inputs, node_inputs),
        )


def _merged(at_edges: Array, at_nodes: Array) -> Array:
    rows = len(at_edges)
    by_step = np.concatenate([at_edges[:, :-1, None], at_nodes.reshape(rows, -1, NODES)], axis=2)
    return np.column_stack([by_step.reshape(rows, -1), at_edges[:, -1]])
